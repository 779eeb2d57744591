"""Measuring how the mirror moves the spot. The clock is the rig's, so it may be simulated."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from ...core.settings import Control, Settings
from .results import Calibration, checked
from .step_response import SIGNIFICANT, Response, fit_response
from .steps import Timing
from .view import Rig, View

__all__ = ["Calibration", "Progress", "Rig", "View", "calibrate", "calibrate_mirror"]

log = logging.getLogger("photonlock")

_MOST_PROBES = 30
_SHARE_OF_PROBING = 0.4
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 16
_WANTED_ERROR = 0.007
# A round that misses the median by this many times the usual is left out.
_STRAY = 5.0
_MOST_COMMANDS, _FRAMES_PER_STEP = 400, 4
# In seconds at the full slew. A geared actuator needs steps well beyond its backlash.
_LONGEST_STEP, _LONGEST_GEARED_STEP = 0.05, 1.0
# In decay times, and in seconds: the wait for the mirror to come to rest.
_DECAYS_TO_REST, _LONGEST_REST = 3.0, 5.0


Progress = Callable[[str, float], None]
"""It is told what is being done, and roughly what share of the work lies behind."""


def calibrate(rig: Rig, settings: Settings, progress: Progress = lambda *_: None) -> Calibration:
    """Step the mirror about `control.initial`, and leave it there whatever happens."""
    progress("looking for the spot", 0.0)
    return calibrate_mirror([View(rig, settings)], settings.control, progress)[1][0]


def calibrate_mirror(
    views: list[View], control: Control, progress: Progress, is_coarse: bool = False
) -> tuple[int, list[Calibration]]:
    """Which view shows it best, and what each shows. The first view's rig moves it."""
    procedure = _Procedure(views, control, progress, is_coarse)
    try:
        return procedure.measure(procedure.probe())
    finally:
        procedure.put_back()


class _Round(NamedTuple):
    responses: list[Response]

    @property
    def clearest(self) -> int:
        return int(np.argmax([each.significance.prod() for each in self.responses]))

    @property
    def timing(self) -> Timing:
        return self.responses[self.clearest].timing


class _Procedure:
    def __init__(
        self, views: list[View], control: Control, progress: Progress, is_coarse: bool
    ) -> None:
        self._views, self._control, self._progress = views, control, progress
        self._least, self._most = np.transpose(control.bounds)
        self._dims = views[0].dims
        if any(view.dims != self._dims for view in views):
            raise PhotonlockError("calibrate cannot measure line detectors together with others")
        self._is_geared = is_coarse or bool(control.step) or "backlash" in control.model_fields_set
        self._initial = np.array(control.initial)
        self._position, self._has_moved = self._initial, False
        self._tick = max(1 / min(control.rate or 1000, 1000), (control.step or 0) / control.slew)
        self._rng = np.random.default_rng(0)
        self._rate = min(view.spot.rate for view in views)
        # A frame in which the mirror moves says little of where it went.
        frames = _FRAMES_PER_STEP * max(getattr(view.rig, "frame_period", 0.0) for view in views)
        self._shortest_dwell, self._overshoot = max(self._tick, frames), 1.0
        self._amplitudes = np.zeros(self._dims)

    def probe(self) -> _Round:
        """Grow the steps from almost nothing, until they move a spot as far as is wanted."""
        control, dims, views = self._control, self._dims, self._views
        for view in views:
            place = ", ".join(f"{at:.1f}" for at in view.spot.place)
            log.info("%sfound the spot at (%s)", view.prefix, place)
        expected = np.linalg.norm(control.matrix, axis=0)[:dims]
        self._amplitudes = np.minimum(self._largest / 1000, 0.05 / expected).clip(control.step or 0)
        dwell = max(0.04, 20 / self._rate, 2 * control.lag, self._shortest_dwell)
        longest = max(0.2, 2 * control.delay)
        resting = 0.0
        for number in range(1, _MOST_PROBES + 1):
            doing = f"probe {number}, with steps of {_steps(self._amplitudes)}"
            self._progress(doing, _SHARE_OF_PROBING * number / (number + 3))
            delays = np.arange(0, longest, dwell / 3).tolist()
            timings = [Timing(delay, lag) for delay in delays for lag in (0, dwell / 2)]
            wanted = self._wanted_shifts()
            seen = self._round(24, dwell, timings, max(longest, resting), True)
            wanted, resting = np.minimum(wanted, self._wanted_shifts()), _time_to_rest(seen.timing)
            answers = np.any([each.significance > SIGNIFICANT for each in seen.responses], axis=0)
            # A step too small to be seen may still be half the spot's width.
            blind = np.clip(
                1.5 * np.min(wanted / [view.spot.sigma.max() for view in views]), 1.5, 3
            )
            growth = np.where(answers, np.minimum(self._room_to_grow(seen, wanted), 3), blind)
            is_settled = (self._amplitudes >= self._largest) | (answers & (growth < 1.5))
            is_slow = answers.any() and seen.timing.lag > dwell
            if is_settled.all() and not answers.all():
                raise self._no_answer(answers)
            self._amplitudes = np.minimum(self._amplitudes * growth, self._largest)
            if is_settled.all() and not is_slow:
                return seen
            if is_slow:
                dwell = min(2 * dwell, max(dwell, 0.5))
        raise PhotonlockError("the spot does not answer the mirror's steps in a steady way")

    def measure(self, rough: _Round) -> tuple[int, list[Calibration]]:
        log.info("measuring with steps of %s", _steps(self._amplitudes))
        rounds: list[_Round] = []
        while True:
            doing = f"round {len(rounds) + 1} of {_FEWEST_ROUNDS} to {_MOST_ROUNDS}"
            share = len(rounds) / _MOST_ROUNDS
            self._progress(doing, _SHARE_OF_PROBING + (1 - _SHARE_OF_PROBING) * share)
            timing = rough.timing
            # Steps that come before the ringing has died away would pile it up.
            ringing = min(timing.decay_time / 2, _LONGEST_REST / 20)
            dwell = max(0.005, 8 / self._rate, 2 * timing.lag, ringing, self._shortest_dwell)
            count = max(min(round(max(1.0, 1200 / self._rate) / dwell), 200), 12)
            growth = self._room_to_grow(rough, self._wanted_shifts())
            self._amplitudes = np.minimum(self._amplitudes * growth, self._largest)
            # These steps are quicker and more, so they may show a ringing that the probes did not.
            seeks_ringing = not (rounds or timing.resonance)
            rounds.append(self._round(count, dwell, [timing], _time_to_rest(timing), seeks_ringing))
            if rounds[-1].timing.resonance and not timing.resonance:
                rough, rounds = rounds[-1], []
            if len(rounds) < _FEWEST_ROUNDS:
                continue
            sound = _without_strays(rounds, rough.clearest)
            results = [
                Calibration.of(list(own)) for own in zip(*(r.responses for r in sound), strict=True)
            ]
            if (
                results[rough.clearest].relative_error < _WANTED_ERROR
                or len(rounds) == _MOST_ROUNDS
            ):
                checked(results[rough.clearest])
                return rough.clearest, results

    def put_back(self) -> None:
        if self._has_moved:
            rig = self._views[0].rig
            rig.pause(self._tick)
            # Twice more, since a datagram may be lost.
            for position in [*self._ramp(self._initial), self._initial, self._initial]:
                self._move(position)
                rig.pause(self._tick)

    def _round(
        self, count: int, dwell: float, timings: list[Timing], settling: float, seeks_ringing: bool
    ) -> _Round:
        """Step at random among the corners of a box, come to rest, and find the spots again."""
        commands = []
        for view in self._views:
            view.begin_round()
        for number, goal in enumerate(self._goals(count)):
            # A ramp takes many commands for each step, and the fit's cost is in commands.
            if len(commands) > _MOST_COMMANDS and 12 <= number < count:
                continue
            for position in self._ramp(goal):
                self._move(position)
                commands.append((position - self._initial)[: self._dims])
                self._watch(self._tick)
            self._watch(dwell * self._rng.uniform(0.7, 1.3))
        self._watch(settling)
        records = [view.end_round(np.array(commands), dwell, settling) for view in self._views]
        seeks = seeks_ringing and not self._is_geared, self._is_geared
        seen = _Round(
            [
                fit_response(*record, view.size, timings, dwell, *seeks)
                for view, record in zip(self._views, records, strict=True)
            ]
        )
        if (response := seen.responses[seen.clearest]).significance.min() > SIGNIFICANT:
            self._overshoot = response.overshoot
        for view in self._views:
            view.find_again()
        return seen

    def _goals(self, count: int) -> Floats:
        offsets, dims = np.zeros((count + 1, 2)), self._dims
        signs = np.resize([[1.0, 1], [1, -1], [-1, 1], [-1, -1]], (count, 2))
        if self._is_geared:
            # With steps of one size, backlash would pass for a smaller gain.
            signs[count // 2 :] /= 3
        offsets[:-1, :dims] = self._rng.permutation(signs)[:, :dims] * self._amplitudes
        offsets = np.clip(offsets, self._least - self._initial, self._most - self._initial)
        if step := self._control.step:
            offsets = np.trunc(offsets / step) * step
        return np.clip(self._initial + offsets, self._least, self._most)

    def _watch(self, seconds: float) -> None:
        for number, view in enumerate(self._views):
            view.watch(0.0 if number else seconds)

    def _wanted_shifts(self) -> Floats:
        return np.array([view.wanted_shift(self._overshoot) for view in self._views])

    def _room_to_grow(self, seen: _Round, wanted: Floats) -> Floats:
        """For each axis, the factor that takes the most moved beam as far as is wanted."""
        gains = np.linalg.norm([each.matrix for each in seen.responses], axis=1)
        significances = np.array([each.significance for each in seen.responses])
        gains *= significances >= np.minimum(significances.max(axis=0), SIGNIFICANT)
        return np.min(wanted[:, None] / np.maximum(gains * self._amplitudes, 1e-9), axis=0)

    @property
    def _largest(self) -> Floats:
        reach = (self._most - self._least)[: self._dims] / 2
        seconds = _LONGEST_GEARED_STEP if self._is_geared else _LONGEST_STEP
        return np.minimum(reach / max(2, self._overshoot), self._control.slew * seconds)

    def _ramp(self, goal: Floats) -> Floats:
        step, start = self._control.step, self._position
        longest = self._control.slew * self._tick
        longest = max(longest // step, 1) * step if step else longest
        count = max(math.ceil(np.abs(goal - start).max() / longest), 1)
        ramp = np.linspace(start, goal, count + 1)[1:]
        return start + np.floor((ramp - start) / step + 0.5) * step if step else ramp

    def _move(self, position: Floats) -> None:
        self._position, self._has_moved = position, True
        for view in self._views:
            view.move(position)

    def _no_answer(self, answers: Iterable[bool]) -> PhotonlockError:
        axes = " or ".join(axis for axis, answer in zip("uv", answers, strict=False) if not answer)
        bound = "range" if self._control.range else "limit"
        return PhotonlockError(
            f"the spot does not move with {axes}, in steps of up to {_steps(self._largest)}: check "
            f"that the mirror is powered and connected, and control.{bound} and control.slew"
        )


def _without_strays(rounds: list[_Round], view: int) -> list[_Round]:
    """A stall of the host, or a passing shadow, spoils a whole round."""
    matrices = np.array([each.responses[view].matrix for each in rounds])
    misses = np.linalg.norm(matrices - np.median(matrices, axis=0), axis=(1, 2))
    most = max(_STRAY * np.median(misses), np.quantile(misses, 0.75))
    return [each for each, miss in zip(rounds, misses, strict=True) if miss <= most]


def _steps(amplitudes: Floats) -> str:
    return " and ".join(f"±{amplitude:.3g}" for amplitude in amplitudes)


def _time_to_rest(timing: Timing) -> float:
    return timing.delay + min(_DECAYS_TO_REST * timing.decay_time, _LONGEST_REST)
