"""PicoQuant `.ptu` files, in T2 and T3 mode."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ..extras import import_extra, library_errors
from .table import Rows, TableSource
from .ticks import Tick

log = logging.getLogger("photonlock")

_RECORD = np.dtype("<u4")
# In every record type this is a photon at time 0, so it decodes to the overflows before it.
_OVERFLOW_PROBE = np.uint32(1 << 28)
_PICOHARP_300 = (0x00010203, 0x00010303)

# It logs harmless tags as errors. What it cannot read, it raises.
logging.getLogger("ptufile").propagate = False
logging.getLogger("ptufile").addHandler(logging.NullHandler())


class PtuSource(TableSource):
    markers = 0
    """Marker records read so far. They are not photons."""

    def _read_header(self) -> bool:
        ptufile = import_extra("ptufile", "ptu")
        with library_errors(self._path, "PTU"):
            file = self._file = self._streams.enter_context(ptufile.PtuFile(self._path))
            record_type = file.tags.get("TTResultFormat_TTTRRecType")
            if record_type not in list(ptufile.PtuRecordType):
                raise PhotonlockError(f"{self._path} has the unknown record type {record_type}")
            self._is_t3 = record_type >> 8 & 0xFF == 3
            if self._is_t3 != file.is_t3:
                raise PhotonlockError(f"{self._path}: its mode and its record type disagree")
            self._start = file.record_offset
            self._stated = int(file.tags.get("TTResult_NumberOfRecords", 0))
        self._first_special = 0xF0000000 if record_type in _PICOHARP_300 else 0x80000000
        self._tick = self._resolution("MeasDesc_GlobalResolution")
        self._delay_bin = self._resolution("MeasDesc_Resolution").nanoseconds if self._is_t3 else 0
        self._columns, self._chosen = self._select_fixed("t (ns)", "channel")
        return True

    def _resolution(self, tag: str) -> Tick:
        return Tick(self._path, tag, self._file.tags.get(tag))

    def _read_rows(self) -> Iterator[Rows]:
        present = -(-(self._path.stat().st_size - self._start) // _RECORD.itemsize)
        # An interrupted measurement leaves the count at 0.
        count = self._stated if self._stated > 0 else present
        if present > count:
            log.warning("%s: only the %d records that it declares are read", self._path, count)
            self._broken_rows += present - count
        overflow = np.uint64(0)
        for records in self._records(self._open(self._start), _RECORD, count):
            with library_errors(self._path, "PTU"):
                decoded = self._file.decode_records(np.append(records, _OVERFLOW_PROBE))
            self.markers += int(np.count_nonzero(decoded["marker"]))
            yield self._photon_rows(
                decoded[np.flatnonzero(records < self._first_special)], overflow
            )
            overflow += decoded["time"][-1]

    def _photon_rows(self, photons: NDArray[Any], overflow: np.uint64) -> Rows:
        delay = photons["dtime"] * self._delay_bin if self._is_t3 else 0.0
        values = {0: self._tick.times(photons["time"] + overflow, delay), 1: photons["channel"]}
        rows = self._numeric_rows(values, self._columns, self._chosen)
        rows.readable &= photons["channel"] >= 0
        return rows
