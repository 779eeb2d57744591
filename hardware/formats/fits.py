"""FITS event lists, with their good-time intervals applied."""

import logging
from collections.abc import Iterator

import numpy as np

from ...core.errors import PhotonlockError
from .columns import has_positions, names_events
from .fits_tables import BinaryTable, scan
from .good_times import GoodTimes, Records, is_good_times
from .table import Rows, TableSource

log = logging.getLogger("photonlock")


class FitsSource(TableSource):
    def _read_header(self) -> bool:
        tables, is_whole = scan(self._path, self._open())
        table = self._table = self._events_table(tables, is_whole)
        self.rows, unit = table.count, table.header.text("TIMEUNIT")
        # X-ray missions call a photon's energy its channel, so a position column comes first.
        if has_positions(table.columns) and not self._options.columns:
            self._positions = ()
        chosen = self._chosen = self._select(table.columns, unit)
        if chosen.by_channel and not self._positions:
            raise PhotonlockError(
                f"{self._path} gives no positions, only {table.columns[chosen.x].name!r}. In X-ray "
                "tables a channel is an energy; if these are an array's, set detector.channels"
            )
        self._require_record_size(table.row_bytes)
        for index in chosen.used:
            table.require_scalar(index, numeric=index in (chosen.t, chosen.x, chosen.y))
        if not chosen.by_channel:
            width = self._side(chosen.x, 0)
            height = self._options.origin[1] + 1 if chosen.y is None else self._side(chosen.y, 1)
            self._set_size(None if width is None or height is None else (width, height))
        is_given = bool(self._options.time_unit)
        self._good_times = GoodTimes(table, tables, self._whole_table, chosen.scale, is_given)
        if not is_whole:
            log.warning(
                "%s is cut short or damaged: good-time intervals past that point are not applied",
                self._path,
            )
        return True

    def _events_table(self, tables: list[BinaryTable], is_whole: bool) -> BinaryTable:
        named = [table for table in tables if "EVENTS" in (table.name, table.role)]
        fitting = [table for table in tables if names_events(table.columns, self._options)]
        fitting = [table for table in fitting if has_positions(table.columns)] or fitting
        others = [table for table in tables if not is_good_times(table)]
        candidates = [table for table in named if table in fitting] or named or fitting or others
        if not candidates:
            cause = "" if is_whole else ": it is cut short or damaged"
            raise PhotonlockError(
                f"{self._path} has no binary table of events, nor an image{cause}"
            )
        if len(candidates) > 1 and fitting:
            log.warning(
                "%s: only the first of %d event tables is read", self._path, len(candidates)
            )
        return candidates[0]

    def _side(self, index: int, axis: int) -> float | None:
        """From 0 to TLMAX. A column that counts from 1 leaves pixel 0 unused."""
        header, origin = self._table.header, self._options.origin[axis]
        try:
            lowest = header.number(f"TLMIN{index + 1}", origin)
            highest = header.number(f"TLMAX{index + 1}", -np.inf)
        except PhotonlockError:
            return None
        return highest + 1 if lowest - origin >= -self._options.pixel_size / 2 else None

    def _whole_table(self, table: BinaryTable) -> Records | None:
        self._require_record_size(table.row_bytes)
        stream = self._open(table.start)
        data = stream.read(size := table.count * table.row_bytes)
        stream.close()
        return np.frombuffer(data, table.record) if len(data) == size else None

    def _read_rows(self) -> Iterator[Rows]:
        table, chosen, stretch = self._table, self._chosen, None
        for records in self._records(self._open(table.start), table.record, table.count):
            values = {index: table.values(records, index) for index in chosen.used}
            for index in (chosen.x, chosen.y):
                if index is not None and (nulls := table.nulls(records, index)).any():
                    values[index] = np.where(nulls, np.nan, values[index])
            # Times stay integers, so a null one is zeroed and marked in place of a NaN.
            timeless = table.nulls(records, chosen.t)
            values[chosen.t] = np.where(timeless, 0, values[chosen.t])
            rows = self._numeric_rows(values, table.columns, chosen)
            rows.readable &= ~timeless
            rows.wanted &= self._good_times.contain(records, rows.t) | ~rows.readable
            kept = np.flatnonzero(rows.wanted & rows.readable)
            if len(kept) and len(resumptions := self._good_times.resumptions):
                stretches = np.searchsorted(resumptions, rows.t[kept], "right")
                # In a table that is not in time order, each gap is still passed only once.
                stretch = stretches[0] if stretch is None else stretch
                stretches = np.maximum.accumulate(np.append(stretch, stretches))
                rows.pauses, stretch = kept[np.diff(stretches) > 0].tolist(), stretches[-1]
            yield rows
