"""The wire format: its layouts, limits and encoders. Everything is little-endian."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ...core.events import EVENT, Events

TAG_PREFIX = b"PL"
EVENTS_TAG = b"PLE1"
COMMAND_TAG = b"PLC1"
MARK_TAG = b"PLT1"
FRAME_TAG = b"PLF1"

EVENTS_HEADER = struct.Struct("<4sIQ")
COMMAND = struct.Struct("<4sIqff")
OTHER_HEADER = struct.Struct("<4sI")

MAX_PACKET_EVENTS = 2**20
MAX_BODY_BYTES = 2**24
MAX_DATAGRAM_BYTES = 65_507
MAX_DATAGRAM_EVENTS = (MAX_DATAGRAM_BYTES - EVENTS_HEADER.size) // EVENT.itemsize


def require_events(events: Events) -> None:
    """Refuse anything whose bytes would be misread as events."""
    if not isinstance(events, np.ndarray) or events.dtype != EVENT or events.ndim != 1:
        raise PhotonlockError(
            "events must be a one-dimensional array of EVENT records, as make_events gives"
        )


def encode_events(events: Events, first_index: int) -> bytes:
    """One packet of `events`. `first_index` is the number of events sent before them."""
    require_events(events)
    if len(events) > MAX_PACKET_EVENTS:
        raise PhotonlockError(
            f"a packet holds at most {MAX_PACKET_EVENTS:,} events, not {len(events):,}"
        )
    if not 0 <= first_index < 2**64:
        raise PhotonlockError(f"an event index must fit a uint64, and {first_index} does not")
    header = EVENTS_HEADER.pack(EVENTS_TAG, len(events), first_index)
    return header + np.ascontiguousarray(events).view(np.uint8).data


def encode_command(seq: int, t: int, u: float, v: float) -> bytes:
    """A mirror command. `t` is in nanoseconds, and `seq` wraps at 2³²."""
    try:
        return COMMAND.pack(COMMAND_TAG, seq % 2**32, t, u, v)
    except (struct.error, OverflowError) as error:
        raise PhotonlockError(f"cannot encode the command t={t}, u={u}, v={v}: {error}") from None


def command_record() -> NDArray[Any]:
    """The bytes of a command, for compiled code to fill in."""
    layout = [("tag", "<u4"), ("seq", "<u4"), ("t", "<i8"), ("u", "<f4"), ("v", "<f4")]
    return np.frombuffer(bytearray(encode_command(0, 0, 0.0, 0.0)), layout)


def encode_other(tag: bytes, body: bytes) -> bytes:
    """A packet that readers skip unless they know its `tag`."""
    if len(tag) != 4 or not tag.startswith(TAG_PREFIX) or tag in (EVENTS_TAG, COMMAND_TAG):
        raise PhotonlockError(
            f"a tag is four bytes that start with PL, other than PLE1 and PLC1, not {tag!r}"
        )
    if len(body) > MAX_BODY_BYTES:
        raise PhotonlockError(
            f"a packet's body is at most {MAX_BODY_BYTES:,} bytes, not {len(body):,}"
        )
    return OTHER_HEADER.pack(tag, len(body)) + body


def could_start_packet(opening: bytes) -> bool:
    """Whether a packet within the limits may begin with these bytes, however few they are."""
    if len(opening) < OTHER_HEADER.size:
        return TAG_PREFIX.startswith(opening[: len(TAG_PREFIX)])
    tag, length = OTHER_HEADER.unpack_from(opening)
    limit = MAX_PACKET_EVENTS if tag == EVENTS_TAG else MAX_BODY_BYTES
    return tag == COMMAND_TAG or (tag.startswith(TAG_PREFIX) and length <= limit)
