"""Batches of events from a stream of packets that is cut anywhere."""

from collections.abc import Callable, Iterator

import numpy as np

from ...core.compiler.jit import bound
from ...core.compiler.linking import Linked, linked
from ...core.events import EVENT, Events
from ..rawbytes import Bytes
from ..source import Batch
from .frames import FrameAssembler
from .numbering import FRESH, start_numbering
from .packets import COMMAND_TAG, FRAME_TAG, OTHER_HEADER
from .scanner import AT_OTHER, CURSOR, NEEDS_BYTES, NO_MARK, OTHER, REJECTED, scan

BATCH_EVENTS = 65_536

PacketHandler = Callable[[bytes, bytes], None]
# What `scan` returns.
Run = tuple[int, int, int, int, int, int, int]


class StreamDecoder:
    """Read into `space()`, then take every batch from `decode(size)`; at the end, `finish()`.

    The batches view the buffer that was read into. `on_packet(tag, body)` is called for each
    packet other than events, frames and marks, after the batches before it have been taken.
    A command's body is all that follows its tag.
    """

    def __init__(self, on_packet: PacketHandler | None = None) -> None:
        self._on_packet = on_packet
        self._buffer = np.full(BATCH_EVENTS * EVENT.itemsize, 0, np.uint8)
        self._events = self._buffer.view(EVENT)
        self._filled = 0
        self._cursors = np.zeros(1, CURSOR)
        self._cursor = self._cursors[0]
        self._at = self._cursors["at"].data  # a memoryview is much quicker than a record's field
        self._numbering, self._history = start_numbering()
        self._other, self._assembler = bytearray(), FrameAssembler()
        self.rejects = np.zeros(1, REJECTED)
        state = self._cursors, self._numbering, self._history, self.rejects
        self._leading = self._buffer, *state, on_packet is not None
        self._next_run = bound(scan, *self._leading)
        self.was_cut = False
        """Whether the last stream to finish ended inside a packet."""
        # Load the kernel now, so that the first packet meets no delay.
        list(self.decode(0))

    @property
    def rejected(self) -> tuple[bytes, int]:
        """How the newest bytes that were no packet began, and their number if a datagram."""
        return self.rejects[0]["opening"].tobytes(), int(self.rejects[0]["size"])

    def linked_scan(self) -> tuple[Linked, Bytes, Events]:
        """For compiled code to scan the first run, with the buffer as bytes and as events."""
        return linked(scan, self._leading, (0, False)), self._buffer, self._events

    def space(self) -> Bytes:
        """Where the next bytes go. Asking for it ends the life of the last batch."""
        at = self._at[0]
        left = self._filled - at
        if left:
            self._buffer[:left] = self._buffer[at : self._filled]
        self._at[0], self._filled = 0, left
        return self._buffer[left:] if left else self._buffer

    def decode(self, size: int, first: Run | None = None) -> Iterator[Batch]:
        """The batches completed by `size` more bytes, just written to `space()`.

        `first` is from `linked_scan`, if that has been run on them.
        """
        if not 0 <= size <= self._buffer.size - self._filled:
            raise ValueError(f"{size} bytes do not fit the decoder's space")
        self._filled += size
        return self._scan(False, first)

    def finish(self) -> Iterator[Batch]:
        """Account for a packet cut by the end of the stream. Another stream may follow."""
        cursor = self._cursor
        unfinished = cursor["remaining"] or cursor["at"] < self._filled
        self.was_cut = bool(unfinished and not cursor["in_garbage"])
        yield from self._scan(ended=True)
        remaining, inside = int(cursor["remaining"]), cursor["inside"]
        if remaining:
            lost = remaining // EVENT.itemsize if inside == FRESH else 0
            malformed = inside >= OTHER
        else:
            lost, malformed = 0, cursor["at"] < self._filled and not cursor["in_garbage"]
        self._cursors.fill(0)
        self._filled = 0
        self._other.clear()
        self.interrupt()
        if unfinished_frames := self._assembler.finish():
            yield unfinished_frames
        if lost or malformed:
            yield Batch(self._events[:0], lost, {"malformed": 1} if malformed else {})

    def interrupt(self) -> None:
        """Note a break, after which index 0 is a restart even if its packet was heard before."""
        self._numbering["interrupted"] = True

    def _scan(self, ended: bool, first: Run | None = None) -> Iterator[Batch]:
        while True:
            run, first = first or self._next_run(self._filled, ended), None
            reason, start, stop, lost, duplicates, malformed, mark = run
            skipped = {"duplicate": duplicates} if duplicates else {}
            if malformed:
                skipped["malformed"] = malformed
            if mark != NO_MARK:
                yield Batch(self._events[start:stop], lost, skipped, mark=mark)
            elif start < stop or lost or skipped:
                yield Batch(self._events[start:stop], lost, skipped)
            if reason == NEEDS_BYTES or (reason == AT_OTHER and not self._collect()):
                return
            if reason == AT_OTHER and (batch := self._hand_over()):
                yield batch

    def _collect(self) -> bool:
        """Gather the packet at the cursor. True if it is now whole."""
        cursor = self._cursor
        at = int(cursor["at"])
        size = min(int(cursor["remaining"]), self._filled - at)
        self._other += self._buffer[at : at + size].data
        cursor["at"] += size
        cursor["remaining"] -= size
        return not cursor["remaining"]

    def _hand_over(self) -> Batch | None:
        tag = bytes(self._other[: len(COMMAND_TAG)])
        del self._other[: len(tag) if tag == COMMAND_TAG else OTHER_HEADER.size]
        body, self._other = bytes(self._other), bytearray()
        if tag == FRAME_TAG:
            return self._assembler.add(body)
        if self._on_packet:
            self._on_packet(tag, body)
        return None
