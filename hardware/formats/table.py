"""What all tables share: turning rows into batches, with an account of those left out."""

import itertools
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ...core.events import EVENT, MAX_TIME, to_nanoseconds
from ...core.settings import MAX_SIDE
from ..settings import SourceSettings
from ..source import Batch
from ..wire.recording import PAUSE
from .byte_stream import ByteStream
from .channels import ChannelMap
from .columns import Column, Selection, TimeScale, select

log = logging.getLogger("photonlock")

BATCH_EVENTS = 65_536
MAX_RECORD_BYTES = 1 << 20
_MAX_READ_BYTES = 1 << 24
_SAMPLES_OF_A_BATCH = 4096
# A few small whole numbers may well be seconds.
_MANY_TIMES, _MANY_SECONDS = 16, 100

Mask = NDArray[np.bool_]


@dataclass
class Rows:
    """A stretch of a table."""

    t: NDArray[np.int64]
    x: NDArray[Any]
    """Positions, or channel numbers."""
    y: NDArray[Any] | None
    readable: Mask
    wanted: Mask
    pauses: Sequence[int] = ()
    """The rows just before which the detector was not recording."""


class TableSource(ABC):
    """A table file as a `Source`. A format supplies `_read_header` and `_read_rows`."""

    def __init__(self, path: Path, settings: SourceSettings) -> None:
        self.size: tuple[int, int] | None = None
        self.progress = 0.0
        self.rows = math.inf
        """Their number, in a format whose files may hold frames too."""
        self.extent = np.array([[np.inf] * 2, [-np.inf] * 2])
        """The least and greatest x and y in a sample of the rows so far, in the file's units."""
        self._path = path
        self._options = settings.input
        self._positions = settings.detector.channels
        self._channel_map: ChannelMap | None = None
        self._has_times = False
        self._broken_rows = 0
        """Rows that are in no `Rows` and have yet to be reported as malformed."""
        self._streams = ExitStack()
        try:
            self._has_rows = bool(self._open().read(1)) and self._read_header()
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _read_header(self) -> bool:
        """Choose the columns. False if the file holds no table at all."""

    @abstractmethod
    def _read_rows(self) -> Iterator[Rows]:
        """Yield the table in order, keeping `progress` up to date."""

    def batches(self) -> Iterator[Batch]:
        kept = filtered = malformed = 0
        for batch in self._batches():
            kept += len(batch.events)
            filtered += batch.skipped.get("filtered", 0)
            malformed += batch.skipped.get("malformed", 0)
            yield batch
        self.progress = 1.0
        if malformed:
            log.warning("%s: %d malformed row(s) left out", self._path, malformed)
        if filtered and not kept:
            log.warning("%s: input.where or the good-time intervals leave no events", self._path)
        elif kept < 2:
            log.warning("%s holds %s", self._path, "only one event" if kept else "no events")

    def close(self) -> None:
        self._streams.close()

    def _open(self, offset: int = 0) -> ByteStream:
        stream = self._streams.enter_context(closing(ByteStream(self._path)))
        stream.skip(offset)
        return stream

    def _select(self, columns: Sequence[Column], time_unit: str = "") -> Selection:
        chosen = select(self._path, columns, self._options, time_unit, bool(self._positions))
        if chosen.by_channel:
            self._channel_map = ChannelMap(self._path, self._positions)
            self.size = self._channel_map.size
        if chosen.y is None:
            self.extent[:, 1] = self._options.origin[1]
        return chosen

    def _set_size(self, sides: Sequence[float] | None) -> None:
        """From the sides that a header gives, in the file's units."""
        if sides is not None:
            ends = (np.subtract(sides, 1) - self._options.origin) / self._options.pixel_size
            width, height = (math.ceil(min(end, MAX_SIDE) + 0.5) for end in ends.clip(-1))
            is_usable = min(width, height) > 0 and max(width, height) <= MAX_SIDE
            self.size = (width, height) if is_usable else None

    def _select_fixed(self, *names: str) -> tuple[list[Column], Selection]:
        """For a format that fixes its own columns, so that only `input.where` applies."""
        self._options = self._options.model_copy(update={"columns": None, "time_unit": None})
        columns = [Column.titled(name) for name in names]
        return columns, self._select(columns)

    def _check_types(
        self, dtypes: Mapping[int, np.dtype], columns: Sequence[Column], chosen: Selection
    ) -> None:
        for index, dtype in dtypes.items():
            column = columns[index]
            is_event_field = index in (chosen.t, chosen.x, chosen.y)
            if dtype.kind not in ("iuf" if is_event_field else "iufbSU"):
                raise PhotonlockError(
                    f"{self._path}: column {column.name!r} holds {dtype}, not one number a row"
                )

    def _batches(self) -> Iterator[Batch]:
        for rows in self._read_rows() if self._has_rows else ():
            starts = sorted({*range(0, len(rows.t), BATCH_EVENTS), *rows.pauses})
            for start, stop in itertools.pairwise([*starts, len(rows.t)]):
                yield self._batch(rows, slice(start, stop))
        if self._broken_rows:
            yield Batch(np.empty(0, EVENT), skipped={"malformed": self._broken_rows})

    def _batch(self, rows: Rows, part: slice) -> Batch:
        wanted = rows.wanted[part]
        keep = wanted & rows.readable[part]
        events = np.empty(len(keep), EVENT)
        with np.errstate(over="ignore", invalid="ignore"):
            events["t"], events["x"] = rows.t[part], self._in_pixels(0, rows.x[part], keep)
            events["y"] = 0 if rows.y is None else self._in_pixels(1, rows.y[part], keep)
        if self._channel_map:
            keep &= np.isfinite(rows.x[part])
        if not keep.all():
            events = events[keep]
        if self._channel_map:
            events["x"], events["y"] = self._channel_map.place(rows.x[part][keep])
        wanted_count = int(np.count_nonzero(wanted))
        skipped = {
            "filtered": len(keep) - wanted_count,
            "malformed": wanted_count - len(events) + self._broken_rows,
        }
        self._broken_rows = 0
        skipped = {reason: count for reason, count in skipped.items() if count}
        return Batch(events, skipped=skipped, notes=[PAUSE] * (part.start in rows.pauses))

    def _in_pixels(self, axis: int, values: NDArray[Any], keep: Mask) -> NDArray[Any]:
        sample = slice(None, None, len(values) // _SAMPLES_OF_A_BATCH + 1)
        seen, extent = values[sample].astype(np.float64), self.extent[:, axis]
        seen = seen[keep[sample] & np.isfinite(seen)]
        extent[:] = seen.min(initial=extent[0]), seen.max(initial=extent[1])
        if not self._options.is_physical:
            return values
        return (values.astype(np.float64) - self._options.origin[axis]) / self._options.pixel_size

    def _check_time_unit(self, values: NDArray[Any], in_range: Mask, chosen: Selection) -> None:
        """A few times out of range are damage; all of them are a wrong unit."""
        if self._has_times:
            return
        numbers = np.isfinite(values) & (values != 0)
        self._has_times = bool((numbers & in_range).any())
        if numbers.any() and not self._has_times:
            raise PhotonlockError(
                f"{self._path}: times such as {values[numbers][0]:g} are more than 146 years from "
                "the clock's zero: set input.time_unit to their unit, or count from a later zero"
            )
        times = values[numbers]
        is_many = len(times) >= _MANY_TIMES or bool((np.abs(times) >= _MANY_SECONDS).any())
        is_whole = values.dtype.kind != "f" or (is_many and not (times % 1).any())
        if self._has_times and is_whole and not chosen.has_unit:
            message = "%s: integer times are read as seconds; input.time_unit chooses otherwise"
            log.warning(message, self._path)

    def _numeric_rows(
        self, values: Mapping[int, NDArray[Any]], columns: Sequence[Column], chosen: Selection
    ) -> Rows:
        """Rows from the typed columns of a binary table."""
        t, readable = nanoseconds(values[chosen.t], chosen.scale)
        self._check_time_unit(values[chosen.t], readable, chosen)
        wanted = np.ones(len(t), np.bool_)
        for index, value in chosen.where.items():
            wanted &= _equal(values[index], value, columns[index])
        y = None if chosen.y is None else values[chosen.y]
        return Rows(t, values[chosen.x], y, readable, wanted)

    def _records(self, stream: ByteStream, record: np.dtype, count: int) -> Iterator[NDArray[Any]]:
        """Up to `count` fixed-size records, a batch at a time."""
        step = min(BATCH_EVENTS, _MAX_READ_BYTES // record.itemsize)
        for start in range(0, count, step):
            asked = min(step, count - start)
            data = stream.read(asked * record.itemsize)
            whole, remainder = divmod(len(data), record.itemsize)
            self.progress = (start + whole) / count
            yield np.frombuffer(data, record, whole)
            if whole < asked:
                self._broken_rows += bool(remainder)
                self._warn_of_cut(start + whole, count)
                return
        # gzip verifies its checksum only at the end.
        while stream.gzipped and stream.read(_MAX_READ_BYTES):
            pass

    def _warn_of_cut(self, whole: int, count: int) -> None:
        log.warning("%s is cut short: it holds %d of its %d rows", self._path, whole, count)

    def _require_record_size(self, size: int) -> None:
        if not 0 < size <= MAX_RECORD_BYTES:
            raise PhotonlockError(
                f"{self._path} has rows of {size:,} bytes; the limit is 1 to {MAX_RECORD_BYTES:,}"
            )


def nanoseconds(times: NDArray[Any], scale: TimeScale) -> tuple[NDArray[np.int64], Mask]:
    """`times` to the nearest nanosecond, and which of them are finite and in range."""
    with np.errstate(over="ignore", invalid="ignore"):
        in_range = np.abs(times.astype(np.float64)) * float(scale.nanoseconds) < MAX_TIME
    if not in_range.all():
        times = np.where(in_range, times, 0)
    if (power := scale.power) >= 0:
        return to_nanoseconds(times, int(scale.nanoseconds)), in_range
    wide = {"i": np.int64, "u": np.uint64, "f": np.float64}[times.dtype.kind]
    whole, remainder = np.divmod(times.astype(wide), 10**-power)
    return whole.astype(np.int64) + (2 * remainder >= 10**-power), in_range


def _as_number(value: int | float | str, column: Column) -> int | float:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        raise PhotonlockError(
            f"input.where: column {column.name!r} holds numbers, not text like {value!r}"
        ) from None


def _equal(values: NDArray[Any], wanted: int | float | str, column: Column) -> Mask:
    if values.dtype.kind in "SU":
        text = str(wanted).encode() if values.dtype.kind == "S" else str(wanted)
        return np.strings.strip(values) == text
    with np.errstate(over="ignore", invalid="ignore"):
        return values == _as_number(wanted, column)
