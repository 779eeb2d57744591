"""What a probe's photons show of the mirror's answer to its steps.

It rests on the photons' places, whatever the estimator makes of them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..events import SECOND

Bins = NDArray[np.int_]

LARGEST_MOVE = 2.5
"""In widths of the spot: any farther, and the gate would cut off the photons that show it."""
PHOTONS_PER_STEP, BINS_PER_DWELL = 9.0, 30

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


@dataclass(frozen=True)
class Trace:
    """A copy of a probe's record so far. Times are in bins of `bin` nanoseconds."""

    bins: Floats
    bin: int
    starts: tuple[int, ...]
    settling: int
    latest: int
    way: Floats
    size: float
    width: float
    hertz: Floats
    is_over: bool

    @property
    def dwell(self) -> float:
        """The shortest stay between two steps, in seconds."""
        return BINS_PER_DWELL * self.bin / SECOND

    @cached_property
    def prompt(self) -> Answer:
        """The answer on time."""
        return self._clearest(np.zeros(1, int))

    @cached_property
    def clearest(self) -> Answer:
        """At any lateness."""
        return self._clearest(np.arange(self.latest + 1))

    @cached_property
    def _sums(self) -> Floats:
        bins = _less_lines(self.bins, self.way, self.hertz * (self.bin / SECOND))
        return np.cumsum(np.vstack([np.zeros(5), bins]), axis=0)

    def dynamics(self) -> Dynamics:
        """The pure delay, or else the resonance, that fits the answer plainly best."""
        photons = np.diff(self._sums[:, 0])
        edges = np.arange(len(photons))
        places, _ = self._means(edges, edges + 1)
        seen = places[:, :2] @ self.way * (photons > 0)
        modelled = np.interp(edges, edges[photons > 0], places[photons > 0, 2:] @ self.way)
        padded = 2 * len(edges)
        turns = 2j * np.pi * np.fft.rfftfreq(padded)
        lates, periods = np.arange(BINS_PER_DWELL)[:, None], _RINGING_PERIODS[:, None]
        ratios = turns * periods / (2 * np.pi)
        filters = np.vstack([np.exp(-turns * lates), 1 / (1 + 2 * _DAMPING * ratios + ratios**2)])
        answers = np.fft.irfft(filters * np.fft.rfft(modelled - modelled[0], padded))
        answers, seen = (_less_wander(a[..., : len(edges)], photons) for a in (answers, seen))
        fits = answers @ (photons * seen) / np.sqrt(answers**2 @ photons + 1e-30)
        best = np.argmax(fits) if fits.max() > _BETTER_FIT * fits[0] else 0
        seconds = self.bin / SECOND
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
        starts = np.array(self.starts)
        starts = starts[starts + lates[-1] < len(self._sums)] + lates[:, None]
        if starts.shape[1] < _FEWEST_STEPS + 2:
            return Answer()
        means, photons = self._means(starts[:, :-1] + self.settling, starts[:, 1:])
        moves, weights = np.diff(means, axis=1), 1 / (1 / photons[:, 1:] + 1 / photons[:, :-1])
        # With more photons than this, it is the beam's own motion that limits a step.
        weights = np.minimum(weights, 4 * PHOTONS_PER_STEP) * (weights > 1) * (weights[0] > 1)
        steps, sideways = moves[0, :, 2:] @ self.way, np.array([-self.way[1], self.way[0]])
        # Steps larger than the present one may have thrown the spot.
        weights *= np.abs(steps) < 1.5 * self.size
        if (count := np.count_nonzero(weights[0])) < _FEWEST_STEPS:
            return Answer()
        # No one step may count for much, as a knock can spoil it.
        seen = moves[..., :2].clip(*np.array([-2, 2]) * LARGEST_MOVE * self.width)
        power = np.maximum(weights @ steps**2, 1e-30)
        along = (weights * (seen @ self.way)) @ steps / power
        across = (weights * (seen @ sideways)) @ steps / power
        misfit = np.sum(weights * (seen @ self.way - along[:, None] * steps) ** 2, axis=1)
        # Neighbouring moves share a dwell, which doubles the variance of their mean.
        errors = np.sqrt(2 * np.maximum(misfit / (count - 1), self.width**2) / power)
        if len(lates) > 1:
            # Some lateness will suit any vibration, which shows as plainly across the steps.
            errors = np.maximum(errors, np.sqrt(np.mean(across**2)))
        best = int(np.argmax(along / errors))
        late = lates[best] * self.bin / SECOND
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
    first, last = ((bins + way * BINS_PER_DWELL).clip(0, len(bins) - 1) for way in (-1, 1))
    sums, counts = np.cumsum(values * photons, axis=-1), np.cumsum(photons)
    return values - (sums[..., last] - sums[..., first]) / (counts[last] - counts[first] + 1e-9)
