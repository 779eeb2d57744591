"""FITS: images and cubes, plain or compressed, and tables that hold an image in each row."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....core.errors import PhotonlockError
from ...extras import import_extra
from ..byte_stream import ByteStream, opened_at
from ..fits_tables import BinaryTable, Header, scan_units
from .raw import GATHERED_BYTES, blocks
from .stack import NANOSECONDS, Layout, Mark, Stack, Times, nanoseconds

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_USUAL_NAMES = "PRIMARY", "SCI", "FLUX"


def stacks(path: Path, _files: ExitStack, width: int | None) -> list[Stack]:
    with closing(ByteStream(path)) as stream:
        units, found = scan_units(path, stream)[0], list[Stack]()
    for number, (header, start) in enumerate(units):
        name = header.text("EXTNAME") or ("PRIMARY" if number == 0 else f"EXTENSION{number}")
        if any(stack.name == name for stack in found):
            name = f"{name}{number}"
        if header.text("ZIMAGE") == "True":
            found += _image(header, "Z", name, width, partial(_unzipped, path, number))
        elif header.text("XTENSION") == "BINTABLE":
            found += _columns(path, BinaryTable(path, header, start))
        elif header.text("XTENSION") in ("", "IMAGE"):
            found += _image(header, "", name, width, partial(_plain, path, header, start))
    return [
        replace(stack, mark=Mark.FIRST) if stack.name.upper() in _USUAL_NAMES else stack
        for stack in found
    ]


def _image(header: Header, z: str, name: str, width: int | None, read: Any) -> list[Stack]:
    """`z` is the prefix of a compressed image's keywords."""
    shape = [header.count(f"{z}NAXIS{axis}") for axis in range(header.count(f"{z}NAXIS"), 0, -1)]
    if len(shape) < 2 or not shape[-1]:
        return []
    if (bits := header.number(f"{z}BITPIX", 0)) not in _TYPES:
        raise header.damaged(f"{z}BITPIX is {bits}")
    layout, dtype = Layout.of(shape, width), np.dtype(_TYPES[int(bits)])
    stack = layout.stack(name, dtype, partial(read, layout, dtype))
    # A keyword that cannot be parsed says nothing of the times, and the frames are still sound.
    with suppress(PhotonlockError, ValueError):
        stack = replace(stack, exposure=header.number("EXPTIME", 0) or None)
        if header.text("CTYPE3") in ("TIME", "UTC", "TAI", "TT"):
            unit = NANOSECONDS.get(header.text("CUNIT3").lower() or "s", 0) * 1e-9
            step = header.number("CDELT3", 0) or header.number("CD3_3", 0)
            return [replace(stack, frame_time=step * unit)]
        if stack.count == 1 and re.fullmatch(
            r"2[01]\d\d-.*T[\d:.]+", date := header.text("DATE-OBS")
        ):
            t = int(np.datetime64(date, "ns").astype("i8")) + round((stack.exposure or 0) * 5e8)
            return [replace(stack, times=lambda: [t])]
    return [stack]


def _plain(path: Path, header: Header, start: int, layout: Layout, dtype: Any) -> Iterator[Any]:
    scale, zero = header.number("BSCALE", 1), header.number("BZERO", 0)
    blank = header.number("BLANK", math.nan)
    size, count = math.prod(layout.stored), math.prod(layout.leading)
    for block in blocks(partial(opened_at, path, start), dtype, size, count):
        yield _scaled(block, scale, zero, blank)


def _scaled(values: Any, scale: float, zero: float, blank: float) -> Any:
    is_blank = values == blank if values.dtype.kind != "f" and not math.isnan(blank) else None
    if scale == 1 and values.dtype.kind == "i" and zero == 2 ** (8 * values.itemsize - 1):
        unsigned = values.astype(f"u{values.itemsize}")
        values = unsigned ^ unsigned.dtype.type(zero)
    elif (scale, zero) != (1, 0):
        values = values * np.float64(scale) + np.float64(zero)
    return np.where(is_blank, np.nan, values) if is_blank is not None and is_blank.any() else values


def _unzipped(path: Path, number: int, layout: Layout, dtype: Any) -> Iterator[Any]:
    fits, count = import_extra("astropy.io.fits", "fits"), math.prod(layout.leading)
    step = max(GATHERED_BYTES // 2 // (math.prod(layout.stored) * dtype.itemsize), 1)
    # astropy maps the file. Opening it again lets go of what has been read.
    for first in range(0, count, step):
        with ExitStack() as files:
            unit = None
            for index in range(first, min(first + step, count)):
                try:
                    with warnings.catch_warnings(action="ignore"):
                        if unit is None:
                            unit = files.enter_context(fits.open(path))[number]
                        at = np.unravel_index(index, layout.leading) if layout.leading else ()
                        pixels = unit.section[(*map(int, at), ...)]
                # It finds damage only as it unzips, and reports that in many ways.
                except Exception:
                    return
                yield pixels


def _columns(path: Path, table: BinaryTable) -> Iterator[Stack]:
    header, clock = table.header, table.index("time")

    def rows() -> Iterator[Any]:
        opener = partial(opened_at, path, table.start)
        for block in blocks(opener, np.dtype("u1"), table.row_bytes, table.count):
            yield block.reshape(-1, table.row_bytes)

    def frames(index: int) -> Iterator[Any]:
        usual = {"TSCAL": 1, "TZERO": 0, "TNULL": math.nan}
        numbers = [header.number(f"{key}{index + 1}", value) for key, value in usual.items()]
        return (_scaled(table.cells(records, index), *numbers) for records in rows())

    def times(index: int, unit: int) -> Times:
        table.require_scalar(index, numeric=True)
        return nanoseconds((table.values(records, index) for records in rows()), unit)

    timed = None
    if clock is not None:
        # Kepler and TESS write their unit as "BJD - 2457000, days", or leave it to TIMEUNIT.
        words = f"{header.text(f'TUNIT{clock + 1}')} {header.text('TIMEUNIT')}".lower()
        units = [
            NANOSECONDS.get(re.sub(r"^[bhm]?jd$", "d", word)) for word in re.findall(r"\w+", words)
        ]
        unit = next(filter(None, units), None) if units else NANOSECONDS["s"]
        timed = partial(times, clock, unit) if unit else None
    for index in range(len(table.columns)):
        if image := table.image_in(index):
            (width, height), dtype = image
            name, layout = (
                header.text(f"TTYPE{index + 1}"),
                Layout((table.count, height, width), False, 1),
            )
            aliases = (f"{table.name}/{name}",)
            yield layout.stack(name, dtype, partial(frames, index), times=timed, aliases=aliases)
