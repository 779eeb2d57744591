"""The good-time intervals of a FITS event list."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags, Ints
from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME
from .columns import TimeScale, time_scale
from .fits_tables import BinaryTable, Header
from .table import nanoseconds

_CHIP_COLUMNS = ("ccdid", "ccdnr")
_CHIPS_PER_QUADRANT = 3

Records = NDArray[np.uint8]


class _Intervals:
    """A union of closed intervals, given as an n×2 array in any order."""

    def __init__(self, bounds: Ints) -> None:
        starts, stops = bounds[np.argsort(bounds[:, 0])].T
        self._starts = starts
        self._covered_until = np.maximum.accumulate(np.append(np.iinfo(np.int64).min, stops))

    def contain(self, t: Ints) -> Flags:
        return t <= self._covered_until[np.searchsorted(self._starts, t, side="right")]

    @property
    def resumptions(self) -> Ints:
        """The starts that come after a gap."""
        return self._starts[self._starts > self._covered_until[:-1]][1:]


class GoodTimes:
    def __init__(
        self,
        events: BinaryTable,
        tables: list[BinaryTable],
        read: Callable[[BinaryTable], Records | None],
        scale: TimeScale,
        is_scale_given: bool,
    ) -> None:
        """`read` gives a table's records, or None if it is cut short. `scale` is the events'."""
        self._events, self._read, self._scale = events, read, scale
        self._is_scale_given = is_scale_given
        self._chip_column = events.index(*_CHIP_COLUMNS)
        tables = [table for table in tables if is_good_times(table)]
        by_chip: dict[float | None, list[BinaryTable]] = {}
        # Chandra and XMM-Newton keep one table of intervals for each chip.
        if len(tables) > 1 and self._chip_column is not None and None not in map(_chip, tables):
            events.require_scalar(self._chip_column, numeric=True)
            for table in tables:
                by_chip.setdefault(_chip(table), []).append(table)
        elif tables:
            by_chip[None] = [table for table in tables if table.name in ("GTI", "STDGTI")] or tables
        bounds = {
            chip: np.concatenate(list(map(self._bounds, group))) for chip, group in by_chip.items()
        }
        self._intervals = {chip: _Intervals(each) for chip, each in bounds.items()}
        self.resumptions = _Intervals(
            np.concatenate([np.zeros((0, 2), np.int64), *bounds.values()])
        ).resumptions
        """When good time begins again, after a gap on every chip."""

    def contain(self, records: Records, t: Ints) -> Flags:
        good = np.ones(len(t), np.bool_)
        for chip, intervals in self._intervals.items():
            if chip is None or self._chip_column is None:
                return intervals.contain(t)
            on_chip = self._events.values(records, self._chip_column) == chip
            good[on_chip] = intervals.contain(t[on_chip])
        return good

    def _bounds(self, table: BinaryTable) -> Ints:
        if (records := self._read(table)) is None:
            return np.array([[-MAX_TIME, MAX_TIME]])
        events_zero, zero = self._zero(self._events.header) or 0, self._zero(table.header)
        shift = 0 if zero is None else zero - events_zero
        if abs(shift) > MAX_TIME:
            raise PhotonlockError(f"the table {table.name} counts from over 146 years away")
        bounds = []
        for index in (table.index("start"), table.index("stop")):
            if index is None:
                raise table.header.damaged(f"the table {table.name} lacks START or STOP")
            table.require_scalar(index, numeric=True)
            values, unit = table.values(records, index), table.columns[index].unit
            t, in_range = nanoseconds(values, self._scale_of(unit or table.header.text("TIMEUNIT")))
            bounds.append(np.where(in_range, t + shift, np.where(values > 0, MAX_TIME, -MAX_TIME)))
        return np.column_stack(bounds)

    def _scale_of(self, unit: str) -> TimeScale:
        return self._scale if self._is_scale_given else time_scale(unit) or self._scale

    def _zero(self, header: Header) -> int | None:
        """The nanoseconds to add to a table's times, by the FITS keyword or else OGIP's."""
        for keys in (("TIMEOFFS",), ("TIMEZERI", "TIMEZERF"), ("TIMEZERO",)):
            if any(key in header for key in keys):
                unit = self._scale_of(header.text("TIMEUNIT")).nanoseconds
                parts = (divmod(min(max(header.number(key, 0), -1e30), 1e30), 1) for key in keys)
                return sum(round(int(whole) * unit) + round(rest * unit) for whole, rest in parts)
        return None


def is_good_times(table: BinaryTable) -> bool:
    return table.role == "GTI" or "GTI" in table.name


def _chip(table: BinaryTable) -> float | None:
    header = table.header
    # XMM-Newton's EPIC-pn counts from 0 in each quadrant here, and from 1 to 12 in its events.
    if "QUADRANT" in header and "CCDID" in header:
        return _CHIPS_PER_QUADRANT * header.number("QUADRANT", 0) + header.number("CCDID", 0) + 1
    return next((header.number(key, 0) for key in ("CCD_ID", "CCDID") if key in header), None)
