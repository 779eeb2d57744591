"""The compiled loop over packets. It gathers their events in place, over the headers."""

from typing import Any

import numpy as np

from ...core.compiler.jit import inlined, kernel
from ...core.events import EVENT, MAX_TIME
from ..rawbytes import Bytes, move_bytes, read_int64, read_uint32
from . import packets
from .numbering import DUPLICATE, FRESH, INDEX_MASK, judge, judge_header
from .packets import MAX_BODY_BYTES, MAX_PACKET_EVENTS

# Why a scan stopped.
NEEDS_BYTES, AT_GAP, AT_OTHER = range(3)
# What the bytes at the cursor belong to, besides the three verdicts on a packet of events.
OTHER, FRAME = 3, 4

INCOMPLETE, MALFORMED = 0, -1
NO_MARK = -(2**63)

EVENT_BYTES = EVENT.itemsize
EVENTS_TAG = int.from_bytes(packets.EVENTS_TAG, "little")
MARK_TAG = int.from_bytes(packets.MARK_TAG, "little")
FRAME_TAG = int.from_bytes(packets.FRAME_TAG, "little")
_COMMAND_TAG = int.from_bytes(packets.COMMAND_TAG, "little")
_TAG_PREFIX = int.from_bytes(packets.TAG_PREFIX, "little")
_EVENTS_HEADER_BYTES = packets.EVENTS_HEADER.size
_OTHER_HEADER_BYTES = packets.OTHER_HEADER.size
_COMMAND_BYTES = packets.COMMAND.size
_MARK_BYTES = _OTHER_HEADER_BYTES + 8

CURSOR = np.dtype(
    [
        ("at", "i8"),  # the first byte not yet scanned
        ("inside", "i8"),
        ("remaining", "i8"),  # bytes of the packet still to come
        ("in_garbage", "i8"),
        ("gap", "i8"),  # events lost just before the next batch
    ]
)
# How the newest bytes that were no packet began, and their number if they were a datagram.
REJECTED = np.dtype([("opening", "u1", _OTHER_HEADER_BYTES), ("size", "i8")])


@inlined
def reject(rejected: Any, data: Bytes, at: int, size: int) -> None:
    for offset in range(_OTHER_HEADER_BYTES):
        rejected["opening"][offset] = data[at + offset] if at + offset < data.size else 0
    rejected["size"] = size


@inlined
def packet_size(data: Bytes, at: int) -> int:
    """The size in bytes of the packet that starts at `at`, or INCOMPLETE or MALFORMED."""
    if data.size - at < _OTHER_HEADER_BYTES:
        return INCOMPLETE
    tag, length = read_uint32(data, at), read_uint32(data, at + 4)
    if tag == EVENTS_TAG:
        if length > MAX_PACKET_EVENTS:
            return MALFORMED
        return _EVENTS_HEADER_BYTES + length * EVENT_BYTES
    if tag == _COMMAND_TAG:
        return _COMMAND_BYTES
    if tag == MARK_TAG:
        return _MARK_BYTES if _OTHER_HEADER_BYTES + length == _MARK_BYTES else MALFORMED
    if tag & 0xFFFF == _TAG_PREFIX and length <= MAX_BODY_BYTES:
        return _OTHER_HEADER_BYTES + length
    return MALFORMED


@inlined
def _is_landmark(data: Bytes, at: int) -> bool:
    """Only a whole known tag ends garbage: two letters would turn up in it by chance."""
    return read_uint32(data, at) in (EVENTS_TAG, FRAME_TAG, _COMMAND_TAG)


@inlined
def _open_events(data: Bytes, cursor: Any, numbering: Any, history: Any, ended: bool) -> bool:
    """Judge the packet at the cursor and step over its header, if enough of it is here."""
    at = cursor["at"]
    first = at + _EVENTS_HEADER_BYTES
    if first > data.size:
        return False
    count, index = read_uint32(data, at + 4), read_int64(data, at + 8) & INDEX_MASK
    if count and first + EVENT_BYTES <= data.size:
        time, position = read_int64(data, first), read_int64(data, first + 8)
        cursor["inside"], cursor["gap"] = judge(numbering, history, index, count, time, position)
        cursor["at"], cursor["remaining"] = first, count * EVENT_BYTES
    elif count == 0 or ended:
        cursor["gap"] = judge_header(numbering, history, index, count)
        cursor["at"] = data.size if count else first
    else:
        return False
    return True


@kernel
def scan(
    buffer: Bytes,
    cursors: Any,
    numberings: Any,
    history: Any,
    rejects: Any,
    stop_at_others: bool,
    filled: int,
    ended: bool,
) -> tuple[int, int, int, int, int, int, int]:
    """Gather one batch from `buffer[:filled]`.

    Returns why it stopped; where the batch starts and stops, with the buffer seen as events; the
    events lost before it, the duplicate events, and the runs of garbage; and any mark after it.
    """
    data, cursor, numbering = buffer[:filled], cursors[0], numberings[0]
    lost, cursor["gap"] = cursor["gap"], 0
    start = stop = duplicates = malformed = 0
    reason, mark = NEEDS_BYTES, NO_MARK
    while True:
        at = cursor["at"]
        if cursor["remaining"]:
            size = min(cursor["remaining"], filled - at)
            count = size // EVENT_BYTES
            if cursor["inside"] < OTHER:
                size = count * EVENT_BYTES
            elif stop_at_others or cursor["inside"] == FRAME:
                reason = AT_OTHER
                break
            if size == 0:
                break
            if cursor["inside"] == FRESH:
                if start == stop:
                    start = stop = at // EVENT_BYTES
                if stop * EVENT_BYTES != at:
                    move_bytes(data, stop * EVENT_BYTES, data, at, size)
                stop, mark = stop + count, NO_MARK
            elif cursor["inside"] == DUPLICATE:
                duplicates += count
            cursor["at"] += size
            cursor["remaining"] -= size
            continue

        size = packet_size(data, at)
        if size == INCOMPLETE:
            break
        if size == MALFORMED or (cursor["in_garbage"] and not _is_landmark(data, at)):
            if not cursor["in_garbage"]:
                malformed += 1
                reject(rejects[0], data, at, 0)
            cursor["in_garbage"] = 1
            cursor["at"] += 1
            continue
        cursor["in_garbage"] = 0
        if read_uint32(data, at) == MARK_TAG:
            if at + size > filled:
                break
            time = read_int64(data, at + _OTHER_HEADER_BYTES)
            if -MAX_TIME <= time <= MAX_TIME:
                mark = time
            else:
                malformed += 1
                reject(rejects[0], data, at, 0)
            cursor["at"] += size
        elif read_uint32(data, at) != EVENTS_TAG:
            cursor["inside"] = FRAME if read_uint32(data, at) == FRAME_TAG else OTHER
            cursor["remaining"] = size
        elif not _open_events(data, cursor, numbering, history, ended):
            break
        elif cursor["gap"] and start < stop:
            reason = AT_GAP
            break
        else:
            lost += cursor["gap"]
            cursor["gap"] = 0
    return reason, start, stop, lost, duplicates, malformed, mark
