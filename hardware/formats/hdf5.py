"""HDF5 tables: a compound dataset, sibling one-dimensional datasets, an array or a DataFrame."""

import logging
import pickletools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT
from ..extras import library_errors
from ..settings import SourceSettings
from .columns import Column, has_positions, names_events, numbered
from .hdf5_datasets import is_dataset, open_root, require_readable, stretches, unit_of
from .photon_hdf5 import PhotonHdf5Source, photon_groups
from .table import Rows, TableSource

log = logging.getLogger("photonlock")

_TABLE_NAMES = ("events", "event", "photons", "hits")


def open_hdf5(path: Path, settings: SourceSettings) -> TableSource:
    if path.stat().st_size:
        with library_errors(path, "HDF5"), open_root(path) as root:
            is_photon_hdf5 = bool(photon_groups(root))
        if is_photon_hdf5:
            return PhotonHdf5Source(path, settings)
    return Hdf5Source(path, settings)


@dataclass(frozen=True)
class _Field:
    column: Column
    dataset: Any
    name: str | None = None
    """In a compound dataset."""
    index: int | None = None
    """In a plain array, or in a compound dataset's member that is an array."""

    @property
    def dtype(self) -> np.dtype:
        dtype = self.dataset.dtype if self.name is None else self.dataset.dtype[self.name]
        return dtype if self.index is None else dtype.base

    def within(self, block: Any) -> Any:
        values = block if self.name is None else block[self.name]
        return values if self.index is None else values[:, self.index]


class Hdf5Source(TableSource):
    def _read_header(self) -> bool:
        root = self._streams.enter_context(open_root(self._path))
        with library_errors(self._path, "HDF5"):
            (title, fields), *others = self._candidates(_tables(root))
            self._columns = [field.column for field in fields]
            types = {field.name: field.dtype.newbyteorder("<") for field in fields}
            ours = all(name in types and types[name] == EVENT[name] for name in "txy")
            self._chosen = self._select(self._columns, "ns" if ours else "")
            self._fields = {index: fields[index] for index in self._chosen.used}
            dtypes = {index: field.dtype for index, field in self._fields.items()}
            self._check_types(dtypes, self._columns, self._chosen)
            self._datasets = list({field.dataset: None for field in self._fields.values()})
            self.rows = min(map(len, self._datasets))
            for dataset in self._datasets:
                self._require_record_size(dataset.dtype.itemsize)
                require_readable(self._path, dataset)
        if others:
            log.warning("%s: of %d tables, only %s is read", self._path, len(others) + 1, title)
        return True

    def _candidates(self, tables: dict[str, list[_Field]]) -> list[tuple[str, list[_Field]]]:
        columns = {name: [field.column for field in table] for name, table in tables.items()}
        named = [
            name for name in tables if name.rstrip("/").rpartition("/")[2].lower() in _TABLE_NAMES
        ]
        fitting = [name for name in tables if names_events(columns[name], self._options)]
        if not self._positions:
            fitting = [name for name in fitting if has_positions(columns[name])] or fitting
        candidates = [name for name in named if name in fitting] or fitting or named or list(tables)
        if not candidates:
            raise PhotonlockError(f"{self._path} has no table of events, and no stack of frames")
        return [(name, tables[name]) for name in candidates]

    def _read_rows(self) -> Iterator[Rows]:
        lengths = [len(dataset) for dataset in self._datasets]
        count = min(lengths)
        for part in stretches(self._datasets, count):
            with library_errors(self._path, "HDF5"):
                blocks = {dataset: dataset[part] for dataset in self._datasets}
            values = {i: field.within(blocks[field.dataset]) for i, field in self._fields.items()}
            self.progress = part.stop / count
            yield self._numeric_rows(values, self._columns, self._chosen)
        if count < max(lengths):
            self._broken_rows += max(lengths) - count
            self._warn_of_cut(count, max(lengths))


def _tables(root: Any) -> dict[str, list[_Field]]:
    """Everything that could be a table, by its path."""
    tables: dict[str, list[_Field]] = {}

    def add(name: str, node: Any) -> None:
        if not is_dataset(node):
            return
        if block := re.fullmatch(r"(.*)/(block\d+)_values", f"/{name}"):
            titles = [
                title.decode(errors="replace") for title in node.parent.get(f"{block[2]}_items", ())
            ]
            if node.shape[1:] == (len(titles),):
                fields = (_Field(Column.titled(t), node, None, i) for i, t in enumerate(titles))
                tables.setdefault(f"{block[1]}/", []).extend(fields)
        elif "pandas_type" in node.parent.attrs and not node.dtype.names:
            return
        elif node.ndim == 1 and node.dtype.names:
            tables[f"/{name}"] = [
                field for key in node.dtype.names for field in _members(node, key)
            ]
        elif node.ndim == 1:
            group, _, leaf = name.rpartition("/")
            column = Column.titled(leaf, unit_of(node))
            tables.setdefault(f"/{group}", []).append(_Field(column, node))
        elif node.ndim == 2 and node.shape[1] in (2, 3):
            columns = enumerate(numbered(node.shape[1]))
            tables[f"/{name}"] = [_Field(column, node, None, index) for index, column in columns]

    root.visititems(add)
    return tables


def _members(dataset: Any, name: str) -> list[_Field]:
    """pandas packs columns of one type into one member, and pickles their titles beside it."""
    pickled, shape = dataset.attrs.get(f"{name}_kind"), dataset.dtype[name].shape
    if isinstance(pickled, bytes) and len(shape) == 1:
        # Its texts are only looked at. Loading a pickle could run anything.
        titles = [text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)]
        if len(titles) == shape[0]:
            return [_Field(Column.titled(t), dataset, name, i) for i, t in enumerate(titles)]
    return [_Field(Column.titled(name), dataset, name)]
