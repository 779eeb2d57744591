"""`PLF1` packets. A frame that is larger than a packet goes as several."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME
from ...core.settings import MAX_SIDE
from ..source import NO_EVENTS, Batch, Frame
from .numbering import HISTORY, MAX_GAP
from .packets import FRAME_TAG, MAX_BODY_BYTES, OTHER_HEADER

MAX_FRAME_BYTES = 2**28

# t, the frame's index, width, height and type; then where in its bytes this packet's belong.
_PART = struct.Struct("<qQHH2sxxI")
_NAMES = "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8"
_TYPES = {name.encode(): np.dtype(f"<{name}") for name in _NAMES}
_MALFORMED = Batch(NO_EVENTS, skipped={"malformed": 1})
_MOST_OPEN = 4


class _Identity(NamedTuple):
    number: int
    t: int
    width: int
    height: int
    kind: bytes


class _Parts:
    def __init__(self) -> None:
        self.bytes = 0
        self._joined = bytearray()
        self._early: dict[int, memoryview] = {}

    def add(self, start: int, part: memoryview, size: int) -> bytearray | None:
        """Returns the frame's bytes once they are all here."""
        if start >= len(self._joined) and start not in self._early:
            self._early[start], self.bytes = part, self.bytes + len(part)
        while len(self._joined) in self._early:
            self._joined += self._early.pop(len(self._joined))
        return self._joined if len(self._joined) == size else None


def encode_frame(frame: Frame, index: int, packet_bytes: int = MAX_BODY_BYTES) -> Iterator[bytes]:
    """`index` is the number of frames sent before it."""
    pixels, (height, width) = frame.pixels, frame.pixels.shape
    name = f"{pixels.dtype.kind}{pixels.itemsize}".encode()
    name = name if name in _TYPES else b"u1" if pixels.dtype == bool else b"f8"
    if max(height, width) > MAX_SIDE or pixels.size * _TYPES[name].itemsize > MAX_FRAME_BYTES:
        raise PhotonlockError(
            f"a frame has at most {MAX_SIDE:,} pixels a side and 256 MiB, and this one is "
            f"{width}×{height} of {pixels.dtype}"
        )
    data = np.ascontiguousarray(pixels, _TYPES[name]).data.cast("B")
    room = packet_bytes - OTHER_HEADER.size - _PART.size
    for start in range(0, len(data), room):
        part = data[start : start + room]
        header = _PART.pack(frame.t, index, width, height, name, start)
        yield OTHER_HEADER.pack(FRAME_TAG, len(header) + len(part)) + header + part


class FrameAssembler:
    """Parts may come in any order, and more than once. Each frame that was sent counts once.

    One that lacks a part is lost. So is one that comes after a later one, whose gap has by then
    been counted.
    """

    def __init__(self) -> None:
        self._open: dict[_Identity, _Parts] = {}
        self._heard: deque[_Identity] = deque(maxlen=HISTORY)
        self._gaps: deque[tuple[range, int, int]] = deque(maxlen=HISTORY)
        self._expected: int | None = None
        self._newest = -MAX_TIME
        self._former: tuple[int, int] | None = None

    def add(self, body: bytes) -> Batch | None:
        if len(body) <= _PART.size:
            return _MALFORMED
        t, index, width, height, name, start = _PART.unpack_from(body)
        size = width * height * _TYPES[name].itemsize if name in _TYPES else 0
        if not start + len(body) - _PART.size <= size <= MAX_FRAME_BYTES or abs(t) > MAX_TIME:
            return _MALFORMED
        self._expected = index if self._expected is None else self._expected
        identity = _Identity(index, t, width, height, name)
        parts = self._open.setdefault(identity, _Parts())
        if (data := parts.add(start, memoryview(body)[_PART.size :], size)) is None:
            is_crowded = sum(each.bytes for each in self._open.values()) > MAX_FRAME_BYTES
            return self._give_up(1) if is_crowded or len(self._open) > _MOST_OPEN else None
        del self._open[identity]
        return self._whole(identity, data)

    def finish(self) -> Batch | None:
        """The stream has ended, so the frames that lack a part are lost."""
        return self._give_up(len(self._open))

    def _give_up(self, count: int) -> Batch | None:
        lost = 0
        for identity in list(self._open)[:count]:
            del self._open[identity]
            # A part with a damaged index says nothing of the frames before it.
            if self._expected is not None and 0 <= identity.number - self._expected < HISTORY:
                lost += self._pass(identity.number + 1, identity.t)
        return Batch(NO_EVENTS, lost) if lost else None

    def _whole(self, identity: _Identity, data: bytearray) -> Batch | None:
        index, t, expected = identity.number, identity.t, self._expected or 0
        former, self._former = self._former, None
        if index < expected:
            if any(index in gap and first <= t <= last for gap, first, last in self._gaps):
                return None
            is_replay = index == 0 and expected > 1
            if identity in self._heard and not is_replay:
                return Batch(NO_EVENTS, skipped={"duplicate": 1})
            # The sender has begun again, unless the next frame shows this one to be a stray.
            self._former, self._expected = (expected, self._newest), index
            self._heard.clear()
            self._gaps.clear()
        elif former and index >= former[0] > expected and t > former[1]:
            self._expected = former[0]
        lost = self._pass(index, t)
        self._expected = index + 1
        self._open = {key: parts for key, parts in self._open.items() if key.number > index}
        self._heard.append(identity)
        pixels = np.frombuffer(data, _TYPES[identity.kind]).reshape(identity.height, identity.width)
        return Batch(NO_EVENTS, lost, frame=Frame(t, pixels))

    def _pass(self, index: int, t: int) -> int:
        """Give up on the frames before `index`, and return how many they are."""
        gap = range(self._expected or 0, index)
        gap = gap if gap.stop - gap.start <= MAX_GAP else range(0)
        if gap:
            self._gaps.append((gap, self._newest, t))
        self._expected, self._newest = index, t
        return len(gap)
