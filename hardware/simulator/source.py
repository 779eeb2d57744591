"""The simulated array as a source, whose events come when the host's clock says they are due."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ...core.events import EVENT, MAX_TIME, SECOND
from ..source import NO_EVENTS, Batch
from .array import SimulatedArray

_TICK = 0.001
_LONGEST_WAIT = 0.05


class SimulatedSource:
    """The simulated array at `speed` times real time, or flat out if that is infinite."""

    def __init__(self, array: SimulatedArray, speed: float = 1.0, until: int | None = None) -> None:
        self.array, self._speed, self._until = array, speed, until
        self.truth: tuple[int, float, float] | None = None
        self.has_frames = array.camera is not None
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
        if camera := array.camera:
            while self._until is None or array.now + camera.period <= self._until:
                if math.isfinite(self._speed):
                    yield from self._wait_until(array.now + camera.period)
                frame = camera.frame_of(array.advance(array.now + camera.period), array.now)
                self.truth = array.truth()
                yield Batch(NO_EVENTS, frame=frame)
            return
        lengths = array.simulation.batch
        # A generator of its own, so that the events are the same however they are handed over.
        rng = np.random.default_rng([array.simulation.seed, 1])
        while self._until is None or array.now < self._until:
            length = (
                rng.uniform(np.min(lengths), np.max(lengths)) * SECOND if lengths else array.block
            )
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
