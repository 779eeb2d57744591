"""The most recent events, kept so that the search and the learning can look back."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags
from ..compiler.hints import prefetch
from ..compiler.jit import inlined, kernel
from ..events import EVENT, Events

DEPTH = 2**20
EVENTS_PER_PASS = 2**14
BYTES_PER_EVENT = 2 * EVENT.itemsize + 1
"""With its shift and its flag."""
_EVENTS_PER_CACHE_LINE = 4
# With fewer, the events after it could be one flash, which alone would look like steady light.
_EVENTS_TO_HEAR_A_SILENCE = 256
_SILENT_SHARE = 1 / 16
_GAPS_KEPT = 256

NO_SHIFTS = np.zeros((0, 2))
_NO_FLAGS = np.zeros(0, bool)


class Window(NamedTuple):
    events: Events
    shifts: NDArray[np.float64]
    """The mirror's shift at each event, shaped (n, 2). Empty if the mirror has never moved."""

    def places(self) -> NDArray[np.float64]:
        """A row of x and a row of y, less the mirror's shift."""
        places = np.array([self.events["x"], self.events["y"]], np.float64)
        return places - self.shifts.T if len(self.shifts) else places

    def only(self, is_kept: Flags) -> "Window":
        shifts = self.shifts[is_kept] if len(self.shifts) else self.shifts
        return Window(self.events.compress(is_kept), shifts)

    def since_silence(self) -> "Window":
        """What follows a near silence that fills most of the span, and so would spoil any rate."""
        times, first = self.events["t"], 0
        while len(times) >= _EVENTS_TO_HEAR_A_SILENCE:
            began, ended = int(times[first]), int(times[-1])
            quarter = (ended - began) // 4
            early, late = times.searchsorted([began + quarter, ended - quarter], "right").tolist()
            is_one_tick = late == len(times) or times[late] == ended
            if is_one_tick or late - early > _SILENT_SHARE * (len(times) - first):
                break
            first = late
        return Window(self.events[first:], self.shifts[first:]) if first else self


class Ring(NamedTuple):
    """The history for compiled code: events `oldest` to `stop` - 1, each at its number - `lap`."""

    events: Events
    shifts: NDArray[np.float64]
    is_aside: Flags
    oldest: int
    stop: int
    lap: int


class Storage(NamedTuple):
    """The memory of a history's rings. What is never used is never touched."""

    events: Events
    shifts: NDArray[np.float64]
    aside: Flags

    @classmethod
    def over(cls, memory: NDArray[np.uint8]) -> "Storage":
        end = EVENT.itemsize * (length := len(memory) // BYTES_PER_EVENT)
        shifts = memory[end : 2 * end].view(np.float64).reshape(length, 2)
        return cls(memory[:end].view(EVENT), shifts, memory[2 * end :].view(bool))

    @classmethod
    def zeros(cls, depth: int) -> "Storage":
        length = depth + EVENTS_PER_PASS
        return cls(np.zeros(length, EVENT), np.zeros((length, 2)), np.zeros(length, bool))


class Extent(NamedTuple):
    """What of its storage a history holds."""

    passed: int
    kept: int
    has_shifts: bool
    flagged_from: int | None
    gaps: tuple[tuple[int, int], ...]


class History:
    """A ring that the screen writes into directly.

    Events that are written but not yet `passed` overwrite only those older than `DEPTH`, so what
    can be looked back on does not depend on how the events were batched.
    """

    def __init__(self, depth: int = DEPTH, storage: Storage | None = None) -> None:
        self.count = 0
        self._depth = depth
        self.gaps = deque[tuple[int, int]](maxlen=_GAPS_KEPT)
        """From when and until when events are known to be missing."""
        self._oldest = 0
        self._storage = storage or Storage.zeros(depth)
        self._events = self._storage.events
        self._shifts = NO_SHIFTS
        self._aside, self._flagged_from = _NO_FLAGS, 0

    def __len__(self) -> int:
        return min(self.count - self._oldest, self._depth)

    @property
    def rings(self) -> tuple[Events, NDArray[np.float64], Flags]:
        """The events, shifts and flags. The last two are empty until they are first used."""
        return self._events, self._shifts, self._aside

    @property
    def extent(self) -> Extent:
        flagged_from = None if self._aside is _NO_FLAGS else self._flagged_from
        return Extent(
            self.count, len(self), bool(len(self._shifts)), flagged_from, tuple(self.gaps)
        )

    def look_at(self, storage: Storage, extent: Extent) -> None:
        """Show what another history held. Only the flags are copied, since only they change."""
        self.count, self._depth, self._events = extent.passed, extent.kept, storage.events
        self._shifts = storage.shifts if extent.has_shifts else NO_SHIFTS
        self._storage = storage._replace(aside=self._storage.aside)
        if len(self._storage.aside) != len(storage.aside):
            self._storage = storage._replace(aside=np.zeros_like(storage.aside))
        self._aside, self.gaps = _NO_FLAGS, deque(extent.gaps)
        if extent.flagged_from is not None:
            self._aside, self._flagged_from = self._storage.aside, extent.flagged_from
            copy_span(storage.aside, self._aside, self.count - len(self), self.count)

    def space(self) -> Events:
        start = self.count % len(self._events)
        return self._events[start : start + EVENTS_PER_PASS]

    def space_for_shifts(self, count: int) -> NDArray[np.float64]:
        if not len(self._shifts):
            self._shifts = self._storage.shifts
        start = self.count % len(self._events)
        return self._shifts[start : start + count]

    def space_for_flags(self, count: int) -> Flags:
        """For the loop to say which events it sets aside. Empty until any have been."""
        if self._aside is _NO_FLAGS:
            return _NO_FLAGS
        start = self.count % len(self._events)
        self._aside[start : start + count] = False
        return self._aside[start : start + count]

    def keep_flags(self) -> None:
        self._aside = self._storage.aside

    def set_aside(self, is_foreign: Flags) -> None:
        """Say so of each of the last events. `last` will no longer look back beyond those."""
        self.keep_flags()
        self._flagged_from = self.count - len(is_foreign)
        is_foreign = is_foreign[max(len(is_foreign) - len(self), 0) :]
        first, second = _parts(len(self._aside), self.count - len(is_foreign), self.count)
        self._aside[first], self._aside[second] = np.split(is_foreign, [first.stop - first.start])

    def set_aside_lately(self, count: int) -> Flags:
        """A copy of the flags of `whole(count)`."""
        count = min(count, len(self))
        flags = _unwrapped(self._aside, self.count - count, self.count)
        return flags.copy() if len(flags) else np.zeros(count, bool)

    def passed(self, count: int) -> None:
        self.count += count

    def forget(self) -> None:
        self._oldest = self.count
        self.gaps.clear()

    def whole(self, count: int, skip: int = 0) -> Window:
        """Up to `count` events that end `skip` before the newest. It may be a view."""
        stop = self.count - min(skip, len(self))
        start = max(stop - count, self.count - len(self))
        return Window(_unwrapped(self._events, start, stop), _unwrapped(self._shifts, start, stop))

    def last(self, count: int, skip: int = 0) -> Window:
        """The same, less those that were set aside."""
        if self._aside is _NO_FLAGS:
            return self.whole(count, skip)
        stop = self.count - min(skip, len(self))
        window = self.whole(max(min(count, stop - self._flagged_from), 0), skip)
        is_aside = _unwrapped(self._aside, stop - len(window.events), stop)
        return window.only(~is_aside) if is_aside.any() else window

    def ring(self) -> Ring:
        """What `last` can look back on, with no copy."""
        stop = self.count
        oldest, lap = max(stop - len(self), self._flagged_from), stop - stop % len(self._events)
        return Ring(self._events, self._shifts, self._aside, oldest, stop, lap)

    def count_since(self, t: int) -> int:
        """How many of the events kept are later than `t`."""
        return _count_since(self._events, self.count, len(self), max(t, -(2**63)))


@kernel
def _count_since(ring: Events, count: int, kept: int, t: int) -> int:
    low, high = count - kept, count
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if ring[middle % len(ring)].t > t else (middle + 1, high)
    return count - low


@inlined
def first_after(ring: Ring, t: int) -> int:
    return ring.stop - _count_since(ring.events, ring.stop, ring.stop - ring.oldest, t)


@inlined
def place_at(ring: Ring, at: int) -> tuple[float, float, bool]:
    """An event's x and y less the mirror's shift, and whether it was set aside."""
    event, is_aside = ring.events[at], len(ring.is_aside) > 0 and ring.is_aside[at]
    x, y = (ring.shifts[at, 0], ring.shifts[at, 1]) if len(ring.shifts) else (0.0, 0.0)
    return event.x - x, event.y - y, is_aside


@inlined
def fetch_next_pass(events: Events, first: int, count: int) -> None:
    """The ring is larger than the cache. Fetch where the screen will write, while there is time."""
    for index in range(first, first + count, _EVENTS_PER_CACHE_LINE):
        prefetch(events, index + EVENTS_PER_PASS)


def _parts(length: int, start: int, stop: int) -> tuple[slice, slice]:
    """Where these numbers lie in a ring: up to its end, and from its beginning."""
    last = (first := start % length) + stop - start
    return slice(first, min(last, length)), slice(0, max(last - length, 0))


def copy_span(source: np.ndarray, ring: np.ndarray, start: int, stop: int) -> None:
    for part in _parts(len(ring), start, stop):
        # As bytes, since NumPy copies records field by field.
        ring[part].view(np.uint8)[:] = source[part].view(np.uint8)


def _unwrapped(ring: np.ndarray, start: int, stop: int) -> np.ndarray:
    if not len(ring):
        return ring
    first = start % len(ring)
    last = first + stop - start
    if last <= len(ring):
        return ring[first:last]
    whole = ring.view(np.uint8).reshape(len(ring), -1)
    joined = np.concatenate([whole[first:], whole[: last - len(ring)]])
    return joined.view(ring.dtype).reshape(-1, *ring.shape[1:])
