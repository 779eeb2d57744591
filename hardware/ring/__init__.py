"""A lock-free queue of fixed-size records, from one producer to one consumer, in shared memory.

Two counters only ever grow: the records written, which the producer owns, and the records read,
which the consumer owns. Each side publishes its counter with a release store once it is done with
the records, and reads the other's with an acquire load before it touches any.
"""

import mmap
import os
import struct
import zlib
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...core.compiler.jit import kernel
from ...core.errors import PhotonlockError
from ..rawbytes import Bytes, move_bytes
from .atomics import load_acquire, store_release
from .shared import SharedBlock

Counters = NDArray[np.int64]

# Two cache lines, since processors fetch them in pairs.
_PADDING = 128
_WRITTEN = _PADDING // 8
_READ = 2 * _PADDING // 8
_HEADER_BYTES = 3 * _PADDING
_LABEL = struct.Struct("<4sI")
_BYTE = np.dtype(np.uint8)


@kernel
def _push(counters: Counters, slots: Bytes, records: Bytes, width: int) -> int:
    capacity = slots.size // width
    written = counters[_WRITTEN]
    free = capacity - (written - load_acquire(counters, _READ))
    count = min(records.size // width, free)
    start = written % capacity
    before_wrap = min(count, capacity - start)
    move_bytes(slots, start * width, records, 0, before_wrap * width)
    move_bytes(slots, 0, records, before_wrap * width, (count - before_wrap) * width)
    store_release(counters, _WRITTEN, written + count)
    return count


@kernel
def _waiting(counters: Counters) -> tuple[int, int]:
    """The number of records read so far, and of those that wait."""
    read = load_acquire(counters, _READ)
    return read, load_acquire(counters, _WRITTEN) - read


@kernel
def _release(counters: Counters, count: int) -> bool:
    read = counters[_READ]
    if not 0 <= count <= load_acquire(counters, _WRITTEN) - read:
        return False
    store_release(counters, _READ, read + count)
    return True


def _label(dtype: np.dtype[Any]) -> bytes:
    return _LABEL.pack(b"RING", zlib.crc32(repr(dtype.descr).encode()))


class Ring:
    """Made by `create` or `attach`. One side may `push`; the other may `peek` and `release`."""

    def __init__(self, memory: Bytes, dtype: np.dtype[Any], block: SharedBlock | None) -> None:
        self.name = block.name if block else ""
        """What another process passes to `attach`, for as long as the creator's ring is open."""
        self._block, self._is_open = block, True
        self._counters = memory[:_HEADER_BYTES].view(np.int64)
        self._slots = memory[_HEADER_BYTES:]
        self._records = self._slots.view(dtype)
        self.dtype = dtype
        self.capacity = len(self._records)
        # Map every page and load the kernels now, so that the first records meet no delay.
        memory[:: mmap.PAGESIZE].max()
        scratch = np.zeros_like(self._counters)
        _push(scratch, self._slots, self._slots[:0], dtype.itemsize)
        _waiting(scratch)
        _release(scratch, 0)

    @classmethod
    def create(cls, dtype: DTypeLike, capacity: int, shared: bool = True) -> Self:
        """An empty ring for `capacity` records. One between two threads need not be `shared`."""
        record = np.dtype(dtype)
        if record.hasobject or record.shape or not record.itemsize:
            raise PhotonlockError(f"a ring holds plain records of a fixed size, not {record}")
        if capacity < 1:
            raise PhotonlockError(f"a ring holds at least one record, not {capacity}")
        size = _HEADER_BYTES + capacity * record.itemsize
        if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE:
            raise PhotonlockError(f"a ring of {capacity:,} records is larger than the memory")
        block = SharedBlock.create(size, reserve=True) if shared else None
        try:
            memory = block.bytes if block else np.frombuffer(mmap.mmap(-1, size), np.uint8)
        except OSError as error:
            raise PhotonlockError(
                f"cannot make a ring of {capacity:,} records: {error.strerror}"
            ) from None
        memory[: _LABEL.size] = np.frombuffer(_label(record), np.uint8)
        return cls(memory, record, block)

    @classmethod
    def attach(cls, name: str, dtype: DTypeLike) -> Self:
        """The ring that has this `name`."""
        record = np.dtype(dtype)
        try:
            block = SharedBlock.attach(name)
        except PhotonlockError as error:
            raise PhotonlockError(f"that is not a ring: {error}") from None
        if block.bytes[: _LABEL.size].tobytes() != _label(record):
            raise PhotonlockError(f"{name!r} is not a ring of {record}")
        return cls(block.bytes, record, block)

    def push(self, records: NDArray[Any]) -> int:
        """Copy in as many of `records` as fit, and return how many. It never waits."""
        self._require_open()
        dtype = self.dtype
        if (records.dtype is not dtype and records.dtype != dtype) or records.ndim != 1:
            raise PhotonlockError(
                f"this ring takes a vector of {dtype}, not {records.shape} of {records.dtype}"
            )
        raw = np.ascontiguousarray(records).view(_BYTE)
        return _push(self._counters, self._slots, raw, dtype.itemsize)

    def peek(self, limit: int) -> NDArray[Any]:
        """A view of up to `limit` of the oldest records, valid until they are released.

        It stops at the end of the memory, so more may be waiting.
        """
        self._require_open()
        read, waiting = _waiting(self._counters)
        start = read % self.capacity
        return self._records[start : start + max(0, min(limit, waiting))]

    def release(self, count: int) -> None:
        """Give the `count` oldest records' slots back to the producer."""
        self._require_open()
        if not _release(self._counters, count):
            raise PhotonlockError(f"cannot release {count} records from a ring of {len(self)}")

    def __len__(self) -> int:
        self._require_open()
        # A third party may see both counters move between its two loads.
        return min(_waiting(self._counters)[1], self.capacity)

    def close(self) -> None:
        """Let go of the memory. It is unmapped once no view from `peek` is left."""
        if self._is_open:
            self._is_open = False
            if self._block:
                self._block.close()
            del self._counters, self._slots, self._records

    def _require_open(self) -> None:
        if not self._is_open:
            raise PhotonlockError("the ring is closed")
