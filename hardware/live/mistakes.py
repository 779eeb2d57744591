"""What senders commonly get wrong: how to recognise each mistake, and its cure."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.events import EVENT, SECOND, Events
from ..wire.packets import EVENTS_HEADER, EVENTS_TAG, MAX_PACKET_EVENTS

_LAYOUT = "an event is 16 little-endian bytes: int64 t in nanoseconds, float32 x, float32 y"
_HEADER = 'a packet is "PLE1", a uint32 count, a uint64 index and then its events'
_BYTE_ORDER = "the sender seems to write big-endian numbers: send every one little-endian"
_GO_BY_ARRIVAL = 'set input.clock = "host" to go by the time of arrival'
_FAST_FRAMES = 500.0
_OTHER_LAYOUTS = {
    _BYTE_ORDER: [("t", ">i8"), ("x", ">f4"), ("y", ">f4")],
    f"the events' times seem to be float64: {_LAYOUT}": [("t", "<f8"), ("x", "<f4"), ("y", "<f4")],
    f"the events' positions seem to be integers: {_LAYOUT}": [
        ("t", "<i8"),
        ("x", "<i4"),
        ("y", "<i4"),
    ],
    f"the events seem to be in the order x, y, t: {_LAYOUT}": [
        ("x", "<f4"),
        ("y", "<f4"),
        ("t", "<i8"),
    ],
}
# Read as an int64, the bits of any ordinary float are above this. It is 139 years in nanoseconds.
_FLOAT_BITS = 4.4e18
_DAY = 86_400 * SECOND
_UNITS = {3: "picoseconds", -3: "microseconds", -6: "milliseconds", -9: "seconds"}
_SLOW = 0.2


class Mistake(NamedTuple):
    kind: str
    advice: str


def silence(name: str) -> Mistake:
    return Mistake(
        "silence",
        f"no events have come from {name}: check that the detector is sending, that its protocol, "
        "address and port are these, and that no firewall is in the way. To hear another machine, "
        "listen on 0.0.0.0",
    )


def forbidden_sender() -> Mistake:
    return Mistake("forbidden", "the only sender is being turned away: add it to input.senders")


def in_packets(opening: bytes, size: int) -> Mistake:
    """`opening` begins some bytes that were no packet. `size` is the datagram's, or else 0."""
    tag, count = opening[:4], int.from_bytes(opening[4:8], "little")
    swapped, body = int.from_bytes(opening[4:8], "big"), size - EVENTS_HEADER.size
    is_swapped = swapped * EVENT.itemsize == body if size else swapped <= MAX_PACKET_EVENTS < count
    if tag == EVENTS_TAG[::-1] or (tag == EVENTS_TAG and is_swapped):
        return Mistake("layout", f"the packets are in the wrong byte order: {_BYTE_ORDER}")
    if tag != EVENTS_TAG:
        cause = f"{opening[:8]!r} comes where a packet should begin"
    elif count and body > 0 and body % count == 0:
        cause = f"they hold {body // count} bytes for each event"
    else:
        cause = f"their count, {count:,}, does not match their length"
    return Mistake(
        "layout", f"the packets have the wrong layout: {cause}. But {_HEADER}; {_LAYOUT}"
    )


def in_layout(events: Events) -> Mistake | None:
    """If the bytes make no sense as events, but do when they are read another way."""
    if not _makes_sense(events):
        for cause, fields in _OTHER_LAYOUTS.items():
            if _makes_sense(events.view(fields)):
                what = "byte order" if cause == _BYTE_ORDER else "layout"
                return Mistake("layout", f"the packets have the wrong {what}: {cause}")
    return None


def in_content(events: Events) -> Mistake | None:
    if _makes_sense(events):
        return None
    cause = "most of their times or positions are nonsense"
    return Mistake("layout", f"the packets seem to have the wrong layout: {cause}. But {_LAYOUT}")


def in_places(events: Events, size: tuple[int, int] | None) -> Mistake | None:
    if size is None:
        return None
    with np.errstate(invalid="ignore"):
        places = np.column_stack([events["x"], events["y"]]).astype(np.float64)
    places = places[np.isfinite(places).all(axis=1)]
    is_on = ((places >= -0.5) & (places <= np.subtract(size, 0.5))).all(axis=1)
    if 2 * is_on.sum() >= len(places):
        return None
    (left, top), (right, bottom) = places.min(axis=0), places.max(axis=0)
    return Mistake(
        "places",
        f"most events are off the {size[0]}×{size[1]} detector, with x from {left:.4g} to "
        f"{right:.4g} and y from {top:.4g} to {bottom:.4g}: set detector.width and detector.height "
        "to its real size, and send positions in pixels counted from 0",
    )


def in_pace(stamped: NDArray[np.float64], passed: NDArray[np.float64]) -> Mistake | None:
    """The seconds that passed in a few stretches, by the events' stamps and by the host's clock.

    A recording may well be sent fast, so of the fast paces only that of picoseconds is doubted.
    """
    paces, pace = stamped / passed, stamped.sum() / passed.sum()
    if not (np.all((paces >= 0) & (paces < _SLOW)) or np.all(np.abs(paces / 1000 - 1) < 0.3)):
        return None
    power = math.log10(pace) if pace else -9
    if unit := next((name for near, name in _UNITS.items() if abs(power - near) < 0.4), None):
        cause = f"they look like {unit}"
    else:
        cause = f"they look like ticks of {1 / pace:.2g} ns"
    return Mistake(
        "pace",
        f"the events' times run at {pace:.2g} times the speed of the clock here: {cause}. Unless "
        f"this is a replay at that speed, send times in nanoseconds, or {_GO_BY_ARRIVAL}",
    )


def in_frame_pace(stamped: NDArray[np.float64], passed: NDArray[np.float64]) -> Mistake | None:
    """Like `in_pace`. A camera's stamps may also stand still, or count its own ticks."""
    paces = stamped / passed
    if not (np.all((paces >= 0) & (paces < _SLOW)) or np.all(paces > _FAST_FRAMES)):
        return None
    return Mistake(
        "pace",
        f"the frames' times run at {stamped.sum() / passed.sum():.2g} times the speed of the clock "
        f"here. Unless this is a replay at that speed, {_GO_BY_ARRIVAL}",
    )


def _makes_sense(events: Events) -> bool:
    with np.errstate(all="ignore"):
        t, x, y = (events[name].astype(np.float64) for name in "txy")
        middle = np.sort(t)[len(t) // 2]
        is_timely = (np.abs(t) < _FLOAT_BITS) & (np.abs(t - middle) < _DAY)
        is_placed = [(at == 0) | ((np.abs(at) > 1e-20) & (np.abs(at) < 1e9)) for at in (x, y)]
    return bool(np.mean(is_timely & is_placed[0] & is_placed[1]) > 0.5)
