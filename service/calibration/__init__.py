"""Measuring how the mirror moves the spot. The clock is the rig's, so it may be simulated."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from ...core.estimates import State
from ...core.events import SECOND, Events
from ...core.model.scene import PIXEL_VARIANCE
from ...core.settings import Settings
from ...core.tracker import Tracker
from .step_response import SIGNIFICANT, Response, Spot, fit_response
from .steps import Steps, Timing

log = logging.getLogger("photonlock")

_SEARCH_SECONDS = 10.0
_SAMPLE_EVERY = 0.05
_STEP_IN_SIGMAS = 2.0
_MOST_PROBES = 30
_SHARE_OF_PROBING = 0.4
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 16
_WANTED_ERROR, _WORST_ERROR = 0.007, 0.1
_MOST_PHOTONS = 4000
_MOST_COMMANDS = 400
_LATEST_BATCH = 2.0
# In decay times, and in seconds: the wait for the mirror to come to rest.
_DECAYS_TO_REST, _LONGEST_REST = 3.0, 5.0


class Rig(Protocol):
    """A mirror and the detector behind it.

    One that passes on only every n-th event gives n as `stride`.
    """

    def move(self, u: float, v: float) -> int:
        """Send a command, and return when that was, in nanoseconds on the detector's clock."""
        ...

    def watch(self, seconds: float) -> Events:
        """Let this long pass, and return the events that came."""
        ...

    def pause(self, seconds: float) -> None:
        """Let this long pass. It must work even when the detector has failed."""
        ...


@dataclass(frozen=True)
class Calibration:
    """Means over independent rounds, with their standard errors. On a line `matrix` is 1×1."""

    matrix: Floats
    matrix_error: Floats
    delay: float
    delay_error: float
    lag: float
    lag_error: float
    resonance: Floats | None = None
    """Hertz and damping ratio, if the mirror rings."""
    resonance_error: Floats | None = None

    @classmethod
    def of(cls, rounds: list[Response]) -> "Calibration":
        figures = []
        for values in zip(*((each.matrix, *each.timing) for each in rounds), strict=True):
            if values[0] is not None:
                error = np.std(values, axis=0, ddof=1) / math.sqrt(len(rounds))
                figures += [np.mean(values, axis=0), error]
        return cls(*figures)

    @property
    def relative_error(self) -> float:
        errors, gains = np.linalg.norm([self.matrix_error, self.matrix], axis=1)
        return float(np.max(errors / gains))


Progress = Callable[[str, float], None]
"""It is told what is being done, and roughly what share of the work lies behind."""


def calibrate(rig: Rig, settings: Settings, progress: Progress = lambda *_: None) -> Calibration:
    """Step the mirror about `control.initial`, and leave it there whatever happens."""
    procedure = _Procedure(rig, settings, progress)
    try:
        return procedure.measure(procedure.probe())
    finally:
        procedure.put_back()


class _Procedure:
    def __init__(self, rig: Rig, settings: Settings, progress: Progress) -> None:
        self._rig, self._control, self._progress = rig, settings.control, progress
        self._least, self._most = np.transpose(self._control.bounds)
        self._dims = settings.detector.dims
        self._size = np.array(settings.detector.size[: self._dims], np.float64)
        self._initial = np.array(self._control.initial)
        self._position, self._has_moved = self._initial, False
        self._tick = 1 / min(self._control.rate or 1000, 1000)
        self._rng = np.random.default_rng(0)
        # The steps are fitted to one spot, which in a field is its first source.
        self._settings = settings.updated(spot={"field": False})
        progress("looking for the spot", 0.0)
        self._spot = self._find_spot(1.0, "found no spot to calibrate with")
        self._overshoot = 1.0
        self._amplitudes = np.zeros(self._dims)

    def probe(self) -> Response:
        """Grow the steps from almost nothing, until they move the spot as far as is wanted."""
        control, dims = self._control, self._dims
        log.info("found the spot at (%s)", ", ".join(f"{at:.1f}" for at in self._spot.place))
        expected = np.linalg.norm(control.matrix, axis=0)[:dims]
        self._amplitudes = np.minimum(self._largest / 1000, 0.05 / expected)
        dwell = max(0.04, 20 / self._spot.rate, 2 * control.lag, self._tick)
        longest = max(0.2, 2 * control.delay)
        resting = 0.0
        for number in range(1, _MOST_PROBES + 1):
            doing = f"probe {number}, with steps of {_steps(self._amplitudes)}"
            self._progress(doing, _SHARE_OF_PROBING * number / (number + 3))
            delays = np.arange(0, longest, dwell / 3).tolist()
            timings = [Timing(delay, lag) for delay in delays for lag in (0, dwell / 2)]
            wanted = self._wanted_shift()
            response = self._round(24, dwell, timings, max(longest, resting), True)
            wanted, resting = min(wanted, self._wanted_shift()), _time_to_rest(response.timing)
            answers = response.significance > SIGNIFICANT
            # A step too small to be seen may still be half the spot's width.
            blind = np.clip(1.5 * wanted / self._spot.sigma.max(), 1.5, 3)
            growth = np.where(answers, np.minimum(wanted / self._shifts(response), 3), blind)
            is_settled = (self._amplitudes >= self._largest) | (answers & (growth < 1.5))
            is_slow = answers.any() and response.timing.lag > dwell
            if is_settled.all() and not answers.all():
                raise self._no_answer(answers)
            self._amplitudes = np.minimum(self._amplitudes * growth, self._largest)
            if is_settled.all() and not is_slow:
                return response
            if is_slow:
                dwell = min(2 * dwell, max(dwell, 0.5))
        raise PhotonlockError("the spot does not answer the mirror's steps in a steady way")

    def measure(self, rough: Response) -> Calibration:
        log.info("measuring with steps of %s", _steps(self._amplitudes))
        rounds: list[Response] = []
        while True:
            doing = f"round {len(rounds) + 1} of {_FEWEST_ROUNDS} to {_MOST_ROUNDS}"
            share = len(rounds) / _MOST_ROUNDS
            self._progress(doing, _SHARE_OF_PROBING + (1 - _SHARE_OF_PROBING) * share)
            timing = rough.timing
            # Steps that come before the ringing has died away would pile it up.
            ringing = min(timing.decay_time / 2, _LONGEST_REST / 20)
            dwell = max(0.005, 8 / self._spot.rate, 2 * timing.lag, ringing, self._tick)
            count = max(min(round(max(1.0, 1200 / self._spot.rate) / dwell), 200), 12)
            self._amplitudes = np.minimum(
                self._amplitudes * self._wanted_shift() / self._shifts(rough), self._largest
            )
            # These steps are quicker and more, so they may show a ringing that the probes did not.
            seeks_ringing = not (rounds or timing.resonance)
            rounds.append(self._round(count, dwell, [timing], _time_to_rest(timing), seeks_ringing))
            if rounds[-1].timing.resonance and not timing.resonance:
                rough, rounds = rounds[-1], []
            if len(rounds) < _FEWEST_ROUNDS:
                continue
            result = Calibration.of(rounds)
            if result.relative_error < _WANTED_ERROR or len(rounds) == _MOST_ROUNDS:
                return _checked(result)

    def put_back(self) -> None:
        if self._has_moved:
            self._rig.pause(self._tick)
            # Twice more, since a datagram may be lost.
            for position in [*self._ramp(self._initial), self._initial, self._initial]:
                self._move(position)
                self._rig.pause(self._tick)

    def _round(
        self, count: int, dwell: float, timings: list[Timing], settling: float, seeks_ringing: bool
    ) -> Response:
        """Step at random among the corners of a box, come to rest, and find the spot again."""
        dims, spot = self._dims, self._spot
        offsets = np.zeros((count + 1, 2))
        signs = np.resize([[1, 1], [1, -1], [-1, 1], [-1, -1]], (count, 2))
        offsets[:-1, :dims] = self._rng.permutation(signs)[:, :dims] * self._amplitudes
        goals = np.clip(self._initial + offsets, self._least, self._most)
        parts, sent, commands = [], [], []
        for number, goal in enumerate(goals):
            # A ramp takes many commands for each step, and the fit's cost is in commands.
            if len(sent) > _MOST_COMMANDS and 12 <= number < count:
                continue
            for position in self._ramp(goal):
                sent.append(self._move(position))
                commands.append((position - self._initial)[:dims])
                parts.append(self._rig.watch(self._tick))
            parts.append(self._rig.watch(dwell * self._rng.uniform(0.7, 1.3)))
        parts.append(self._rig.watch(settling))
        parts += list(self._catch_up(parts, sent[-1] + round((dwell / 2 + settling) * SECOND)))
        events = self._usable(np.concatenate(parts))
        times = (events["t"] - sent[0]) / SECOND
        span = (sent[-1] - sent[0]) / SECOND + 2 * dwell + settling
        if np.any(np.diff(sent) < -SECOND // 20) or span > 3600:
            raise PhotonlockError("the detector's clock jumped during calibration")
        kept = np.flatnonzero((times >= 0) & (times < span))
        if len(kept) < 50:
            raise PhotonlockError("the light went out during calibration")
        stride = math.ceil(spot.rate * span / _MOST_PHOTONS)
        kept = kept[np.argsort(times[kept], kind="stable")][::stride]
        steps = Steps(
            times[kept],
            np.column_stack([events["x"], events["y"]])[kept, :dims].astype(np.float64),
            np.maximum.accumulate(np.array(sent) - sent[0]) / SECOND,
            np.array(commands),
        )
        thinned = Spot(spot.place, spot.sigma, spot.rate / stride)
        response = fit_response(steps, thinned, self._size, timings, dwell, seeks_ringing)
        if response.significance.min() > SIGNIFICANT:
            self._overshoot = response.overshoot
        self._rig.watch(_SAMPLE_EVERY)
        place = self._find_spot(_SAMPLE_EVERY, "lost the spot during calibration").place
        self._spot = Spot(place, spot.sigma, spot.rate)
        return response

    def _catch_up(self, parts: list[Events], until: int) -> Iterator[Events]:
        """The batches that are still on their way with events from before `until`."""
        part = next((part for part in reversed(parts) if len(part)), parts[-1])
        for _ in range(round(_LATEST_BATCH / _SAMPLE_EVERY)):
            if len(part) and part["t"][-1] >= until:
                return
            yield (part := self._rig.watch(_SAMPLE_EVERY))

    def _find_spot(self, seconds: float, failure: str) -> Spot:
        tracker, stride, locked_for = Tracker(self._settings, every=None), 1, 0.0
        for _ in range(round(_SEARCH_SECONDS / _SAMPLE_EVERY)):
            events = self._rig.watch(_SAMPLE_EVERY)
            if (its_stride := getattr(self._rig, "stride", 1)) != stride:
                stride, locked_for = its_stride, 0.0
                tracker = Tracker(_thinned(self._settings, stride), every=None)
            tracker.feed(events)
            row = tracker.estimate()
            locked_for += _SAMPLE_EVERY * (row is not None and row["state"] == State.LOCKED)
            if row is None or locked_for < seconds:
                continue
            if tracker.locks and row["signal_rate"] > 0:
                mask = (*self._settings.detector.mask, *tracker.hot_pixels)
                self._settings = self._settings.updated(
                    detector={"mask": mask}, tracker={"start": None, "bare": False}
                )
                # The fit does not follow a vibration, and sees a wider spot for it.
                shaking = sum(np.square(line.rms) for line in tracker.lines)
                sigma = np.sqrt(tracker.mixture.covariance.diagonal() + PIXEL_VARIANCE + shaking)
                place = np.array([row["x"], row["y"]])
                return Spot(place[: self._dims], sigma[: self._dims], float(row["signal_rate"]))
        raise PhotonlockError(f"{failure}: none in {tracker.processed:,} events")

    def _wanted_shift(self) -> float:
        """How far each axis may move the spot, so that both together leave it on the detector."""
        place, sigma = self._spot.place, self._spot.sigma
        room = np.min(np.minimum(place + 0.5, self._size - 0.5 - place) - sigma / 2) / self._dims
        if room < sigma.min() / 2:
            where = ", ".join(f"{at:.1f}" for at in place)
            raise PhotonlockError(
                f"the spot, at ({where}), is too near the detector's edge to calibrate: "
                "bring it inwards, by hand or with control.initial"
            )
        return float(min(max(_STEP_IN_SIGMAS * sigma.max(), 2.0), room / self._overshoot))

    @property
    def _largest(self) -> Floats:
        reach = (self._most - self._least)[: self._dims] / 2
        return np.minimum(reach / max(2, self._overshoot), self._control.slew * 0.05)

    def _shifts(self, response: Response) -> Floats:
        return np.maximum(np.linalg.norm(response.matrix, axis=0) * self._amplitudes, 1e-9)

    def _ramp(self, goal: Floats) -> Floats:
        distance = np.abs(goal - self._position).max()
        count = max(math.ceil(distance / (self._control.slew * self._tick)), 1)
        return np.linspace(self._position, goal, count + 1)[1:]

    def _move(self, position: Floats) -> int:
        self._position, self._has_moved = position, True
        return self._rig.move(*position.tolist())

    def _usable(self, events: Events) -> Events:
        (width, height), x, y = self._settings.detector.size, events["x"], events["y"]
        kept = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
        for entry in self._settings.detector.mask:
            across = (x >= entry[0] - 0.5) & (x < entry[-2] + 0.5)
            kept &= ~(across & (y >= entry[1] - 0.5) & (y < entry[-1] + 0.5))
        return events[kept]

    def _no_answer(self, answers: Iterable[bool]) -> PhotonlockError:
        axes = " or ".join(axis for axis, answer in zip("uv", answers, strict=False) if not answer)
        bound = "range" if self._control.range else "limit"
        return PhotonlockError(
            f"the spot does not move with {axes}, in steps of up to {_steps(self._largest)}: check "
            f"that the mirror is powered and connected, and control.{bound} and control.slew"
        )


def _steps(amplitudes: Floats) -> str:
    return " and ".join(f"±{amplitude:.3g}" for amplitude in amplitudes)


def _thinned(settings: Settings, stride: int) -> Settings:
    """Any rates that were given, as they are when one event in `stride` is kept."""
    changes = {
        name: {"rate": section.rate / stride}
        for name, section in (("spot", settings.spot), ("background", settings.background))
        if section.rate
    }
    darks = [rate / stride for rate in settings.detector.dark_rates]
    return settings.updated(**changes, detector={"dark_rates": darks} if darks else {})


def _time_to_rest(timing: Timing) -> float:
    return timing.delay + min(_DECAYS_TO_REST * timing.decay_time, _LONGEST_REST)


def _checked(result: Calibration) -> Calibration:
    if not result.relative_error < _WORST_ERROR:
        raise PhotonlockError(
            f"the mirror's response does not repeat: it is uncertain by {result.relative_error:.0%}"
        )
    directions = result.matrix / np.linalg.norm(result.matrix, axis=0)
    if abs(np.linalg.det(directions)) < max(0.02, 4 * result.relative_error):
        raise PhotonlockError("u and v move the spot along the same line, so it cannot be steered")
    return result
