"""The motion's spectrum, from a stretch of the track.

It is a cosine transform, with no taper. That makes the coefficients of a wander in white noise
exactly independent, and the newest photons count as much as any.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Point
from ..evidence.track import INFORMATION, LEAP, PRIOR, SCORE, SECONDS
from ..model.dynamics import Line
from ..stream.bursts import pause_between_bursts

# In photons with no background.
_WORTH_OF_A_BLOCK = 12.0
_FEWEST_BINS, _LEAST_SCATTER = 24, 1e-6
# In usual gaps between entries: any longer, and the spot was dark or its events were lost.
_LONGEST_GAP = 20.0
# From each band to the next: for fitting, and for showing.
_BAND_RATIO, _FINE_RATIO = 1.2, 1.08
# Coefficients to a band. A lone one is often near zero, which a logarithmic axis makes much of.
_FEWEST_SHOWN = 4


class Bands(NamedTuple):
    turns: Floats
    """Their middles, in radians a second."""
    counts: Floats
    """The independent coefficients in each, on one of the two rows of `power`."""
    power: Floats
    """The two-sided density in px² s, for each axis. A line detector's is given twice."""


@dataclass(frozen=True)
class Spectrum:
    seconds: float
    dims: int
    mean: Point
    coefficients: Floats
    """For each axis. Number k is at k π / `seconds`, and its square is the density there."""
    lifted: float = 0.0
    """A density that is added to every band's."""

    @classmethod
    def of(cls, entries: Floats, dims: int) -> "Spectrum | None":
        """None if they show none."""
        gaps = np.diff(entries[:, SECONDS])
        silences = np.flatnonzero(gaps > gaps.sum() / 4)
        first = silences[-1] + 1 if len(silences) else 0
        entries, gaps = entries[first:], gaps[first:]
        # A coarse clock can put any number of entries at one instant.
        count, weights = int(np.count_nonzero(gaps)), entries[:, INFORMATION]
        are_blocks = count > 0 and weights @ weights > _WORTH_OF_A_BLOCK * weights.sum()
        # A burst sees the spot once, so a finer spectrum would count its aliases as evidence.
        pause = pause_between_bursts(gaps)
        count = int(gaps.sum() ** 2 / (gaps @ gaps)) if are_blocks or pause else count
        if (bins := _quick_length(count)) < _FEWEST_BINS:
            return None
        times, seconds = entries[:, SECONDS] - entries[0, SECONDS], float(gaps.sum())
        # A pause between bursts is no darkness: the next burst brings its share of the light.
        usual_gap = max(gaps[gaps > 0].mean(), pause)
        lit = np.minimum(gaps, _LONGEST_GAP * usual_gap).sum() / seconds
        # An entry's time is that of the last of its photons.
        slots = ((times - np.append(0, gaps) / 3) * (bins / seconds)).astype(int)
        middles, is_leap = (np.arange(bins) + 0.5) * (seconds / bins), entries[:, LEAP]
        information = entries[:, INFORMATION].sum() / (bins * lit) + 1e-300
        coefficients, mean = np.zeros((2, bins)), [0.0, 0.0]
        for axis in range(dims):
            priors = entries[:, PRIOR + axis]
            leapt = np.cumsum(np.diff(priors, prepend=priors[0]) * is_leap)
            priors, scores = priors + leapt[-1] - leapt, entries[:, SCORE + axis] * (1 - is_leap)
            if are_blocks:
                path = _binned(slots, weights * priors + scores, weights, bins)
            else:
                path = np.interp(middles, times, priors)
                path += np.bincount(slots, scores, bins)[:bins] / information
            mean[axis] = float(path.mean())
            coefficients[axis:] = cosine_transform(path - mean[axis])
        # Made-up events may lie exactly on a line, and then there is no floor to measure by.
        if not min(information**0.5, *coefficients[:, bins // 2 :].std(axis=1)) > _LEAST_SCATTER:
            return None
        return cls(seconds, dims, (mean[0], mean[1]), coefficients * (seconds / bins / lit) ** 0.5)

    @functools.cached_property
    def summed(self) -> Floats:
        """The density from each coefficient up. Summed from below, its floor would be lost."""
        return np.cumsum(self.coefficients[:, ::-1] ** 2, axis=1)[:, ::-1]

    @property
    def size(self) -> int:
        return self.coefficients.shape[1] - 1

    def between(self, firsts: Ints, ends: Ints) -> Bands:
        """Bands from coefficient `firsts` up to, but not including, `ends`."""
        power = (self.summed[:, firsts] - self.summed[:, ends]) / (ends - firsts) + self.lifted
        middles = np.sqrt(firsts * (ends - 1.0)) * (np.pi / self.seconds)
        return Bands(
            middles, np.asarray((ends - firsts) * self.dims / 2), np.maximum(power, 1e-300)
        )

    def bands(self, lines: Floats, ratio: float = _BAND_RATIO, finest: int = 1) -> Bands:
        """They are finest near zero and near each of `lines`, in radians a second."""
        steps = np.append(0, ratio ** np.arange(np.log(self.size) / np.log(ratio) + 1))
        about = np.append(0, lines)[:, None] * (self.seconds / np.pi)
        # Farther from a line than it is from zero, the bands about zero are fine enough.
        near = (about + np.append(steps, -steps))[np.append(steps, steps) <= about / 2]
        rounded = np.rint(np.append(steps, near) / finest) * finest
        edges = np.unique(np.clip(rounded, 1, self.size).astype(int))
        return self.between(edges[:-1], edges[1:])

    def without_kinks(self, density: Floats) -> "Spectrum":
        """The transform reflects the path at both ends, which turns its velocity there into kinks.

        They add a / k² to the odd coefficients and b / k² to the even ones. This fits and removes
        those, given the `density` of the first few from number 1 on.
        """
        coefficients = self.coefficients.copy()
        for first in (1, 2):
            shape, weights = np.arange(first, self.size + 1, 2) ** -2.0, density[:, first - 1 :: 2]
            weights, count = shape[: weights.shape[1]] / weights, weights.shape[1]
            sizes = (weights * coefficients[:, first::2][:, :count]).sum(axis=1)
            coefficients[:, first::2] -= np.outer(sizes / (weights @ shape[:count]), shape)
        return replace(self, coefficients=coefficients)

    def to_show(self, lines: Sequence[Line]) -> tuple[Floats, Floats]:
        """Hertz, and the one-sided density in px²/Hz on each axis."""
        bands = self.bands(np.array([line.pole.imag for line in lines]), _FINE_RATIO, _FEWEST_SHOWN)
        return bands.turns / (2 * np.pi), 2 * bands.power[: self.dims]


def one_to_a_pulse(entries: Floats, hertz: float) -> Floats:
    """Merges them. Nothing is seen between pulses, so a finer spectrum would show only aliases."""
    weights, cycles = np.maximum(entries[:, [INFORMATION]], 1e-12), entries[:, SECONDS] * hertz
    phase = np.angle(weights[:, 0] @ np.exp(2j * np.pi * cycles)) / (2 * np.pi)
    firsts = np.flatnonzero(np.diff(np.rint(cycles - phase), prepend=-np.inf))
    merged = np.add.reduceat(entries, firsts)
    means = np.add.reduceat(weights * entries, firsts) / np.add.reduceat(weights, firsts)
    averaged = [SECONDS, PRIOR, PRIOR + 1]
    merged[:, averaged], merged[:, LEAP] = means[:, averaged], merged[:, LEAP] > 0
    return merged


def _binned(slots: Ints, sums: Floats, weights: Floats, bins: int) -> Floats:
    """A block moves the next one's prior so far that each must stay with its own score."""
    totals, worths = (np.bincount(slots, values, bins)[:bins] for values in (sums, weights))
    filled = np.flatnonzero(worths > 0)
    return np.interp(np.arange(bins), filled, totals[filled] / worths[filled])


def _quick_length(count: int) -> int:
    """At most `count`, and a length that the FFT is quick at."""
    spare_bits = max(count.bit_length() - 4, 0)
    return count >> spare_bits << spare_bits


def cosine_transform(values: Floats) -> Floats:
    """The orthonormal DCT-II, by Makhoul's reordering, since SciPy is slow to import."""
    count = len(values)
    half = np.fft.rfft(np.append(values[::2], values[1::2][::-1]))
    half *= np.exp(np.arange(len(half)) * (-0.5j * np.pi / count)) * np.sqrt(2 / count)
    return np.append(half.real, -half.imag[(count - 1) // 2 : 0 : -1])
