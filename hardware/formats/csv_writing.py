"""Writing CSV. It stands apart because importing Arrow takes 60 MB, in each process."""

from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import ArrayLike
from pyarrow import csv as arrow_csv

from ...core.events import SECOND, Events

# Arrow makes these functions when it is imported, so a type checker cannot see them.
_compute: Any = pyarrow.compute


def seconds_column(t_ns: ArrayLike) -> pa.Array:
    """Nanoseconds as strings of seconds with all nine decimals.

    Write them with `quoting_style="none"`. They are strings because Arrow prints a decimal128
    under a microsecond with an exponent, as in 0E-9.
    """
    t = np.asarray(t_ns, np.int64)
    whole, fraction = np.divmod(np.abs(t).view(np.uint64), SECOND)
    # The leading 1 keeps the fraction's zeros, then gives way to the point.
    decimals = _compute.binary_replace_slice(pa.array(fraction + SECOND).cast("string"), 0, 1, ".")
    signs = _compute.if_else(pa.array(t < 0), "-", "")
    return _compute.binary_join_element_wise(signs, pa.array(whole).cast("string"), decimals, "")


class CsvWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(b"t,x,y\n")

    def write(self, events: Events) -> None:
        table = pa.table({"t": seconds_column(events["t"]), "x": events["x"], "y": events["y"]})
        options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
        arrow_csv.write_csv(table, self._file, options)
