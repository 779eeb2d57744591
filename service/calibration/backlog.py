"""Events that wait for calibration, thinned and bounded.

A fit uses a few thousand photons, but takes seconds, and a detector does not wait for it.
"""

import math
import threading
from collections import deque

import numpy as np

from ...core.events import EVENT, SECOND, Events

_MOST_A_SECOND = 200_000
_MOST_WAITING = 2**20
# An array costs as much memory as this many events do.
_OVERHEAD = 8
_RATE_MEASURED_OVER = SECOND // 10


class Backlog:
    """One thread adds, and another takes. When it is full the oldest events go."""

    def __init__(self) -> None:
        self.stride = 1
        """One event in this many is kept."""
        self._parts: deque[Events] = deque()
        self._lock = threading.Lock()
        self._waiting = self._skip = self._counted = 0
        self._counted_since: int | None = None

    def add(self, events: Events) -> None:
        if not len(events):
            return
        self._measure(events)
        kept = events[self._skip :: self.stride][-(_MOST_WAITING - _OVERHEAD) :].copy()
        self._skip = (self._skip - len(events)) % self.stride
        with self._lock:
            self._parts.append(kept)
            self._waiting += len(kept) + _OVERHEAD
            while self._waiting > _MOST_WAITING:
                self._waiting -= len(self._parts.popleft()) + _OVERHEAD

    def take(self) -> Events:
        with self._lock:
            parts, self._parts, self._waiting = self._parts, deque(), 0
        return np.concatenate([np.empty(0, EVENT), *parts])

    def _measure(self, events: Events) -> None:
        """On the detector's clock, since events reach a busy host in bursts."""
        newest = int(events["t"][-1])
        if self._counted_since is None or newest < self._counted_since:
            self._counted_since, self._counted = int(events["t"][0]), 0
        self._counted += len(events)
        if (span := newest - self._counted_since) < _RATE_MEASURED_OVER:
            return
        wanted = self._counted * SECOND / span / _MOST_A_SECOND
        # The fit takes the light for steady, so the stride changes only when it is far off.
        if not self.stride / 4 < max(wanted, 1) < 2 * self.stride:
            self.stride = math.ceil(wanted)
        self._counted_since, self._counted = newest, 0
