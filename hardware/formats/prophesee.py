"""Prophesee files: `.raw` in the EVT 2.0 and 3.0 encodings, and `.dat`.

They are decoded here. The libraries for them are GPL or LGPL, read a whole file into memory, or
get times wrong.
"""

import logging
import re
from collections.abc import Iterator

import numpy as np

from ...core.errors import PhotonlockError
from .prophesee_words import Dat, Evt2, Evt3
from .table import Rows, TableSource

log = logging.getLogger("photonlock")

MAX_HEADER_BYTES = 65_536
_WORDS_AT_ONCE = 1 << 16
_HEADER_LINE = re.compile(rb"% ([^\x00-\x08\n]*)\n")
_ENCODINGS = {"EVT2": Evt2, "EVT2.0": Evt2, "EVT3": Evt3, "EVT3.0": Evt3}
# What follows a `.dat` file's header: the type of its events, and their size.
_DAT_EVENTS, _DAT_TRIGGERS = (b"\x00\x08", b"\x0c\x08"), b"\x0e\x08"
_WIDEST_RAW, _WIDEST_DAT = 2**11, 2**14
# An early header gives only the camera's `system_ID`. These are what OpenEB takes each to mean.
_SYSTEMS = {
    ("2.0", "640x480"): (21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162),
    ("2.0", "1280x720"): (26, 31, 39),
    ("3.0", "640x480"): (40,),
    ("3.0", "1280x720"): (30, 46, 48),
}


def _by_system(number: str, fields: dict[str, str]) -> dict[str, str]:
    """What such a header leaves out. A `.dat` file, which has a version, needs no encoding."""
    for (encoding, geometry), numbers in _SYSTEMS.items():
        if number in map(str, numbers):
            return {"geometry": geometry} | ({} if "version" in fields else {"evt": encoding})
    return {}


class PropheseeSource(TableSource):
    def _read_header(self) -> bool:
        fields, following = self._header_fields()
        fields = _by_system(fields.get("system_id", ""), fields) | fields
        if fields.get("endianness") == "big":
            raise PhotonlockError(f"{self._path} is big-endian: only little-endian files are read")
        self._decoder = self._decoder_for(fields, following)
        self._columns, self._chosen = self._select_fixed("t (us)", "x", "y", "polarity")
        is_dat = isinstance(self._decoder, Dat)
        self._start += len(following) * is_dat
        self._set_size(self._sensor_size(fields, _WIDEST_DAT if is_dat else _WIDEST_RAW))
        return True

    def _header_fields(self) -> tuple[dict[str, str], bytes]:
        """With the two bytes after them."""
        head = self._open().read(MAX_HEADER_BYTES)
        fields: dict[str, str] = {}
        self._start = 0
        while "end" not in fields and (line := _HEADER_LINE.match(head, self._start)):
            key, _, value = line[1].decode("latin-1").strip().partition(" ")
            fields[key.lower()], self._start = value.strip(), line.end()
        is_full = self._start == MAX_HEADER_BYTES
        if "end" not in fields and (is_full or re.fullmatch(rb"%[ -~]*", head[self._start :])):
            raise PhotonlockError(
                f"{self._path}: its header is cut short, or over {MAX_HEADER_BYTES:,} bytes long"
            )
        return fields, head[self._start : self._start + 2]

    def _decoder_for(self, fields: dict[str, str], following: bytes) -> Dat | Evt2 | Evt3:
        encoding = fields.get("format", "").partition(";")[0] or f"EVT{fields.get('evt', '')}"
        # A `.dat` file may keep the header of the `.raw` one that it was made from.
        is_dat = encoding in ("EVT", "DAT") or "data" in fields or "version" in fields
        if is_dat and following in _DAT_EVENTS:
            version = fields.get("version", "2")
            return Dat(int(version) if version in ("0", "1") else 2)
        if is_dat and following == _DAT_TRIGGERS:
            raise PhotonlockError(f"{self._path} holds a camera's triggers, and not its events")
        if encoding == "EVT":
            raise PhotonlockError(f"{self._path} has no Prophesee header that names its encoding")
        if encoding.upper() not in _ENCODINGS:
            raise PhotonlockError(
                f"{self._path} is encoded as {encoding[:40]!r}: only EVT2 and EVT3 are read. "
                "metavision_file_to_dat converts it"
            )
        return _ENCODINGS[encoding.upper()]()

    def _sensor_size(self, fields: dict[str, str], widest: int) -> tuple[int, int] | None:
        stated = fields | dict(re.findall(r"(width|height)=([^;]*)", fields.get("format", "")))
        if "width" in stated and "height" in stated:
            geometry = f"{stated['width']}x{stated['height']}"
        elif not (geometry := fields.get("geometry")):
            return None
        sides = re.fullmatch(r"([1-9][0-9]{0,4})x([1-9][0-9]{0,4})", geometry)
        if not sides or max(map(int, sides.groups())) > widest:
            raise PhotonlockError(
                f"{self._path} gives its size as {geometry[:40]!r}; "
                f"its encoding allows 1 to {widest} pixels a side"
            )
        return int(sides[1]), int(sides[2])

    def _read_rows(self) -> Iterator[Rows]:
        stream, word = self._open(self._start), self._decoder.WORD
        while data := stream.read(_WORDS_AT_ONCE * word.itemsize):
            count, remainder = divmod(len(data), word.itemsize)
            table, skipped = self._decoder.decode(np.frombuffer(data, word, count))
            self._broken_rows += skipped + bool(remainder)
            self.progress = stream.share_read
            yield self._numeric_rows(dict(enumerate(table)), self._columns, self._chosen)
        if stream.cut or (stream.position - self._start) % word.itemsize:
            log.warning("%s is cut short", self._path)
