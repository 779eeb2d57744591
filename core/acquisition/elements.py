"""Finding the spot from the elements' counts, when there is no lock."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..estimators.particles import LEAST_DARK_SHARE, Elements
from ..loops.elements import EVENTS_PER_LOOK

# Short windows find a bright spot before it moves, and long ones find a dim one.
_WINDOWS = tuple(EVENTS_PER_LOOK * 4**level for level in range(6))
# Places times elements. It bounds the time that a look takes.
_MOST_ENTRIES = 2**16
# Of the most that the array ever counts. Farther out, any rate would fit.
_LEAST_SHARE = 0.4
_RATE_ITERATIONS = 8
# On so few elements a spot in the middle looks just like background, so this share is presumed.
_FEW_ELEMENTS, _PRESUMED_DARK = 4, 0.15
# And this much of what was taken for the spot may have been background, which outlasts it.
_MISTAKEN_SHARE = 0.3


class Sighting(NamedTuple):
    """The posterior over the places that were tried, with the best rate for each."""

    probabilities: Floats
    rates: Floats
    photons: float
    seconds: float
    dark_rates: Floats
    dark_error: float
    """Of their logarithm."""


class Search:
    def __init__(
        self, elements: Elements, rate: float | None, learns_dark: bool, false_lock: float
    ) -> None:
        self.learns_dark = learns_dark
        """Until the first lock. After that the ensemble keeps `elements.dark` up to date."""
        table, dark, self._areas = elements.table, elements.dark, elements.areas
        totals = table.shares.sum(axis=2)
        lit = totals >= _LEAST_SHARE * totals.max()
        stride = math.ceil(math.sqrt(lit.sum() * len(dark) / _MOST_ENTRIES))
        nodes = np.argwhere(lit)
        nodes = nodes[np.all((nodes - nodes[0]) % stride == 0, axis=1)]
        self.places, self.spacing = (
            table.origin + nodes[:, ::-1] * table.spacing,
            stride * table.spacing,
        )
        self._shares = table.shares[nodes[:, 0], nodes[:, 1]]
        self._dark, self._rate, self._threshold = dark, rate, -math.log(false_lock)
        self._marks: dict[int, tuple[Floats, int]] = {}

    def look(self, counts: Floats, began: int, t: int, unsure_rate: float) -> Sighting | None:
        """Call every `EVENTS_PER_LOOK` events, with all the counts since `began`.

        `unsure_rate` is the last lock's signal rate, if the background was learnt beside it.
        """
        events = round(counts.sum())
        if events == EVENTS_PER_LOOK:
            self._marks = dict.fromkeys(_WINDOWS, (np.zeros_like(counts), began))
        for window, (before, since) in self._marks.items():
            if events % window == 0 and t > since:
                self._marks[window] = counts.copy(), t
                if sighting := self._fit(counts - before, (t - since) * 1e-9, unsure_rate):
                    return sighting
        return None

    def _fit(self, counts: Floats, seconds: float, unsure_rate: float) -> Sighting | None:
        total, is_few = counts.sum(), len(counts) <= _FEW_ELEMENTS
        null = (self._dark + is_few * _MISTAKEN_SHARE * unsure_rate * self._areas) * seconds
        if self.learns_dark:
            null = self._areas * total * (_PRESUMED_DARK if is_few else 1.0)
        null = null + LEAST_DARK_SHARE * total
        # No spot can do better than a free rate for each element, which is quick to try.
        best = counts + 1e-300 if self.learns_dark else np.maximum(counts, null)
        if counts @ np.log(best / null) - (best - null).sum() < self._threshold:
            return None
        shares, totals = self._shares, self._shares.sum(axis=1)
        photons = np.full(len(totals), self._rate * seconds if self._rate else total)
        levels = np.ones((len(totals), 1))
        fits_dark = self.learns_dark and bool(self._rate or not is_few)
        for _ in range(_RATE_ITERATIONS * (fits_dark + (not self._rate))):
            signal = photons[:, None] * shares
            found = signal / (signal + levels * null) @ counts
            photons = photons if self._rate else found / totals
            levels = (total + 1 - found[:, None]) / null.sum() if fits_dark else levels
        evidence = np.log(photons[:, None] * shares / null + levels) @ counts - photons * totals
        evidence -= (levels[:, 0] - 1) * null.sum()
        weights = np.exp(evidence - evidence.max())
        if evidence.max() + math.log(weights.mean()) < self._threshold:
            return None
        weights /= weights.sum()
        darks, seen = levels[:, 0] * null.sum(), float(weights @ (photons * totals))
        error = min(2 / math.sqrt(weights @ darks), 1.0) if fits_dark else float(self.learns_dark)
        return Sighting(weights, photons / seconds, seen, seconds, darks / seconds, error)
