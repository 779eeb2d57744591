"""A recording, released when the host's clock says that its events are due."""

import time
from collections.abc import Iterator

import numpy as np

from ...core.events import SECOND
from ..source import Batch, Source, SourceWrapper

_TICK = 0.001
_LONGEST_WAIT = 0.05
_LOOK_AHEAD = 4


class Replay(SourceWrapper):
    """A recording played at `speed` times the pace of its own clock."""

    def __init__(self, recording: Source, speed: float) -> None:
        super().__init__(recording)
        self._speed = speed
        self._anchor: tuple[float, int] | None = None

    def batches(self) -> Iterator[Batch]:
        for batch in self._source.batches():
            yield Batch(batch.events[:0], batch.lost, batch.skipped, batch.notes)
            if batch.frame:
                for count in self._pace(np.array([batch.frame.t])):
                    yield Batch(batch.events, frame=batch.frame if count else None)
            times, done = batch.events["t"].copy(), 0
            # An event is due with the earliest of the next few, so a wild stamp stalls nothing.
            # The last has none after it, so a jump there goes with the event before.
            if len(times) > 1 and times[-1] - times[-2] > times[-2] - times[0]:
                times[-1] = times[-2]
            for _ in range(_LOOK_AHEAD):
                times[:-1] = np.minimum(times[:-1], times[1:])
            restarts = np.flatnonzero(np.diff(times) < -SECOND) + 1
            for stretch in np.split(times, restarts):
                for count in self._pace(np.maximum.accumulate(stretch)):
                    yield Batch(batch.events[done : done + count])
                    done += count

    def _pace(self, times: np.ndarray) -> Iterator[int]:
        """Yield how many more of the sorted `times` have come due, until all have."""
        if len(times) and (self._anchor is None or times[0] < self._anchor[1] - SECOND):
            self._anchor = time.monotonic(), int(times[0])
        while len(times) and self._anchor is not None:
            host, detector = self._anchor
            ahead = (int(times[0]) - detector) / SECOND / self._speed - (time.monotonic() - host)
            if ahead > 0:
                time.sleep(min(max(ahead, _TICK), _LONGEST_WAIT))
            now = detector + int((time.monotonic() - host) * self._speed * SECOND)
            count = int(np.searchsorted(times, min(now, int(times[-1])), side="right"))
            if count:
                newest = int(times[count - 1])
                self._anchor = host + (newest - detector) / SECOND / self._speed, newest
            times = times[count:]
            yield count
