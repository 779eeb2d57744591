"""Sources that release events when the host's clock says they are due."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ..core.events import EVENT, MAX_TIME, SECOND
from .simulator import SimulatedArray
from .source import Batch, Source, SourceWrapper

_TICK = 0.001
_LONGEST_WAIT = 0.05
_LOOK_AHEAD = 4


class SimulatedSource:
    """The simulated array at `speed` times real time, or flat out if that is infinite."""

    def __init__(self, array: SimulatedArray, speed: float = 1.0, until: int | None = None) -> None:
        self.array, self._speed, self._until = array, speed, until
        self.truth: tuple[int, float, float] | None = None
        self._began: float | None = None

    @property
    def size(self) -> tuple[int, int]:
        return self.array.size

    @property
    def progress(self) -> float | None:
        return self.array.now / self._until if self._until else None

    def now(self) -> int:
        """The array's clock at this instant, in nanoseconds. Any thread may ask."""
        if self._began is None or not math.isfinite(self._speed):
            return self.array.now
        return int((time.monotonic() - self._began) * self._speed * SECOND)

    def batches(self) -> Iterator[Batch]:
        array = self.array
        self._began = time.monotonic() - array.now / SECOND / self._speed
        lengths = array.simulation.batch
        # A generator of its own, so that the events are the same however they are handed over.
        rng = np.random.default_rng([array.simulation.seed, 1])
        while self._until is None or array.now < self._until:
            length = rng.uniform(*np.resize(lengths, 2)) * SECOND if lengths else array.block
            until = min(array.now + round(length), self._until or MAX_TIME)
            if lengths:
                yield from self._wait_until(until)
            elif math.isfinite(self._speed):
                until = self._wait_a_tick(until)
            events = array.advance(until)
            self.truth = array.truth()
            yield Batch(events)

    def _wait_until(self, until: int) -> Iterator[Batch]:
        while (left := (until - self.now()) / SECOND / self._speed) > 0:
            time.sleep(min(left, _LONGEST_WAIT))
            if left > _LONGEST_WAIT:
                yield Batch(np.empty(0, EVENT))

    def _wait_a_tick(self, until: int) -> int:
        if (now := self.now()) < until:
            # Readers take the newest event's time for the present, so wake just after one.
            wake = self.array.last_due(now, now + int(_TICK * self._speed * SECOND) + 1)
            time.sleep((wake - now) / SECOND / self._speed)
        return min(until, max(self.now(), self.array.now))

    def close(self) -> None:
        """There is nothing to release."""


class Replay(SourceWrapper):
    """A recording played at `speed` times the pace of its own clock."""

    def __init__(self, recording: Source, speed: float) -> None:
        super().__init__(recording)
        self._speed = speed
        self._anchor: tuple[float, int] | None = None

    def batches(self) -> Iterator[Batch]:
        for batch in self._source.batches():
            yield Batch(batch.events[:0], batch.lost, batch.skipped, batch.notes)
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
