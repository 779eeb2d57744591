"""NumPy `.npy` files: structured arrays, and plain ones with a row for each event."""

import io
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ...core.events import EVENT
from .columns import Column, numbered
from .table import BATCH_EVENTS, Rows, TableSource

log = logging.getLogger("photonlock")

MAX_PLAIN_COLUMNS = 1024
_MAX_HEADER_BYTES = 65_536


def read_header(path: Path, stream: Any) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether it is in Fortran order, the type, and where the values start."""
    head = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(head) == (1, 0):
                shape, by_column, dtype = npy_format.read_array_header_1_0(head)
            else:
                shape, by_column, dtype = npy_format.read_array_header_2_0(head)
    # NumPy evaluates the header as a Python literal, which fails in many ways.
    except Exception as error:
        cause = str(error).partition("\n")[0][:100]
        raise PhotonlockError(f"{path} has no valid .npy header: {cause}") from None
    if any(length < 0 for length in shape):
        raise PhotonlockError(f"{path} has no valid .npy header: its shape is {shape}")
    return shape, by_column, dtype, head.tell()


class NpySource(TableSource):
    def _read_header(self) -> bool:
        shape, self._by_column, self._dtype, self._start = read_header(self._path, self._open())
        if self._dtype.hasobject:
            raise PhotonlockError(f"{self._path} holds pickled objects, which are never loaded")
        self._require_record_size(self._dtype.itemsize)
        names = self._dtype.names
        if names and len(shape) <= 1:
            self._columns = [Column.titled(name) for name in names]
        elif not names and len(shape) == 2 and 2 <= shape[1] <= MAX_PLAIN_COLUMNS:
            self._columns = numbered(shape[1])
        elif shape == (0,):
            return False
        else:
            raise PhotonlockError(
                f"{self._path} holds an array of shape {shape}: it must be n×3 (t, x, y), "
                "n×2 (t, x), n records with named fields, or n frames of height × width"
            )
        self._count = shape[0] if shape else 1
        ours = names and all(
            name in names and self._dtype[name].newbyteorder("<") == EVENT[name] for name in "txy"
        )
        self._chosen = self._select(self._columns, "ns" if ours else "")
        dtypes = {
            index: self._dtype[index] if names else self._dtype for index in self._chosen.used
        }
        self._check_types(dtypes, self._columns, self._chosen)
        return True

    def _read_rows(self) -> Iterator[Rows]:
        is_columnar = self._by_column and not self._dtype.names
        for values in self._read_by_column() if is_columnar else self._read_by_row():
            yield self._numeric_rows(values, self._columns, self._chosen)

    def _read_by_row(self) -> Iterator[dict[int, NDArray[Any]]]:
        names = self._dtype.names
        record = self._dtype if names else np.dtype((self._dtype, (len(self._columns),)))
        stream = self._open(self._start)
        for records in self._records(stream, record, self._count):
            yield {
                index: records[names[index]] if names else records[:, index]
                for index in self._chosen.used
            }
        if stream.read(1) or stream.position > self._start + self._count * record.itemsize:
            log.warning("%s: only its first array, of %d rows, is read", self._path, self._count)

    def _read_by_column(self) -> Iterator[dict[int, NDArray[Any]]]:
        """Fortran order, which is how `np.array([t, x, y]).T` is saved."""
        size = self._dtype.itemsize
        streams = {
            index: self._open(self._start + index * self._count * size)
            for index in self._chosen.used
        }
        complete = 0
        for start in range(0, self._count, BATCH_EVENTS):
            asked = min(BATCH_EVENTS, self._count - start) * size
            pieces = {index: stream.read(asked) for index, stream in streams.items()}
            lengths = [len(piece) for piece in pieces.values()]
            whole, begun = min(lengths) // size, -(-max(lengths) // size)
            if not begun:
                break
            complete += whole
            self._broken_rows += begun - whole
            self.progress = (start + begun) / self._count
            yield {index: np.frombuffer(data, self._dtype, whole) for index, data in pieces.items()}
        # gzip verifies its checksum only at the end.
        streams[max(streams)].skip(len(self._columns) * self._count * size)
        if complete < self._count:
            self._warn_of_cut(complete, self._count)
