"""One live source for several beams, each of which has a region of its detector."""

import queue
import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arrays import Flags
from ..core.events import Events
from .source import NO_EVENTS, Batch, Frame, Source, SourceWrapper

Corners = tuple[int, int, int, int]

_LONGEST_WAIT = 0.1


class SharedSource:
    """A thread reads it, and gives each part its own events, or every frame whole.

    What was lost counts against every part. What was skipped, or lies in no region, counts once.
    """

    def __init__(self, source: Source, regions: list[Corners]) -> None:
        self._source, self._regions = source, regions
        self.parts = [Part(source, self) for _ in regions]
        self._thread = threading.Thread(target=self._run, name="sharing", daemon=True)
        self._starting, self._is_closed = threading.Lock(), False

    def start(self) -> None:
        if self._starting.acquire(blocking=False):
            self._thread.start()

    def close(self) -> None:
        was_closed, self._is_closed = self._is_closed, True
        if not was_closed:
            if self._thread.is_alive():
                self._thread.join(10 * _LONGEST_WAIT)
            self._source.close()

    def _run(self) -> None:
        ending = None
        try:
            for batch in self._source.batches():
                if self._is_closed:
                    break
                self._share(batch)
        except BaseException as error:
            ending = error
        for part in self.parts:
            part.waiting.put(ending)

    def _share(self, batch: Batch) -> None:
        events, frame = (
            batch.events,
            batch.frame and Frame(batch.frame.t, batch.frame.pixels.copy()),
        )
        inside = [_within(region, events) for region in self._regions]
        inside[0] |= ~np.any(inside, axis=0)
        for number, (part, is_its) in enumerate(zip(self.parts, inside, strict=True)):
            own, skipped = events.compress(is_its), {} if number else batch.skipped
            part.waiting.put(replace(batch, events=own, frame=frame, skipped=skipped))


class Part(SourceWrapper):
    focus = None
    """One beam must not have the source thin out another's light."""

    def __init__(self, source: Source, shared: SharedSource) -> None:
        super().__init__(source)
        self._shared, self.waiting = shared, queue.SimpleQueue[Batch | BaseException | None]()

    def batches(self) -> Iterator[Batch]:
        self._shared.start()
        while True:
            try:
                item = self.waiting.get(timeout=_LONGEST_WAIT)
            except queue.Empty:
                item = Batch(NO_EVENTS)
            if isinstance(item, BaseException):
                raise item
            if item is None:
                return
            yield item

    def close(self) -> None:
        self._shared.close()


def _within(region: Corners, events: Events) -> Flags:
    (left, top, right, bottom), x, y = region, events["x"], events["y"]
    return (x >= left - 0.5) & (x < right + 0.5) & (y >= top - 0.5) & (y < bottom + 0.5)
