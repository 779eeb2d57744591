"""Estimates as CSV."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...core.errors import PhotonlockError
from ...core.estimates import ESTIMATE, Estimates, State, estimate_type
from ...core.settings.bench import ONLY
from ...hardware.formats.csv_writing import seconds_column
from ...hardware.settings import SourceSettings

_STATE_NAMES = [str(state) for state in State]
_ROWS_AT_ONCE = 4096
_OPTIONS = csv.WriteOptions(include_header=False, quoting_style="none")


def _columns(beams: Mapping[str, SourceSettings]) -> list[str]:
    names = list(ESTIMATE.names or ())
    names += ["x_physical", "y_physical"] * any(each.physical for each in beams.values())
    names += ["angle", "var_angle"] * any(each.spot.field for each in beams.values())
    return names + ["beam"] * (list(beams) != [ONLY])


class EstimateCsv:
    """Rows are gathered until `flush`, since formatting a few costs as much as a thousand.

    On a bench the last column names the beam, and a column that only some have is empty for others.
    """

    def __init__(self, file: BinaryIO, beams: Mapping[str, SourceSettings]) -> None:
        self._file, self._beams, self._count = file, beams, 0
        self._gathered: dict[str, list[bytes]] = {name: [] for name in beams}
        self._names = _columns(beams)
        file.write(",".join(self._names).encode() + b"\n")

    def go_on_with(self, beams: Mapping[str, SourceSettings]) -> None:
        """The rows that follow are of another run."""
        self.flush()
        if more := [name for name in _columns(beams) if name not in self._names]:
            raise PhotonlockError(
                f"a later run has the column {more[0]}, which the first has not: "
                "take one at a time, with --from and --to"
            )
        self._beams, self._gathered = beams, {name: [] for name in beams}

    def write(self, item: tuple[str, Estimates]) -> None:
        beam, rows = item
        self._gathered[beam].append(rows.tobytes())
        self._count += len(rows)
        if self._count >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        self._count = 0
        for beam, parts in self._gathered.items():
            rows = np.frombuffer(b"".join(parts), estimate_type(self._beams[beam].spot.field))
            parts.clear()
            if len(rows):
                self._format(beam, rows)
        self._file.flush()

    def _format(self, beam: str, rows: Estimates) -> None:
        columns = dict.fromkeys(self._names, pa.nulls(len(rows), pa.float64()))
        for name in rows.dtype.names or ():
            columns[name] = pa.array(np.ascontiguousarray(rows[name]), from_pandas=True)
        columns["t"] = seconds_column(rows["t"])
        columns["state"] = pa.array(_STATE_NAMES).take(columns["state"])
        if physical := self._beams[beam].physical:
            for axis, origin in zip("xy", physical.origin, strict=True):
                places = origin + rows[axis] * physical.pitch
                columns[f"{axis}_physical"] = pa.array(places, from_pandas=True)
        if "beam" in columns:
            columns["beam"] = pa.repeat(beam, len(rows))
        text = pa.BufferOutputStream()
        csv.write_csv(pa.table(columns), text, _OPTIONS)
        self._file.write(text.getvalue())
