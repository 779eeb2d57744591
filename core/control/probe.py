"""Measuring the mirror with feedback paused: it steps back and forth at uneven times.

The steps follow the clock and the photons are binned by their own times, so batches change
nothing. The answer rests on the photons' places, whatever the estimator makes of them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..events import SECOND
from ..evidence.response import TRACE_BINS, Response
from ..model.scene import Scene
from ..settings import Control

Bins = NDArray[np.int_]

FULL_STEP = 1.5
"""In widths of the spot."""

# In widths: any farther, and the gate would cut off the photons that show it.
_LARGEST_MOVE = 2.5
_PHOTONS_PER_STEP = 9.0
# Well above the jitter in a host's timing, which must not blur the answer away.
_SHORTEST_DWELL = 0.015
# Steps this uneven tell a late answer from an inverted one.
_LONGEST_DWELL = 3.0
_BINS_PER_DWELL = 30
_FEWEST_STEPS = 3
# About what a millisecond's lateness makes in the shortest dwells.
_BETTER_FIT = 1.06
_RINGING_PERIODS, _DAMPING = np.geomspace(3, 150, 120), 0.07


class Answer(NamedTuple):
    """How far the spot moves, over how far it is modelled to, if it does so `late` seconds late."""

    along: float = 1.0
    across: float = 0.0
    error: float = math.inf
    late: float = 0.0
    steps: int = 0

    @property
    def gain(self) -> float:
        return math.hypot(self.along, self.across)

    @property
    def clarity(self) -> float:
        return self.along / self.error


class Dynamics(NamedTuple):
    late: float
    hertz: float | None


class Probe:
    def __init__(
        self,
        response: Response,
        control: Control,
        scene: Scene,
        way: Floats,
        size: float,
        now: int,
        period: float,
        hertz: Floats,
        latest: float,
    ) -> None:
        """`way` is a unit vector on the detector, `size` the first step in pixels, `period` the
        seconds between commands, `hertz` the beam's lines, and `latest` the greatest lateness to
        look for."""
        self.size, self._hertz = size, hertz
        self.prompt = self.clearest = Answer()
        """The answer on time, and the clearest at any lateness."""
        self.is_over = self._is_waiting = False
        self._response, self._way, self._width = (
            response,
            way,
            (width := math.sqrt(scene.spot[0, 0])),
        )
        travel = np.abs(np.linalg.solve(control.matrix, way)).max() * FULL_STEP * width
        settling = 0.5 * control.delay + 2 * control.slowness + travel / control.slew
        useful_rate = scene.signal_rate * width**2 / scene.photon_variance()
        dwell = max(_PHOTONS_PER_STEP / useful_rate, _SHORTEST_DWELL, settling, period)
        self.dwell = dwell
        """The shortest stay between two steps, in seconds."""
        # From here on, times are in bins since the first command of the probe acts.
        self._bin = math.ceil(dwell / _BINS_PER_DWELL * SECOND)
        self._settling = math.ceil(settling * SECOND / self._bin)
        self._latest = min(round(latest * SECOND / self._bin), TRACE_BINS // 4)
        self._sent, self._began = now, now + round(control.delay * SECOND)
        self._starts, self._due, self._offset = [0], self._settling + _BINS_PER_DWELL, 0.0
        self._sums, self._measured = np.zeros((1, 5)), 0
        self._rng = np.random.default_rng(now % 2**32)
        self._response.bins[:], self._response.bins_from, self._response.bin = (
            0.0,
            self._began,
            self._bin,
        )

    def offset(self, now: int) -> Floats:
        """How many pixels from its base the mirror is to be sent at `now`."""
        acts = (now - self._sent) // self._bin
        if self._due <= acts < TRACE_BINS:
            self._offset, self._is_waiting = 0.0 if self._offset else self.size, False
            self._starts.append(acts)
            dwell = _BINS_PER_DWELL * _LONGEST_DWELL ** self._rng.random()
            self._due = acts + self._settling + round(dwell)
        return self._offset * self._way

    def back_off(self, now: int) -> None:
        """The spot is lost: the light may have faded, or a step may have thrown it."""
        acts = (now - self._sent) // self._bin
        if self._offset and self._starts[-1] <= acts < TRACE_BINS:
            self._starts.append(acts)
        if not self._is_waiting:
            self.size /= 3
        self._offset, self._is_waiting = 0.0, True
        self._due = acts + self._settling + _BINS_PER_DWELL

    def measure(self, reported: int) -> bool:
        """Bring the answers up to date. False if there is nothing new."""
        known = (reported - self._began) // self._bin
        self.is_over = abs(known) >= TRACE_BINS
        done = sum(start < known for start in self._starts)
        if done <= self._measured:
            return self.is_over
        self._measured = done
        bins = _less_lines(
            self._response.bins[:known], self._way, self._hertz * (self._bin / SECOND)
        )
        self._sums = np.cumsum(np.vstack([np.zeros(5), bins]), axis=0)
        self.prompt = self._clearest(np.zeros(1, int))
        self.clearest = self._clearest(np.arange(self._latest + 1))
        # A strong mirror must not throw the spot out of the gate, nor a weak one go unseen.
        safe = min(_LARGEST_MOVE / (self.prompt.gain + self.prompt.error), FULL_STEP) * self._width
        self.size = min(2 * self.size, max(safe, self.size))
        return True

    def dynamics(self) -> Dynamics:
        """The pure delay, or else the resonance, that fits the answer plainly best."""
        photons = np.diff(self._sums[:, 0])
        edges = np.arange(len(photons))
        places, _ = self._means(edges, edges + 1)
        seen = places[:, :2] @ self._way * (photons > 0)
        modelled = np.interp(edges, edges[photons > 0], places[photons > 0, 2:] @ self._way)
        padded = 2 * len(edges)
        turns = 2j * np.pi * np.fft.rfftfreq(padded)
        lates, periods = np.arange(_BINS_PER_DWELL)[:, None], _RINGING_PERIODS[:, None]
        ratios = turns * periods / (2 * np.pi)
        filters = np.vstack([np.exp(-turns * lates), 1 / (1 + 2 * _DAMPING * ratios + ratios**2)])
        answers = np.fft.irfft(filters * np.fft.rfft(modelled - modelled[0], padded))
        answers, seen = (_less_wander(a[..., : len(edges)], photons) for a in (answers, seen))
        fits = answers @ (photons * seen) / np.sqrt(answers**2 @ photons + 1e-30)
        best = np.argmax(fits) if fits.max() > _BETTER_FIT * fits[0] else 0
        seconds = self._bin / SECOND
        if best < len(lates):
            return Dynamics(late=best * seconds, hertz=None)
        return Dynamics(late=0.0, hertz=1 / (_RINGING_PERIODS[best - len(lates)] * seconds))

    def _means(self, first: Bins, last: Bins) -> tuple[Floats, Floats]:
        """The mean place and modelled shift between these bins, and the number of photons."""
        totals = self._sums[last] - self._sums[np.minimum(first, last)]
        photons = np.maximum(totals[..., 0], 1e-9)
        return totals[..., 1:] / photons[..., None], photons

    def _clearest(self, lates: Bins) -> Answer:
        """Regress the spot's moves from dwell to dwell on the mirror's, at each lateness."""
        starts = np.array(self._starts)
        starts = starts[starts + lates[-1] < len(self._sums)] + lates[:, None]
        if starts.shape[1] < _FEWEST_STEPS + 2:
            return Answer()
        means, photons = self._means(starts[:, :-1] + self._settling, starts[:, 1:])
        moves, weights = np.diff(means, axis=1), 1 / (1 / photons[:, 1:] + 1 / photons[:, :-1])
        # With more photons than this, it is the beam's own motion that limits a step.
        weights = np.minimum(weights, 4 * _PHOTONS_PER_STEP) * (weights > 1) * (weights[0] > 1)
        steps, sideways = moves[0, :, 2:] @ self._way, np.array([-self._way[1], self._way[0]])
        # Steps larger than the present one may have thrown the spot.
        weights *= np.abs(steps) < 1.5 * self.size
        if (count := np.count_nonzero(weights[0])) < _FEWEST_STEPS:
            return Answer()
        # No one step may count for much, as a knock can spoil it.
        seen = moves[..., :2].clip(*np.array([-2, 2]) * _LARGEST_MOVE * self._width)
        power = np.maximum(weights @ steps**2, 1e-30)
        along = (weights * (seen @ self._way)) @ steps / power
        across = (weights * (seen @ sideways)) @ steps / power
        misfit = np.sum(weights * (seen @ self._way - along[:, None] * steps) ** 2, axis=1)
        # Neighbouring moves share a dwell, which doubles the variance of their mean.
        errors = np.sqrt(2 * np.maximum(misfit / (count - 1), self._width**2) / power)
        if len(lates) > 1:
            # Some lateness will suit any vibration, which shows as plainly across the steps.
            errors = np.maximum(errors, np.sqrt(np.mean(across**2)))
        best = int(np.argmax(along / errors))
        late = lates[best] * self._bin / SECOND
        return Answer(along[best], across[best], errors[best], late, int(count))


def _less_lines(bins: Floats, way: Floats, cycles_per_bin: Floats) -> Floats:
    """A vibration that keeps time with a few steps would pass for an answer to them."""
    if not len(cycles_per_bin):
        return bins
    turns, roots = 2 * np.pi * np.outer(np.arange(len(bins)), cycles_per_bin), bins[:, :1] ** 0.5
    means, waves = bins[:, 1:] / (bins[:, :1] + 1e-300), np.c_[np.cos(turns), np.sin(turns)]
    causes = np.c_[waves, means[:, 2:] @ way, np.vander(np.linspace(-1, 1, len(bins)), 2)]
    sizes = np.linalg.lstsq(causes * roots, means[:, :2] * roots, rcond=1e-3)[0][: waves.shape[1]]
    return bins - bins[:, :1] * np.pad(waves @ sizes, ((0, 0), (1, 2)))


def _less_wander(values: Floats, photons: Floats) -> Floats:
    """Take off the mean over a few dwells about each bin."""
    bins = np.arange(len(photons))
    first, last = ((bins + way * _BINS_PER_DWELL).clip(0, len(bins) - 1) for way in (-1, 1))
    sums, counts = np.cumsum(values * photons, axis=-1), np.cumsum(photons)
    return values - (sums[..., last] - sums[..., first]) / (counts[last] - counts[first] + 1e-9)
