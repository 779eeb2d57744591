"""Emptying a UDP socket: on Linux in compiled code, many datagrams to a system call."""

import contextlib
import ctypes
import socket
import sys
import time
from typing import Any

import numpy as np
from numba import types

from ...core.compiler.jit import bound, inlined, kernel
from ...core.compiler.linking import Linked, linked
from ..rawbytes import Bytes, read_uint32
from ..wire.scanner import EVENTS_TAG, FRAME_TAG, MARK_TAG, packet_size, reject
from .allow_list import Senders

# No datagram is larger, so none is ever truncated.
_ROOM = 65_536
_PER_CALL = 12
# A flood of datagrams that fill no space must not keep the reader from its other work.
_MAX_CALLS = 512
_ADDRESS_BYTES = 32
# Linux's SO_TIMESTAMPNS, and the size of the message that it adds to each datagram.
_TIME_STAMPS, _CONTROL_BYTES = 35, 32
_IPV4 = int(socket.AF_INET)

# struct mmsghdr, followed in a second array by the struct iovec, address and control message.
_HEADER = np.dtype(
    {
        "names": [
            "name",
            "name_length",
            "vectors",
            "vector_count",
            "control",
            "controls",
            "received",
        ],
        "formats": ["u8", "u4", "u8", "u8", "u8", "u8", "u4"],
        "offsets": [0, 8, 16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
_SLOT = np.dtype(
    [("base", "u8"), ("length", "u8"), ("address", "u1", _ADDRESS_BYTES), ("control", "i8", 4)]
)

_recvmmsg: Any = types.ExternalFunction(
    "recvmmsg", types.intc(types.intc, types.voidptr, types.uintc, types.intc, types.uintp)
)
_memmove: Any = types.ExternalFunction(
    "memmove", types.uintp(types.uintp, types.uintp, types.uintp)
)


def datagram_reader(senders: Senders, rejects: Any) -> "DatagramReader | PortableReader":
    has_recvmmsg = sys.platform == "linux" and hasattr(ctypes.CDLL(None), "recvmmsg")
    return (DatagramReader if has_recvmmsg else PortableReader)(senders, rejects)


class PortableReader:
    """Like `DatagramReader`, a datagram at a time."""

    def __init__(self, senders: Senders, rejects: Any) -> None:
        self._senders, self._rejects = senders, rejects
        _judge_one(rejects.copy(), np.zeros(1, np.uint8), 0, 1)

    def drain(self, link: socket.socket, space: Bytes) -> tuple[int, int, int]:
        filled = malformed = forbidden = 0
        for _ in range(_MAX_CALLS):
            if space.size - filled < _ROOM:
                break
            try:
                size, sender = link.recvfrom_into(space[filled:].data, _ROOM)
            except OSError:
                break
            if not self._senders.allows(sender[0]):
                forbidden += 1
            elif (kept := _judge_one(self._rejects, space, filled, size)) < 0:
                malformed += 1
            else:
                filled += kept
        return filled, malformed, forbidden


class DatagramReader:
    def __init__(self, senders: Senders, rejects: Any) -> None:
        self._slots = np.zeros(_PER_CALL, _SLOT)
        self._slots["length"] = _ROOM
        self._headers = np.zeros(_PER_CALL, _HEADER)
        self._headers["vectors"] = self._slots.ctypes.data + _SLOT.itemsize * np.arange(_PER_CALL)
        self._headers["name"] = self._headers["vectors"] + 16
        self._headers["vector_count"] = 1
        self._headers["control"] = self._headers["name"] + _ADDRESS_BYTES
        self._stamp = np.zeros(1, np.int64)
        self._leading = self._headers, self._slots, self._stamp, senders.table(), rejects
        self._drain = bound(_drain, *self._leading)
        self._drain(-1, np.zeros(0, np.uint8))

    def linked_drain(self) -> Linked:
        return linked(_drain, self._leading, (0, np.zeros(0, np.uint8)))

    @staticmethod
    def ask_for_stamps(link: socket.socket) -> None:
        with contextlib.suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, _TIME_STAMPS, 1)

    def age(self) -> float:
        """The seconds since the first datagram of the last drain reached the host, or else 0."""
        stamp = self._stamp.item()
        return max(time.time_ns() - stamp, 0) * 1e-9 if stamp else 0.0

    def drain(self, link: socket.socket, space: Bytes) -> tuple[int, int, int]:
        """Lay the events, frames and marks on a non-blocking socket end to end in `space`.

        Returns their size in bytes, the number of datagrams that were not exactly one packet, and
        the number from senders that are not allowed.
        """
        return self._drain(link.fileno(), space)


@kernel
def _drain(
    headers: Any, slots: Any, stamp: Any, allowed: Any, rejects: Any, fd: int, space: Bytes
) -> tuple[int, int, int]:
    filled = malformed = forbidden = 0
    origin = np.int64(space.ctypes.data)
    stamp[0] = 0
    for _ in range(_MAX_CALLS):
        first, room = filled, min((space.size - filled) // _ROOM, _PER_CALL)
        for number in range(room):
            slots[number].base = origin + first + number * _ROOM
            headers[number].name_length, headers[number].controls = _ADDRESS_BYTES, _CONTROL_BYTES
        count = _recvmmsg(fd, headers.ctypes.data, room, 0, 0) if room else 0
        if count > 0 and not stamp[0] and headers[0].controls == _CONTROL_BYTES:
            stamp[0] = slots[0].control[2] * 1_000_000_000 + slots[0].control[3]
        for number in range(count):
            at, size = first + number * _ROOM, int(headers[number].received)
            if len(allowed) and not _is_allowed(slots[number].address, allowed):
                forbidden += 1
                continue
            kept = _judge(rejects, space, at, size)
            if kept < 0:
                malformed += 1
            else:
                _memmove(origin + filled, origin + at, kept * (at != filled))
                filled += kept
        if count < max(room, 1):
            break
    return filled, malformed, forbidden


@inlined
def _judge(rejects: Any, space: Bytes, at: int, size: int) -> int:
    """The bytes to keep of the datagram at `at`, or -1 if it is not exactly one packet."""
    if size == 0 or packet_size(space[: at + size], at) != size:
        reject(rejects[0], space[: at + size], at, size)
        return -1
    return size * (read_uint32(space, at) in (EVENTS_TAG, FRAME_TAG, MARK_TAG))


@kernel
def _judge_one(rejects: Any, space: Bytes, at: int, size: int) -> int:
    return _judge(rejects, space, at, size)


@inlined
def _is_allowed(address: Any, allowed: Any) -> bool:
    """`address` is a struct sockaddr_in or sockaddr_in6."""
    for network in range(len(allowed)):
        matches = True
        for index in range(16):
            if address[0] != _IPV4:
                octet = np.int64(address[8 + index])
            else:
                octet = np.int64(address[index - 8]) if index >= 12 else 255 * (index >= 10)
            matches &= octet & allowed[network, 1, index] == allowed[network, 0, index]
        if matches:
            return True
    return False
