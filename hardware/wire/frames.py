"""`PLF1` packets. A frame that is larger than a packet goes as several, in order."""

import struct
from collections.abc import Iterator

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME
from ...core.settings import MAX_SIDE
from ..source import NO_EVENTS, Batch, Frame
from .packets import FRAME_TAG, MAX_BODY_BYTES, OTHER_HEADER

MAX_FRAME_BYTES = 2**28

# t, the frame's index, width, height and type; then where in its bytes this packet's belong.
_PART = struct.Struct("<qQHH2sxxI")
_NAMES = "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8"
_TYPES = {name.encode(): np.dtype(f"<{name}") for name in _NAMES}
_MALFORMED = Batch(NO_EVENTS, skipped={"malformed": 1})
# A longer gap in the index is damage.
_MAX_GAP = 2**32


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
    """A frame that lacks any part is lost, and is counted when the next whole one comes."""

    def __init__(self) -> None:
        self._identity: tuple[int | bytes, ...] = ()
        self._data = bytearray()
        self._expected: int | None = None
        self._last: tuple[int | bytes, ...] = ()

    def add(self, body: bytes) -> Batch | None:
        if len(body) <= _PART.size:
            return _MALFORMED
        t, index, width, height, name, start = fields = _PART.unpack_from(body)
        size = width * height * _TYPES[name].itemsize if name in _TYPES else 0
        end, identity = start + len(body) - _PART.size, fields[:-1]
        if not end <= size <= MAX_FRAME_BYTES or abs(t) > MAX_TIME:
            return _MALFORMED
        if identity == self._last:
            return Batch(NO_EVENTS, skipped={"duplicate": 1}) if end == size else None
        if identity != self._identity:
            self._identity, self._data = identity, bytearray()
            self._expected = index if self._expected is None else min(self._expected, index)
        if start == len(self._data):
            self._data += memoryview(body)[_PART.size :]
        if len(self._data) < size:
            return None
        lost, self._expected, self._last = index - (self._expected or 0), index + 1, identity
        pixels = np.frombuffer(self._data, _TYPES[name]).reshape(height, width)
        return Batch(NO_EVENTS, lost * (lost <= _MAX_GAP), frame=Frame(t, pixels))
