"""The thread that moves events from the source into the ring."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.events import EVENT, Events
from ...hardware.ring import Ring
from ...hardware.source import Batch, Frame, Source

_WAIT_FOR_ROOM = 0.001
FEW_EVENTS = 256


class Arrival(NamedTuple):
    """What the tracker needs to know about a stretch of the ring."""

    events: int
    time: float
    missing: int
    """Events lost or dropped just before these."""
    notes: Sequence[tuple[bytes, bytes]]
    mark: int | None = None
    """No event from before this time follows these."""
    frame: Frame | None = None
    """It waits here and not in the ring, and counts as the one event."""
    age: float = 0.0
    """How long it had been on this host by `time`."""

    @property
    def is_plain(self) -> bool:
        """Whether it can be taken together with the one before."""
        return not (self.missing or self.notes or self.frame)


class Intake(threading.Thread):
    """A live source cannot wait, so a full ring drops its events. A recording waits instead."""

    def __init__(
        self,
        source: Source,
        capacity: int,
        wake: Callable[[], None],
        offer: Callable[[Events, int | None], bool],
        age: Callable[[], float],
    ) -> None:
        """`offer` may take a few events and their mark on the spot, if the ring is empty.

        `age` gives the seconds since the newest batch reached this host.
        """
        super().__init__(name="intake", daemon=True)
        self.ring = Ring.create(EVENT, capacity, shared=False)
        self.arrivals: deque[Arrival] = deque()
        self.queued = 0
        """How many arrivals there have been. Each is counted after it is added."""
        self.received = 0
        self.lost = 0
        self.dropped: Counter[str] = Counter(ring_full=0, malformed=0)
        self.ended = False
        self.error: BaseException | None = None
        self.stopping = False
        self._source, self._wake, self._offer, self._age = source, wake, offer, age
        self.can_wait = source.progress is not None
        self._frame_bytes_in = self._frame_bytes_out = 0
        self._missing = 0
        self._notes: Sequence[tuple[bytes, bytes]] = ()

    @property
    def has_gap(self) -> bool:
        """Whether the tracker must be told of something before the next events."""
        return bool(self._missing or self._notes)

    def run(self) -> None:
        try:
            for batch in self._source.batches():
                if self.stopping:
                    break
                self._admit(batch)
        except BaseException as error:
            self.error = error
        self.ended = True
        self._wake()

    def _admit(self, batch: Batch) -> None:
        events = batch.events
        self.received += len(events)
        if batch.lost or batch.skipped:
            self.received += sum(batch.skipped.values())
            self.dropped.update(batch.skipped)
            self.lost += batch.lost
            self._missing += batch.lost
        if batch.notes:
            self._notes = [*self._notes, *batch.notes]
        if batch.frame:
            self._queue(batch.frame)
        is_few = 0 < len(events) <= FEW_EVENTS
        if is_few and self._is_plain(events) and self._offer(events, batch.mark):
            return
        if len(events):
            events = self._push(events)
        while len(events) and self.can_wait and not self.stopping:
            time.sleep(_WAIT_FOR_ROOM)
            events = self._push(events)
        if len(events):
            self.dropped["ring_full"] += len(events)
            self._missing += len(events)
        # Events that went missing before a mark must not be taken for darkness.
        if batch.mark is not None and not (self._missing or self.can_wait):
            self._announce(Arrival(0, time.monotonic(), 0, (), batch.mark))

    def _announce(self, arrival: Arrival) -> None:
        self.arrivals.append(arrival)
        self.queued += 1
        self._wake()

    def release(self, arrival: Arrival) -> None:
        """Give its room back."""
        if arrival.frame:
            self._frame_bytes_out += arrival.frame.pixels.nbytes
        else:
            self.ring.release(arrival.events)

    def _queue(self, frame: Frame) -> None:
        """Frames may take as much memory as the ring does."""
        self.received += 1
        while self._frame_bytes_in - self._frame_bytes_out > self.ring.capacity * EVENT.itemsize:
            if self.stopping or not self.can_wait:
                self.dropped["ring_full"] += 1
                self._missing += 1
                return
            time.sleep(_WAIT_FOR_ROOM)
        self._frame_bytes_in += frame.pixels.nbytes
        frame = frame._replace(pixels=frame.pixels.copy())
        arrived, age = time.monotonic(), self._age()
        self._announce(Arrival(1, arrived, self._missing, self._notes, None, frame, age))
        self._missing, self._notes = 0, ()

    def _is_plain(self, events: Events) -> bool:
        """The ring carries gaps and notes, and checks what a plug-in yields."""
        is_standard = events.dtype == EVENT and events.ndim == 1 and events.flags.carray
        return is_standard and not (self.has_gap or self.can_wait)

    def _push(self, events: Events) -> Events:
        """Returns the events that did not fit."""
        arrived, age = time.monotonic(), self._age()
        count = self.ring.push(events)
        if count:
            self._announce(Arrival(count, arrived, self._missing, self._notes, age=age))
            self._missing, self._notes = 0, ()
        return events[count:]
