"""Finding the spot from the elements' counts, when there is no lock."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..estimators.particles import LEAST_DARK_SHARE
from ..loops.elements import EVENTS_PER_LOOK
from ..model.shares import ShareTable

# Short windows find a bright spot before it moves, and long ones find a dim one.
_WINDOWS = tuple(EVENTS_PER_LOOK * 4**level for level in range(6))
_MOST_ENTRIES = 2**16
_LEAST_SHARE = 0.4
_RATE_ITERATIONS = 8


class Sighting(NamedTuple):
    """The posterior over the places that were tried, with the best rate for each."""

    probabilities: Floats
    rates: Floats
    photons: float
    seconds: float


class Search:
    def __init__(
        self, table: ShareTable, dark: Floats, rate: float | None, false_lock: float
    ) -> None:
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

    def look(self, counts: Floats, began: int, t: int) -> Sighting | None:
        """Call every `EVENTS_PER_LOOK` events, with all the counts since `began`."""
        events = round(counts.sum())
        if events == EVENTS_PER_LOOK:
            self._marks = dict.fromkeys(_WINDOWS, (np.zeros_like(counts), began))
        for window, (before, since) in self._marks.items():
            if events % window == 0 and t > since:
                self._marks[window] = counts.copy(), t
                if sighting := self._fit(counts - before, (t - since) * 1e-9):
                    return sighting
        return None

    def _fit(self, counts: Floats, seconds: float) -> Sighting | None:
        dark = self._dark * seconds + LEAST_DARK_SHARE * counts.sum()
        # No spot can do better than a free rate for each element, which is quick to try.
        best = np.maximum(counts, dark)
        if counts @ np.log(best / dark) - (best - dark).sum() < self._threshold:
            return None
        shares, totals = self._shares, self._shares.sum(axis=1)
        photons = np.full(len(totals), self._rate * seconds if self._rate else counts.sum())
        for _ in range(0 if self._rate else _RATE_ITERATIONS):
            signal = photons[:, None] * shares
            photons = signal / (signal + dark) @ counts / totals
        evidence = np.log1p(photons[:, None] * shares / dark) @ counts - photons * totals
        weights = np.exp(evidence - evidence.max())
        if evidence.max() + math.log(weights.mean()) < self._threshold:
            return None
        weights /= weights.sum()
        return Sighting(weights, photons / seconds, float(weights @ (photons * totals)), seconds)
