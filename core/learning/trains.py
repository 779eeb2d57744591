"""Finding a train of pulses in the times of some events.

First the power at the harmonics of every rate is summed, for many places at once. That proposes a
rate, at which the events are then folded.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..events import SECOND
from ..evidence.pulses import Train
from ..settings import WIDEST_PULSE, Spot

FEWEST_PULSES = 8

_BINS, _DRIFTS, _ZOOM, _MOST_ZOOMS = 96, 25, 8, 5
# In bins.
_WIDTHS = np.unique(np.geomspace(1, _BINS * WIDEST_PULSE, 24).round().astype(int))
_LEAST_CONTRAST = 1.5
_NARROWEST_NANOSECONDS = 2.0


class Candidate(NamedTuple):
    surprise: float
    """In nats, allowing for all the places and rates that were tried."""
    hertz: float
    error: float
    """The most by which that may be off."""
    column: int
    row: int
    side: int
    """In cells, of a square whose first cell is that one."""


def slips(spot: Spot, seconds: float) -> float:
    """The cycles by which the pulses may get ahead of their nominal rate in this time."""
    return (spot.pulse_rate or 0.0) * spot.pulse_tolerance * seconds


def propose(times: Ints, cells: tuple[Ints, Ints], spot: Spot, harmonics: int) -> Candidate:
    """`cells` are each event's column and row."""
    nominal, seconds = spot.pulse_rate or 0.0, int(times[-1] - times[0]) / SECOND
    elapsed, shape = (times - times[0]) / SECOND, (int(cells[0].max()) + 1, int(cells[1].max()) + 1)
    cell, turn = np.ravel_multi_index(cells, shape), np.exp(-2j * np.pi * (elapsed * nominal % 1))
    counts = list(_squares(np.bincount(cell, minlength=math.prod(shape)).reshape(*shape, 1)))
    most = math.ceil(2 * harmonics * slips(spot, seconds))
    tried, phasors = np.arange(-most, most + 1), np.ones(len(times), complex)
    sums = [np.zeros((*count.shape[:2], len(tried)), np.float32) for count in counts]
    trials, best = sum(each.size for each in sums), Candidate(-math.inf, nominal, 0.0, 0, 0, 1)
    for harmonic in range(1, harmonics + 1):
        phasors *= turn
        nearest = np.rint(tried * (harmonic / harmonics)).astype(int)
        spectra = _spectra(phasors, cell, math.prod(shape), elapsed / seconds, nearest[-1])
        for level, square in enumerate(_squares(spectra.reshape(*shape, -1))):
            power = (np.real(square) ** 2 + np.imag(square) ** 2) / np.maximum(
                counts[level], 1
            ).astype("f4")
            sums[level] += power.take(nearest + nearest[-1], axis=2)
            if harmonic & (harmonic - 1):
                continue
            column, row, step = np.unravel_index(sums[level].argmax(), sums[level].shape)
            mean = max(float(sums[level][column, row, step]) / harmonic, 1.0)
            surprise = harmonic * (mean - 1 - math.log(mean)) - math.log(trials)
            if surprise > best.surprise:
                hertz, side = nominal + tried[step] / (2 * harmonics * seconds), 2**level
                place = int(column) * side, int(row) * side, 2 * side
                best = Candidate(surprise, float(hertz), 1 / (harmonic * seconds), *place)
    return best


def _spectra(phasors: np.ndarray, cell: Ints, cells: int, shares: Floats, most: int) -> np.ndarray:
    """For each cell, at every half cycle over the record from −`most` to `most` of them."""
    from scipy.fft import fft, next_fast_len

    bins = next_fast_len(2 * most + 8) or 0
    series = np.zeros((cells, 2 * bins), np.complex64)
    slots = cell * (2 * bins) + np.minimum((shares * bins).astype(int), bins - 1)
    np.add.at(series.ravel(), slots, phasors.astype(np.complex64))
    return np.take(np.asarray(fft(series, overwrite_x=True)), np.arange(-most, most + 1), axis=1)


def _squares(cells: np.ndarray) -> Iterator[np.ndarray]:
    """Sums over every 2×2 cells, then over 4×4 at every second cell, and so on."""
    while True:
        cells = cells[:-1] + cells[1:] if len(cells) > 1 else cells
        cells = cells[:, :-1] + cells[:, 1:] if cells.shape[1] > 1 else cells
        yield cells
        if max(cells.shape[:2]) < 5:
            return
        cells = cells[::2, ::2]


def fit_train(times: Ints, hertz: float, error: float, spot: Spot) -> tuple[Train, float, float]:
    """The square pulses that best explain `times`, their log-likelihood ratio, and their photons.

    Their rate is within `error` of `hertz`. Each round looks more closely at the last one's.
    """
    seconds, middle = (
        int(times[-1] - times[0]) / SECOND,
        int(times[0] + (times[-1] - times[0]) // 2),
    )
    train, span, drift = Train(middle, 0.0, hertz, 1.0), 1.0, error * seconds
    shares, best = (times - middle) / (seconds * SECOND), (train, 0.0, 0.0)
    for _ in range(_MOST_ZOOMS):
        drifts = np.linspace(-drift, drift, _DRIFTS)
        inside, widths = _folded(train.phases(times) + np.outer(drifts, shares), span)
        due, outside = len(times) * widths, len(times) - inside
        evidence = inside * np.log(np.maximum(inside, 1) / due)
        evidence += outside * np.log(np.maximum(outside, 1) / (len(times) - due))
        evidence *= inside * (1 - widths) > _LEAST_CONTRAST * outside * widths
        # Chance has more tries at a narrower pulse, both in phase and in rate.
        at = np.unravel_index((evidence + 2 * np.log(widths)).argmax(), evidence.shape)
        width = float(widths[at[0], 0, 0])
        if evidence[at] + 2 * math.log(width) <= best[1] + 2 * math.log(train.width):
            break
        phase = train.phase - (span * (at[2] / _BINS - 0.5) + width / 2)
        train = Train(middle, float(phase), train.hertz + float(drifts[at[1]]) / seconds, width)
        best = train, float(evidence[at]), float(inside[at] - outside[at] * width / (1 - width))
        span, drift = min(max(span / _ZOOM, 4 * width), 1.0), max(drift / _ZOOM, width)
    train, given = best[0], (spot.pulse_width or 0.0) * hertz
    width = min(max(given or train.width, _NARROWEST_NANOSECONDS * hertz / SECOND), WIDEST_PULSE)
    last = float(train.phases(times[-1:])[0])
    return Train(int(times[-1]), last, train.hertz, width), *best[1:]


def _folded(cycles: Floats, span: float) -> tuple[Floats, Floats]:
    """The events in each pulse, by its width, row of `cycles` and start; and those widths."""
    slots = np.floor(((cycles - np.rint(cycles)) / span + 0.5) * _BINS).astype(int)
    is_inside = (slots >= 0) & (slots < _BINS)
    slots += _BINS * np.arange(len(cycles))[:, None]
    counts = np.bincount(slots[is_inside], minlength=_BINS * len(cycles)).reshape(-1, _BINS)
    before = np.cumsum(np.c_[np.zeros(len(counts)), counts, counts * (span == 1)], axis=1)
    inside = np.array([before[:, width : width + _BINS] - before[:, :_BINS] for width in _WIDTHS])
    return inside, (_WIDTHS * (span / _BINS))[:, None, None]
