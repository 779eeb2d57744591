"""An HDF5 dataset's frames, in bounded memory whatever its chunks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....core.errors import PhotonlockError
from ...extras import library_errors
from ..hdf5_datasets import require_readable
from .raw import BLOCK_BYTES, GATHERED_BYTES, scratch_file
from .stack import Layout


def read_blocks(path: Path, dataset: Any, layout: Layout) -> Iterator[Any]:
    """HDF5 unzips a whole chunk for any part of it, so each is read once."""
    with library_errors(path, "HDF5"):
        require_readable(path, dataset)
    if (count := math.prod(layout.leading)) == 1:
        yield _read(path, dataset, ())
        return
    before = (0,) * (layout.leading.index(count))
    chunks = (dataset.chunks or (1,) * dataset.ndim)[len(before) :]
    depth, frame_bytes = min(chunks[0], count), math.prod(layout.stored) * dataset.dtype.itemsize
    if depth == count and math.prod(chunks) * dataset.dtype.itemsize > 2 * GATHERED_BYTES:
        raise PhotonlockError(
            f"{path}: {dataset.name} has chunks of {dataset.chunks}, which are over 32 MiB and as "
            "long as the film: save it with a chunk to a frame, as h5repack can"
        )
    is_tiled = any(
        chunk < side
        for chunk, side in zip(chunks[1:], dataset.shape[len(before) + 1 :], strict=True)
    )
    step = depth * max(BLOCK_BYTES // (depth * frame_bytes), 1)
    for first in range(0, count, step):
        frames = slice(first, min(first + step, count))
        if is_tiled and depth > 1 and depth * frame_bytes > GATHERED_BYTES:
            yield from _gathered(
                path, dataset, (*before, frames), max(GATHERED_BYTES // frame_bytes, 1)
            )
        else:
            yield _read(path, dataset, (*before, frames))


def _gathered(path: Path, dataset: Any, at: tuple[Any, ...], step: int) -> Iterator[Any]:
    """Tiles that run along time go through a file, and come back `step` frames at a time."""
    shape, chunks = dataset.shape[len(at) :], dataset.chunks[len(at) :]
    corners = np.ndindex(*(-(-side // chunk) for side, chunk in zip(shape, chunks, strict=True)))
    tiles = [
        tuple(slice(n * chunk, (n + 1) * chunk) for n, chunk in zip(corner, chunks, strict=True))
        for corner in corners
    ]
    count, starts, size = at[-1].stop - at[-1].start, [0], dataset.dtype.itemsize
    with scratch_file(path, f"its chunks of {dataset.chunks} run along time") as scratch:
        for tile in tiles:
            values = _read(path, dataset, (*at, *tile))
            # A hole in the file reads as zeros, and takes no room.
            if values.any():
                scratch.seek(starts[-1])
                scratch.write(values.data)
            starts.append(starts[-1] + values.nbytes)
        scratch.truncate(starts[-1])
        for first in range(0, count, step):
            block = np.empty((min(step, count - first), *shape), dataset.dtype)
            for tile, start in zip(tiles, starts, strict=False):
                part = block[:, *tile]
                scratch.seek(start + first * part[0].size * size)
                part[...] = np.frombuffer(scratch.read(part.nbytes), part.dtype).reshape(part.shape)
            yield block


def _read(path: Path, dataset: Any, at: tuple[Any, ...]) -> Any:
    with library_errors(path, "HDF5"):
        return dataset[at]
