"""Hands estimates to the web process, never waiting for it."""

import math
import time
from typing import Any

import numpy as np

from ...core.estimates import Estimates, Reader, State
from ...hardware.ring import Ring
from ...hardware.settings import Physical, SourceSettings
from .link import grid_row, snapshot_type

_NO_ESTIMATE = (0, *[math.nan] * 5, State.SEARCHING, math.nan, math.nan)
_NO_COMMAND = (0, 0, math.nan, math.nan, False)
_NO_TRUTH = (0, math.nan, math.nan)

_SLOWEST_RATE, _FASTEST_RATE = 20.0, 2000.0
# Publishing faster than the keenest subscriber reads keeps what each one gets fresh.
_OVERSAMPLING = 3.0


class Snapshots:
    def __init__(self, ring: Ring, settings: SourceSettings) -> None:
        self._is_field, mirrors = settings.spot.field, len(settings.mirror_names)
        self._physical = settings.physical or Physical(math.nan, (0.0, 0.0))
        self.due = 0.0
        self.knock: tuple[int, int, float, float] = (0, 0, math.nan, math.nan)
        self._ring = ring
        self._record = np.zeros(1, snapshot_type(mirrors))
        self._seq = 0
        self._period = 1 / _SLOWEST_RATE

    def set_demand(self, rate: float) -> None:
        self._period = 1 / min(max(_OVERSAMPLING * rate, _SLOWEST_RATE), _FASTEST_RATE)
        self.due = 0.0

    def publish(self, estimate: Any, commands: list[Any], truth: Any) -> None:
        now = time.monotonic()
        self._seq += 1
        fields = _NO_ESTIMATE if estimate is None else estimate.item()
        self._record[0] = (
            self._seq,
            now,
            estimate is not None,
            fields[: len(_NO_ESTIMATE)],
            (self._is_field, *(fields[len(_NO_ESTIMATE) :] or (math.nan, math.nan))),
            *self._physical,
            [command or _NO_COMMAND for command in commands],
            self.knock,
            truth or _NO_TRUTH,
        )
        self._ring.push(self._record)
        self.due = now + self._period

    def repeat(self) -> None:
        """Publish the last snapshot again with the newest knock, so that none is overwritten."""
        self._record["knock"] = self.knock
        self._ring.push(self._record)


class GridOutlet:
    """Numbers one grid's rows. Those that do not fit in the ring show as a gap in the numbers."""

    def __init__(self, ring: Ring, grid: int, every: float) -> None:
        self.reader = Reader(every, self._take, self._skip)
        self._ring, self._grid = ring, grid
        self._index = 0

    def _take(self, rows: Estimates) -> None:
        # No buffer is kept: this object is in a cycle, and would hold it until a full collection.
        records = np.empty(len(rows), grid_row(rows.dtype))
        records["grid"] = self._grid
        records["index"] = np.arange(self._index, self._index + len(rows))
        records["estimate"] = rows
        self._ring.push(records)
        self._index += len(rows)

    def _skip(self, count: int) -> None:
        self._index += count
