"""iniVation `.aedat4` files. Every stream but the first camera's events is passed over unread.

The file is a header and then packets, each a FlatBuffer. They are read here, because the library
for them refuses a file that declares any stream which it does not know.
"""

import logging
import struct
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from ...core.errors import PhotonlockError
from ...core.settings import MAX_SIDE
from ..extras import library_errors
from .table import Rows, TableSource

log = logging.getLogger("photonlock")

MAX_HEADER_BYTES, MAX_PACKET_BYTES = 1 << 24, 1 << 30
_MAGIC = b"#!AER-DAT4.0\r\n"
_PACKET_HEADER = struct.Struct("<iI")
_CODECS = None, "lz4", "lz4", "zstd", "zstd"
_EVENT = np.dtype([("t", "<i8"), ("x", "<i2"), ("y", "<i2"), ("on", "u1")], align=True)


class _FlatBuffer:
    """The fields of its root table, by number. A bad offset raises an error."""

    def __init__(self, data: bytes, identifier: bytes) -> None:
        if data[4:8] != identifier:
            raise ValueError(f"{data[4:8]!r} stands where {identifier!r} should")
        self._data = data
        self._table = self._number("I", 0)
        self._offsets = self._table - self._number("i", self._table)

    def scalar(self, field: int, kind: str, default: int) -> int:
        return self._number(kind, at) if (at := self._place(field)) else default

    def vector(self, field: int, dtype: Any) -> np.ndarray:
        if not (at := self._place(field)):
            return np.empty(0, dtype)
        at += self._number("I", at)
        return np.frombuffer(self._data, dtype, self._number("I", at), at + 4)

    def _place(self, field: int) -> int:
        slot = 4 + 2 * field
        offset = slot < self._number("H", self._offsets) and self._number("H", self._offsets + slot)
        return offset and self._table + offset

    def _number(self, kind: str, at: int) -> int:
        if at < 0:
            raise ValueError("an offset points outside the packet")
        return struct.unpack_from(f"<{kind}", self._data, at)[0]


class Aedat4Source(TableSource):
    def _read_header(self) -> bool:
        stream = self._stream = self._open()
        head = stream.read(len(_MAGIC) + 4)
        if not _MAGIC.startswith(head[: len(_MAGIC)]):
            version = head[2:12].decode("latin-1")
            raise PhotonlockError(f"{self._path} is {version!r}: only AEDAT 4.0 is read")
        self._length, length = (
            self._path.stat().st_size,
            int.from_bytes(head[len(_MAGIC) :], "little"),
        )
        if len(_MAGIC) + 4 + length > self._length:
            raise PhotonlockError(f"{self._path} is cut short or damaged in its header")
        self._require_within("header", length, MAX_HEADER_BYTES)
        with library_errors(self._path, "AEDAT4"):
            header = _FlatBuffer(stream.read(length), b"IOHE")
            compression, index_at = header.scalar(0, "i", 0), header.scalar(1, "q", -1)
            self._codec = dict(enumerate(_CODECS))[compression]
            self._end = index_at if index_at > 0 else self._length
            cameras = _cameras(header.vector(2, np.uint8).tobytes())
        if not cameras:
            raise PhotonlockError(f"{self._path} has no stream of events")
        if len(cameras) > 1:
            log.warning("%s: only the first of %d cameras is read", self._path, len(cameras))
        self._camera, width, height = min(cameras)
        if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
            raise PhotonlockError(
                f"{self._path} gives its size as {width}×{height}; the limit is 1 to {MAX_SIDE:,}"
            )
        self._columns, self._chosen = self._select_fixed("t (us)", "x", "y", "polarity")
        self._set_size((width, height))
        return True

    def _read_rows(self) -> Iterator[Rows]:
        stream = self._stream
        while (start := stream.position) < self._end:
            header = stream.read(_PACKET_HEADER.size)
            number, length = _PACKET_HEADER.unpack(header.ljust(_PACKET_HEADER.size, b"\0"))
            if start + _PACKET_HEADER.size + length > min(self._end, self._length):
                self._broken_rows += bool(header)
                message = (
                    "%s is cut short or damaged near byte %d: the packets before that are read"
                )
                log.warning(message, self._path, start)
                return
            self.progress = (stream.position + length) / self._length
            if number != self._camera:
                stream.skip(length)
                continue
            self._require_within("packet", length, MAX_PACKET_BYTES)
            with library_errors(self._path, "AEDAT4"):
                # Its own length comes first.
                events = _FlatBuffer(self._unpacked(stream.read(length))[4:], b"EVTS").vector(
                    0, _EVENT
                )
            values = {index: events[name] for index, name in enumerate(("t", "x", "y", "on"))}
            yield self._numeric_rows(values, self._columns, self._chosen)

    def _unpacked(self, packet: bytes) -> bytes:
        if self._codec is None:
            return packet
        unzipped = pa.input_stream(pa.py_buffer(packet), self._codec)
        length = int.from_bytes(prefix := unzipped.read(4), "little")
        self._require_within("packet", length, MAX_PACKET_BYTES)
        return prefix + unzipped.read(length)

    def _require_within(self, what: str, length: int, limit: int) -> None:
        if length > limit:
            raise PhotonlockError(
                f"{self._path} has a {what} of {length:,} bytes; the limit is {limit:,}"
            )


def _cameras(description: bytes) -> list[tuple[int, int, int]]:
    """The number, width and height of each stream of events."""
    cameras = []
    for node in ElementTree.fromstring(description).findall("node[@name='outInfo']/node"):
        if node.findtext("attr[@key='typeIdentifier']") == "EVTS":
            sides = (node.findtext(f"node[@name='info']/attr[@key='size{a}']", "0") for a in "XY")
            cameras.append((int(node.attrib["name"]), *map(int, sides)))
    return cameras
