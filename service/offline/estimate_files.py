"""Estimates as CSV."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...core.estimates import ESTIMATE, Estimates, State, estimate_type
from ...hardware.formats.csv_writing import seconds_column
from ...hardware.settings import Physical

_STATE_NAMES = [str(state) for state in State]
_ROWS_AT_ONCE = 4096
_OPTIONS = csv.WriteOptions(include_header=False, quoting_style="none")


class EstimateCsv:
    """Rows are gathered until `flush`, since formatting a few costs as much as a thousand."""

    def __init__(
        self, file: BinaryIO, physical: Physical | None = None, is_field: bool = False
    ) -> None:
        self._file, self._physical = file, physical
        self._dtype, usual = estimate_type(is_field), list(ESTIMATE.names or ())
        self._gathered: list[bytes] = []
        self._count = 0
        more = ["x_physical", "y_physical"] if physical else []
        self._names = usual + more + list(self._dtype.names or ())[len(usual) :]
        file.write(",".join(self._names).encode() + b"\n")

    def write(self, rows: Estimates) -> None:
        self._gathered.append(rows.tobytes())
        self._count += len(rows)
        if self._count >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        rows = np.frombuffer(b"".join(self._gathered), self._dtype)
        self._gathered, self._count = [], 0
        if len(rows):
            self._format(rows)
        self._file.flush()

    def _format(self, rows: Estimates) -> None:
        columns = {
            name: pa.array(np.ascontiguousarray(rows[name]), from_pandas=True)
            for name in self._dtype.names or ()
        }
        columns["t"] = seconds_column(rows["t"])
        columns["state"] = pa.array(_STATE_NAMES).take(columns["state"])
        if self._physical:
            for axis, origin in zip("xy", self._physical.origin, strict=True):
                places = origin + rows[axis] * self._physical.pitch
                columns[f"{axis}_physical"] = pa.array(places, from_pandas=True)
        text = pa.BufferOutputStream()
        csv.write_csv(pa.table(columns).select(self._names), text, _OPTIONS)
        self._file.write(text.getvalue())
