"""Tries fitted settings on a stretch of the recording, beside none.

With no truth to compare with, a tracker is scored by how well each estimate foretells the next
event. Every tracker is held to the same picture of the light.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.estimates import Estimates
from ...core.events import SECOND, Events
from ...core.learning.examination import Examination
from ...core.model.mixture import Mixture
from ...core.tracker import Tracker
from ...hardware.quiet import quietly
from ...hardware.source import Batch
from ...hardware.wire.recording import play_notes
from ..settings import ServiceSettings

_MOST_EVENTS, _EVENTS_PER_PIECE = 2**19, 2**15
# A fit is worse if it costs this share of the variance, by this many standard errors.
_TOLERANCE, _STANDARD_ERRORS = 0.02, 2.0
# Of the spot's peak, so that no one stray event decides a trial.
_LEAST_DENSITY = 1e-4


class Yardstick(NamedTuple):
    spot: Mixture
    """Its light is in photons per second."""
    background_density: float
    information: float
    """What the light says of the position, per px² and second."""

    @classmethod
    def of(cls, look: Examination) -> "Yardstick":
        density = max(look.scene.background_density / look.duty, _LEAST_DENSITY * look.spot.peak)
        return cls(look.spot.blurred(look.variance), density, look.information)


class Stretch:
    """Keeps the batches about the first lock, so that a live source can be tried too."""

    def __init__(self) -> None:
        self.has_lock = False
        self.batches: deque[Batch] = deque()
        self._events = 0

    def keeping(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            for start in range(0, len(batch.events) or 1, _EVENTS_PER_PIECE):
                piece = Batch(batch.events[start : start + _EVENTS_PER_PIECE])
                piece = piece if start else replace(batch, events=piece.events)
                self._keep(piece)
                yield piece

    def _keep(self, batch: Batch) -> None:
        while not self.has_lock and self._events > _MOST_EVENTS / 2:
            self._events -= len(self.batches.popleft().events) + 1
        if self._events < _MOST_EVENTS:
            self.batches.append(replace(batch, events=batch.events.copy(), frame=None))
            self._events += len(batch.events) + 1


class Trial:
    def __init__(self, stretch: Stretch, yardstick: Yardstick, unaided: ServiceSettings) -> None:
        self._batches, self._yardstick = stretch.batches, yardstick
        self._unaided, self._cost_of_error = self._scores(unaided)

    def is_worse(self, settings: ServiceSettings) -> bool:
        losses = self._unaided - self._scores(settings)[0]
        chance = _STANDARD_ERRORS * math.sqrt(losses @ losses)
        return losses.sum() > _TOLERANCE * self._cost_of_error + chance

    def _scores(self, settings: ServiceSettings) -> tuple[Floats, float]:
        """Each event's log-likelihood over background alone, and what the claimed error costs."""
        tracker, scores, cost = Tracker(settings, every=0), [np.zeros(0)], 0.0
        spot, background, information = self._yardstick
        rows = tracker.finish()
        with quietly():
            for batch in self._batches:
                play_notes(tracker, batch.notes)
                if batch.lost:
                    tracker.note_gap()
                rows = np.concatenate([rows[-1:], tracker.feed(batch.events)])
                x, y, variance, gaps = _misses(batch.events, rows)
                # A long gap is one in the recording, which says nothing of either tracker.
                gaps = np.minimum(gaps, 10 / spot.light)
                score = np.log1p(spot.density(x, y) / background) - spot.light * gaps
                scores.append(np.nan_to_num(score))
                cost += np.nansum(gaps * np.minimum(variance, spot.width**2))
        return np.concatenate(scores), cost * information * spot.dims / 2


def _misses(events: Events, rows: Estimates) -> Floats:
    """For each event: its x and y from the estimate before, that one's variance, and the gap."""
    if not len(rows):
        return np.full((4, len(events)), np.nan)
    index = rows["t"].searchsorted(events["t"]) - 1
    before, gaps = rows[index], np.diff(events["t"], prepend=rows["t"][0]).clip(0) / SECOND
    misses = events["x"] - before["x"], events["y"] - before["y"], before["var_x"], gaps
    return np.where(index < 0, np.nan, misses)
