"""The binary tables of a FITS file: where they lie, and how their fields are stored.

astropy parses the headers. The rows are read here, because astropy would map the file or unzip
all of it into memory.
"""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ..extras import import_extra
from .byte_stream import ByteStream
from .columns import Column

MAX_HEADER_CARDS = 36_000

_CARD = 80
_BLOCK = 2880
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = {"X": 1, "L": 8, "A": 8, "B": 8, "I": 16, "J": 32, "E": 32}
_BITS |= {"K": 64, "D": 64, "C": 64, "P": 64, "M": 128, "Q": 128}


@dataclass(frozen=True)
class _Field:
    code: str
    repeat: int
    offset: int

    @property
    def size(self) -> int:
        return -(-self.repeat * _BITS[self.code] // 8)


class Header:
    """One header, parsed by astropy. A card that cannot be parsed is an error once asked for."""

    def __init__(self, path: Path, cards: bytes) -> None:
        self._path = path
        self._fits = import_extra("astropy.io.fits", "fits")
        with warnings.catch_warnings(action="ignore"):
            self._cards = self._fits.Header.fromstring(cards.decode("latin-1"))

    def __contains__(self, key: str) -> bool:
        return key in self._cards

    def text(self, key: str) -> str:
        value = self._value(key)
        return "" if value is None else str(value).strip()

    def number(self, key: str, default: float) -> int | float:
        value = self._value(key)
        if value is None:
            return default
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise self.damaged(f"{key} is {value!r}, not a number")
        return value

    def count(self, key: str, default: int = -1) -> int:
        value = self.number(key, default)
        if not isinstance(value, int) or value < 0:
            raise self.damaged(f"{key} is missing or is not a count")
        return value

    def damaged(self, cause: str) -> PhotonlockError:
        return PhotonlockError(f"{self._path} has a damaged FITS header: {cause}")

    @property
    def data_bytes(self) -> int:
        axes = [self.count(f"NAXIS{axis + 1}") for axis in range(self.count("NAXIS"))]
        values = math.prod(axes) + self.count("PCOUNT", 0) if axes else 0
        return values * self.count("GCOUNT", 1) * abs(int(self.number("BITPIX", 8))) // 8

    def _value(self, key: str) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._cards.get(key)
        except (self._fits.VerifyError, ValueError):
            raise self.damaged(f"{key} cannot be parsed") from None


class BinaryTable:
    def __init__(self, path: Path, header: Header, start: int) -> None:
        self._path = path
        self.header = header
        self.start = start
        self.name = header.text("EXTNAME").upper()
        self.role = header.text("HDUCLAS1").upper()
        self.count = header.count("NAXIS2")
        self.row_bytes = header.count("NAXIS1")
        self.columns: list[Column] = []
        self._fields: list[_Field] = []
        offset = 0
        for number in range(1, header.count("TFIELDS") + 1):
            form = re.match(r"(\d*)([XLABIJEKDCPMQ])", header.text(f"TFORM{number}").upper())
            if form is None:
                raise header.damaged(f"TFORM{number} is missing or unknown")
            self._fields.append(_Field(form[2], int(form[1] or 1), offset))
            offset += self._fields[-1].size
            name, unit = header.text(f"TTYPE{number}"), header.text(f"TUNIT{number}")
            self.columns.append(Column.titled(name or str(number), unit))
        if offset != self.row_bytes:
            raise header.damaged(f"the columns take {offset} bytes but NAXIS1 is {self.row_bytes}")

    @property
    def record(self) -> np.dtype:
        return np.dtype((np.uint8, (self.row_bytes,)))

    def index(self, *keys: str) -> int | None:
        return next((i for i, column in enumerate(self.columns) if column.key in keys), None)

    def require_scalar(self, index: int, numeric: bool) -> None:
        field = self._fields[index]
        is_number = field.code in _NUMBERS and field.repeat == 1
        is_label = 1 <= field.repeat <= {"A": math.inf, "L": 1, "X": 64}.get(field.code, 0)
        if not (is_number or (is_label and not numeric)):
            raise PhotonlockError(
                f"{self._path}: column {self.columns[index].name!r} has the format "
                f"{field.repeat}{field.code}, not one number a row"
            )

    def raw(self, records: NDArray[np.uint8], index: int) -> NDArray[Any]:
        """One column as it is stored, before any scaling."""
        field = self._fields[index]
        cells = records[:, field.offset : field.offset + field.size]
        if field.code == "L":
            return cells[:, 0] == ord("T")
        if field.code == "X":
            padded = np.pad(cells, ((0, 0), (0, 8 - field.size)))
            return padded.view(">u8")[:, 0] >> (64 - field.repeat)
        return cells.view(_NUMBERS.get(field.code, f"S{field.size}"))[:, 0]

    def image_in(self, index: int) -> tuple[tuple[int, int], np.dtype] | None:
        """The width, height and type of a column's images, if it holds them."""
        field = self._fields[index]
        sides = re.fullmatch(
            r"\(\s*(\d+)\s*,\s*(\d+)\s*(,\s*1\s*)?\)", self.header.text(f"TDIM{index + 1}")
        )
        if sides is None or field.code not in _NUMBERS:
            return None
        if int(sides[1]) * int(sides[2]) != field.repeat:
            raise self.header.damaged(f"TDIM{index + 1} does not fit TFORM{index + 1}")
        return (int(sides[1]), int(sides[2])), np.dtype(_NUMBERS[field.code])

    def cells(self, records: NDArray[np.uint8], index: int) -> NDArray[Any]:
        """All the numbers of one column, before any scaling."""
        field = self._fields[index]
        return records[:, field.offset : field.offset + field.size].view(_NUMBERS[field.code])

    def nulls(self, records: NDArray[np.uint8], index: int) -> NDArray[np.bool_]:
        key = f"TNULL{index + 1}"
        if key not in self.header or self._fields[index].code not in "BIJK":
            return np.zeros(len(records), np.bool_)
        return self.raw(records, index) == self.header.number(key, math.nan)

    def values(self, records: NDArray[np.uint8], index: int) -> NDArray[Any]:
        """One column with TSCAL and TZERO applied. Integers stay integers where they can."""
        raw = self.raw(records, index)
        scale = self.header.number(f"TSCAL{index + 1}", 1)
        zero = self.header.number(f"TZERO{index + 1}", 0)
        if (scale, zero) == (1, 0) or self._fields[index].code not in _NUMBERS:
            return raw
        if raw.dtype.kind in "iu" and scale == 1:
            if zero == 2**63 and raw.itemsize == 8:
                return raw.astype(np.uint64) + np.uint64(2**63)
            if zero == int(zero) and abs(zero) < 2**62:
                return raw.astype(np.int64) + int(zero)
        with np.errstate(over="ignore", invalid="ignore"):
            return raw.astype(np.float64) * float(scale) + float(zero)


def scan(path: Path, stream: ByteStream) -> tuple[list[BinaryTable], bool]:
    """Every binary table in the file, and whether the file is whole."""
    units, is_whole = scan_units(path, stream)
    tables = [BinaryTable(path, *unit) for unit in units if unit[0].text("XTENSION") == "BINTABLE"]
    return tables, is_whole


def scan_units(path: Path, stream: ByteStream) -> tuple[list[tuple[Header, int]], bool]:
    """Every header with where its data starts, and whether the file is whole."""
    units: list[tuple[Header, int]] = []
    opening = b"SIMPLE  ="
    while block := stream.read(_BLOCK):
        if not opening.startswith(block[: len(opening)]):
            if opening == b"SIMPLE  =":
                raise PhotonlockError(f"{path} is not a FITS file: it begins with {block[:12]!r}")
            return units, not block.strip(b"\0 ")
        cards = list(_cards(path, stream, block))
        if not cards or cards[-1].rstrip() != b"END":
            return units, False
        header, start = Header(path, b"".join(cards)), stream.position
        units.append((header, start))
        size = header.data_bytes
        stream.skip(size + -size % _BLOCK)
        if stream.position < start + size:
            return units, False
        opening = b"XTENSION="
    return units, not stream.cut


def _cards(path: Path, stream: ByteStream, block: bytes) -> Iterator[bytes]:
    for _ in range(MAX_HEADER_CARDS * _CARD // _BLOCK):
        if len(block) < _BLOCK:
            return
        for start in range(0, _BLOCK, _CARD):
            card = block[start : start + _CARD]
            yield card
            if card.rstrip() == b"END":
                return
        block = stream.read(_BLOCK)
    raise PhotonlockError(f"{path} has a header past the limit of {MAX_HEADER_CARDS:,} cards")
