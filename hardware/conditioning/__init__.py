"""Reordering and clustering, as `input.reorder` and `input.cluster` ask, for any source."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...core.events import EVENT, MAX_TIME, SECOND, Events
from ...core.stream.lateness import Lateness
from ..live.clock import SourceClock
from ..settings import SourceSettings
from ..source import NO_EVENTS, Batch, Region, Source, SourceWrapper
from .clustering import Clusterer
from .hits import HIT, Hits, as_events, as_hits
from .reordering import Reorderer
from .thinning import Thinner

# A shorter pause may be the network's, with earlier hits still on their way.
LEAST_SILENCE = 0.05
_HITS_TO_COUNT = 2**17


def conditioned(source: Source, settings: SourceSettings) -> Source:
    """`source`, sorted and clustered, unless both are off or it does them itself."""
    reorder, cluster = settings.input.reorder or 0.0, settings.input.cluster or 0.0
    if not (reorder or cluster) or getattr(source, "is_conditioned", False):
        return source
    return ConditionedSource(source, Conditioner(reorder, cluster, settings.input.thin))


class Conditioner:
    """Turns hits into time-ordered photons. Times are in seconds, and 0 turns a stage off."""

    def __init__(self, reorder: float, cluster: float, may_thin: bool = False) -> None:
        self.thinner, self._may_thin = Thinner(), may_thin
        self._skipped: Counter[str] = Counter()
        self._reorderer = Reorderer(round(reorder * SECOND), self._skipped) if reorder else None
        self._clusterer = Clusterer(round(cluster * SECOND)) if cluster else None
        self._cluster = round(cluster * SECOND)
        self._clock = SourceClock(Lateness(), hiccup=max(LEAST_SILENCE, reorder + cluster))
        self._is_holding = False
        self._hits = self._clusters = 0
        # Load the kernels now, so that no live hit waits for them.
        self.push(np.zeros(1, HIT))
        self.finish()

    def focus(self, region: Region | None) -> None:
        """Only the hits in this region matter, or else all do."""
        self.thinner.region = region if self._may_thin else None

    def push(self, hits: Hits) -> Batch:
        if not len(hits):
            return Batch(NO_EVENTS)
        reorderer, clusterer = self._reorderer, self._clusterer
        photons = self._photons(reorderer.push(hits) if reorderer else [hits])
        if reorderer and clusterer:
            photons.append(clusterer.advance(reorderer.horizon))
        self._clock.hear(int(hits[0]["t"]), int(hits[-1]["t"]))
        self._is_holding = True
        return self._batch(photons)

    def idle(self) -> Batch:
        """Call when a live source has nothing. Gives all that is held once it is overdue."""
        if not (self._is_holding and self._clock.is_overdue):
            return Batch(NO_EVENTS)
        # Without the mark, these last events would pass for a sign of life.
        return self._flush(min(self._clock.now(), MAX_TIME))

    def mark(self, t: int) -> Batch:
        """No hit before `t` is still to come. That is passed on if nothing held can be later."""
        reported = int(self._clock.lateness.state.reported)
        newest = self._reorderer.newest if self._reorderer else reported
        if self._is_holding and t < newest + self._cluster:
            return Batch(NO_EVENTS)
        return self._flush(t)

    def _flush(self, mark: int) -> Batch:
        return replace(self._drain(self._reorderer.flush() if self._reorderer else []), mark=mark)

    def finish(self) -> Batch:
        """Give all that is held. Whatever follows is a new stream."""
        return self._drain(self._reorderer.finish() if self._reorderer else [])

    def _drain(self, pieces: Iterable[Hits]) -> Batch:
        photons, self._is_holding = self._photons(pieces), False
        if self._clusterer:
            photons.append(self._clusterer.flush())
        return self._batch(photons)

    def _photons(self, pieces: Iterable[Hits]) -> list[Events]:
        convert = self._clustered if self._clusterer else as_events
        return [convert(piece) for piece in pieces]

    def _clustered(self, hits: Hits) -> Events:
        assert self._clusterer
        photons = self._clusterer.push(hits)
        if self._hits < _HITS_TO_COUNT:
            self._hits, self._clusters = self._hits + len(hits), self._clusters + len(photons)
            if self._hits >= _HITS_TO_COUNT:
                self.thinner.photons_per_hit = self._clusters / self._hits
        return photons

    def _batch(self, photons: list[Events]) -> Batch:
        skipped = dict(self._skipped)
        self._skipped.clear()
        # As bytes, since NumPy copies records field by field.
        joined = np.concatenate([part.view(np.uint8) for part in (NO_EVENTS, *photons)])
        return Batch(joined.view(EVENT), skipped=skipped)


class ConditionedSource(SourceWrapper):
    """Losses and notes are passed on at once, ahead of any events that are still held."""

    is_conditioned = True

    def __init__(self, source: Source, conditioner: Conditioner) -> None:
        super().__init__(source)
        self._conditioner, self.focus = conditioner, conditioner.focus
        conditioner.thinner.thinned(as_hits(NO_EVENTS))

    def batches(self) -> Iterator[Batch]:
        for batch in self._source.batches():
            if batch.frame:
                yield batch
                continue
            if not len(batch.events) and self.progress is None:
                ready = self._conditioner.idle()
            else:
                hits = self._conditioner.thinner.thinned(as_hits(batch.events))
                ready = self._conditioner.push(hits)
            skipped = Counter(batch.skipped) + Counter(ready.skipped)
            yield Batch(ready.events, batch.lost, dict(skipped), batch.notes, ready.mark)
            if batch.mark is not None and self.progress is None:
                yield self._conditioner.mark(batch.mark)
        yield self._conditioner.finish()
