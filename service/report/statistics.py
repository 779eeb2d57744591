"""Statistics of long, evenly sampled series. Samples are rows, and NaN is a gap.

Each keeps a ladder of copies at half the rate of the one before, so its memory grows only with the
logarithm of the series' length.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from ...core.arrays import Floats

_SEGMENT = 256
# Before each halving. It is flat over the lower half of what is kept, which is all that is shown.
_LOW_PASS = np.sinc(np.arange(-11, 12) / 2) * np.kaiser(23, 7.0)
_LOW_PASS /= _LOW_PASS.sum()
_WINDOW = np.hanning(_SEGMENT + 1)[:-1]
# An average is made of this many samples of a finer copy, so that averages can overlap.
_OVERLAP = 4
_FEWEST_PAIRS = 4 * _OVERLAP


class Spectrum:
    """Welch's one-sided density. Each rung gives one octave, so the resolution is relative."""

    def __init__(self, step: float, columns: int) -> None:
        self._step, self._slower = step, None
        self._unused = self._unfiltered = np.empty((0, columns))
        self._sums, self._counts = np.zeros((_SEGMENT // 2 + 1, columns)), np.zeros(columns)

    def add(self, samples: Floats) -> None:
        self._unused = np.concatenate([self._unused, samples])
        if len(self._unused) >= _SEGMENT:
            segments = sliding_window_view(self._unused, _SEGMENT, axis=0)[:: _SEGMENT // 2]
            self._unused = self._unused[len(segments) * _SEGMENT // 2 :]
            is_whole = np.isfinite(segments.sum(axis=2))
            level = signal.detrend(np.where(is_whole[..., None], segments, 0.0))
            self._sums += np.sum(np.abs(np.fft.rfft(level * _WINDOW)) ** 2, axis=0).T
            self._counts += is_whole.sum(axis=0)
        self._unfiltered = np.concatenate([self._unfiltered, samples])
        if len(self._unfiltered) >= len(_LOW_PASS):
            halved = sliding_window_view(self._unfiltered, len(_LOW_PASS), axis=0)[::2] @ _LOW_PASS
            self._unfiltered = self._unfiltered[2 * len(halved) :]
            self._slower = self._slower or Spectrum(2 * self._step, samples.shape[1])
            self._slower.add(halved)

    def result(self, is_fastest: bool = True) -> tuple[Floats, Floats]:
        """Hertz, and each column's density."""
        slower = self._slower.result(False) if self._slower and self._slower._counts.any() else None
        bins = slice(_SEGMENT // 8 if slower else 3, _SEGMENT // (2 if is_fastest else 4))
        scale = 2 * self._step / np.sum(_WINDOW**2) / np.where(self._counts, self._counts, np.nan)
        own = np.arange(len(self._sums))[bins] / (_SEGMENT * self._step), (self._sums * scale)[bins]
        return (np.r_[slower[0], own[0]], np.r_[slower[1], own[1]]) if slower else own


class Allan:
    """The Allan deviation: the RMS change from one average to the next, over √2."""

    def __init__(
        self, step: float, columns: int, lengths: tuple[int, ...] = (1, 2, _OVERLAP)
    ) -> None:
        self._step, self._lengths, self._slower = step, lengths, None
        self._recent, self._unpaired = (
            np.full((2 * _OVERLAP, columns), np.nan),
            np.empty((0, columns)),
        )
        self._sums, self._counts = np.zeros((2, len(lengths), columns))

    def add(self, samples: Floats) -> None:
        both = np.concatenate([self._recent, samples])
        self._recent = both[-2 * _OVERLAP :]
        for number, length in enumerate(self._lengths):
            windows = sliding_window_view(both, 2 * length, axis=0)[-len(samples) :]
            changes = windows @ (np.repeat([-1.0, 1.0], length) / length)
            self._sums[number] += np.nansum(changes**2, axis=0)
            self._counts[number] += np.isfinite(changes).sum(axis=0)
        waiting = np.concatenate([self._unpaired, samples])
        if pairs := len(waiting) // 2:
            first, second = waiting[: 2 * pairs : 2], waiting[1 : 2 * pairs : 2]
            self._slower = self._slower or Allan(2 * self._step, samples.shape[1], (_OVERLAP,))
            # One of a pair stands for both, so that a short gap does not spoil every long average.
            self._slower.add((np.fmin(first, second) + np.fmax(first, second)) / 2)
        self._unpaired = waiting[2 * pairs :]

    def result(self) -> tuple[Floats, Floats]:
        """The seconds averaged over, and each column's deviation."""
        counts = np.where(self._counts >= _FEWEST_PAIRS, self._counts, np.nan)
        is_known = np.isfinite(counts).any(axis=1)
        own = (
            self._step * np.array(self._lengths)[is_known],
            np.sqrt(self._sums / counts / 2)[is_known],
        )
        slower = self._slower.result() if self._slower else (own[0][:0], own[1][:0])
        return np.r_[own[0], slower[0]], np.r_[own[1], slower[1]]


class Envelope:
    """The least, mean and greatest of each column, in bins of time that double as needed."""

    _BINS = 800

    def __init__(self, columns: int) -> None:
        self._origin, self._width = None, 1e-4
        self._least, self._most = np.full((2, self._BINS, columns), np.nan)
        self._sums, self._counts = np.zeros((2, self._BINS, columns))

    def add(self, seconds: Floats, values: Floats) -> None:
        self._origin = float(seconds[0]) if self._origin is None else self._origin
        while seconds.max() - self._origin >= self._BINS * self._width:
            self._width *= 2
            for array, merge, empty in self._parts():
                array[: self._BINS // 2] = merge(array[::2], array[1::2])
                array[self._BINS // 2 :] = empty
        bins = ((seconds - self._origin) / self._width).clip(0, self._BINS - 1).astype(int)
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        news = values, values, np.nan_to_num(values), np.isfinite(values).astype(float)
        for (array, merge, _), new in zip(self._parts(), news, strict=True):
            merge.at(array, bins[firsts], merge.reduceat(new, firsts))

    def result(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The bins' middles, and the three. Most empty bins are left out."""
        used = np.flatnonzero(self._counts.any(axis=1))
        usual = np.median(np.diff(used)) if len(used) > 1 else 1
        # One empty bin after each real gap breaks the line there.
        kept = np.union1d(used, used[:-1][np.diff(used) > 3 * usual] + 1).astype(int)
        mean = self._sums[kept] / np.where(self._counts[kept], self._counts[kept], np.nan)
        return (
            (self._origin or 0.0) + (kept + 0.5) * self._width,
            self._least[kept],
            mean,
            self._most[kept],
        )

    def _parts(self) -> list[tuple[Floats, np.ufunc, float]]:
        ends = [(self._least, np.fmin, np.nan), (self._most, np.fmax, np.nan)]
        return [*ends, (self._sums, np.add, 0.0), (self._counts, np.add, 0.0)]


class Moments:
    """The mean, spread, extremes and straight-line trend of each column."""

    def __init__(self, columns: int) -> None:
        self.count, self._mean, self._scatter = (
            0,
            np.zeros(columns + 1),
            np.zeros((columns + 1, columns + 1)),
        )
        self.least, self.most = np.full(columns, np.inf), np.full(columns, -np.inf)

    def add(self, seconds: Floats, values: Floats) -> None:
        rows = np.column_stack([seconds, values])[np.isfinite(values).all(axis=1)]
        if not len(rows):
            return
        mean, total = rows.mean(axis=0), self.count + len(rows)
        step = mean - self._mean
        self._scatter += (rows - mean).T @ (rows - mean) + np.outer(step, step) * self.count * len(
            rows
        ) / total
        self._mean, self.count = self._mean + step * len(rows) / total, total
        self.least = np.minimum(self.least, rows[:, 1:].min(axis=0))
        self.most = np.maximum(self.most, rows[:, 1:].max(axis=0))

    @property
    def mean(self) -> Floats:
        return self._mean[1:]

    @property
    def variance(self) -> Floats:
        return self._scatter.diagonal()[1:] / max(self.count, 1)

    @property
    def trend(self) -> Floats:
        """The sum of squares of time, and its products with each column. Several can be added."""
        return self._scatter[0]
