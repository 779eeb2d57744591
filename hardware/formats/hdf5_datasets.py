"""Opening an HDF5 file, and reading its datasets a stretch at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import PhotonlockError
from ..extras import import_extra, library_errors
from .table import BATCH_EVENTS

MAX_CHUNK_BYTES = 1 << 30
_MOST_LINKS, _UNLIMITED = 8, 2**62


def open_root(path: Path) -> Any:
    h5py = import_extra("h5py", "hdf5")
    with library_errors(path, "HDF5"):
        try:
            # Whole chunks are read once each, so a cache would only hold memory.
            return h5py.File(path, "r", rdcc_nbytes=0, locking="best-effort")
        except OSError as error:
            if isinstance(error, BlockingIOError) or "open for write" in str(error):
                raise PhotonlockError(
                    f"{path} is open for writing in another program: close it there, "
                    "or run h5clear -s on it if that program has crashed"
                ) from None
            raise


def is_dataset(node: Any) -> bool:
    return getattr(node, "shape", None) is not None


def require_readable(path: Path, dataset: Any, depth: int = 0) -> None:
    """HDF5 gives zeros for rows that were never written, and they would pass for data."""
    if dataset.is_virtual:
        _require_sources(path, dataset, depth)
    if dataset.chunks:
        _require_filters(path, dataset)
        if math.prod(dataset.chunks) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
            raise PhotonlockError(f"{path}: {dataset.name} has chunks over the limit of 1 GiB")
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        is_whole = dataset.id.get_num_chunks() >= math.prod(-(-n // step) for n, step in sides)
    else:
        is_whole = dataset.is_virtual or not dataset.size or dataset.id.get_storage_size() > 0
    if not is_whole:
        raise PhotonlockError(f"{path}: {dataset.name} has rows that were never written")


def missing_file(group: Any, name: str) -> str | None:
    """For a name that leads nowhere, the file that it is an external link to."""
    for _ in range(_MOST_LINKS):
        link = group.get(name, getlink=True)
        if hasattr(link, "filename") or not hasattr(link, "path"):
            return getattr(link, "filename", None)
        name = link.path
    return None


def _require_sources(path: Path, dataset: Any, depth: int) -> None:
    """HDF5 fills in silence whatever it cannot find of a virtual dataset."""
    own = Path(dataset.file.filename)
    if depth > _MOST_LINKS:
        raise PhotonlockError(f"{path}: the sources of {dataset.name} lead round in a circle")
    wanted: dict[tuple[str, str], int] = {}
    for space, file, name, _ in dataset.virtual_sources():
        # With "%b" in its name, a source is as many files as there are.
        if "%" not in file + name:
            with suppress(RuntimeError, ValueError):
                wanted[file, name] = max(
                    wanted.setdefault((file, name), 0), space.get_select_npoints()
                )
    for (file, name), size in wanted.items():
        # These are the places in which HDF5 looks.
        places = (
            (own,) if file == "." else (own.parent / file, Path(file), own.parent / Path(file).name)
        )
        if found := next((place for place in places if place.is_file()), None):
            with open_root(found) as root:
                if is_dataset(source := root.get(name)):
                    if source.size < size < _UNLIMITED:
                        raise PhotonlockError(f"{path}: {name} in {found.name} is cut short")
                    require_readable(found, source, depth + 1)
                    continue
                file = missing_file(root, name) or f"{name} of {found.name}"
        raise PhotonlockError(
            f"{path}: part of {dataset.name} lies in {file}, which is missing: "
            "put it beside this file"
        )


def _require_filters(path: Path, dataset: Any) -> None:
    has_filter, pipeline = (
        import_extra("h5py", "hdf5").h5z.filter_avail,
        dataset.id.get_create_plist(),
    )
    for number, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not has_filter(number):
            # Importing it registers Blosc, Zstandard, LZ4, Bitshuffle and more.
            import_extra("hdf5plugin", "hdf5")
        if not has_filter(number):
            raise PhotonlockError(
                f"{path}: {dataset.name} is compressed with the filter {number} "
                f"({name.decode(errors='replace')[:40]!r}), which is not installed: "
                "save it with gzip or Blosc, or set HDF5_PLUGIN_PATH"
            )


def stretches(datasets: Sequence[Any], count: int, rows: int = BATCH_EVENTS) -> Iterator[slice]:
    """About `rows` at a time, in whole chunks, since HDF5 unzips a chunk for any part of it."""
    chunk = max(dataset.chunks[0] if dataset.chunks else 1 for dataset in datasets)
    step = chunk * max(1, rows // chunk)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def unit_of(dataset: Any) -> str:
    stated = next((key for key in dataset.attrs if key.lower() in ("unit", "units")), None)
    if stated is None:
        return ""
    unit = next(iter(np.ravel(dataset.attrs[stated])), "")
    return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
