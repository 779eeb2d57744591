"""Frames whose bytes lie one after another."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from ....core.errors import PhotonlockError

BLOCK_BYTES = 2**21
GATHERED_BYTES = 2**24
"""Those of a block that has to be gathered from all over a file."""


class Stream(Protocol):
    def read(self, count: int, /) -> bytes: ...


Opener = Callable[[], AbstractContextManager[Stream]]
"""Opens a stream at the first value."""


def blocks(opener: Opener, dtype: np.dtype[Any], size: int, count: int) -> Iterator[Any]:
    """Of up to `count` whole records, each of `size` values."""
    step = max(BLOCK_BYTES // (length := max(size * dtype.itemsize, 1)), 1)
    with opener() as stream:
        for first in range(0, count, step):
            data = stream.read(min(step, count - first) * length)
            if not (whole := len(data) // length):
                return
            yield np.frombuffer(data, dtype, whole * size)


def transposed_blocks(
    path: Path, opener: Opener, dtype: np.dtype[Any], shape: tuple[int, ...], count: int
) -> Iterator[Any]:
    """Fortran order: each pixel's values lie together, so a cut leaves no frame whole."""
    pixels = math.prod(shape)
    step, size = max(GATHERED_BYTES // (pixels * dtype.itemsize), 1), dtype.itemsize
    with scratch_file(path, "it is in Fortran order") as scratch:
        # Block by block, so that each is then one read.
        for rows in _rows(opener, dtype, count, pixels):
            first_pixel, values = rows
            for first in range(0, count, step):
                part = values[:, first : first + step]
                scratch.seek((first * pixels + first_pixel * part.shape[1]) * size)
                scratch.write(np.ascontiguousarray(part).data)
            if first_pixel + len(values) == pixels:
                break
        else:
            return
        scratch.seek(0)
        for first in range(0, count, step):
            frames = min(step, count - first)
            block = np.frombuffer(scratch.read(frames * pixels * size), dtype)
            yield from block.reshape(*shape[::-1], frames).T


def _rows(
    opener: Opener, dtype: np.dtype[Any], count: int, pixels: int
) -> Iterator[tuple[int, Any]]:
    first = 0
    for block in blocks(opener, dtype, count, pixels):
        yield first, block.reshape(-1, count)
        first += len(block) // count


@contextmanager
def scratch_file(path: Path, cause: str) -> Iterator[IO[bytes]]:
    """For putting frames together that do not lie together."""
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        raise PhotonlockError(
            f"{path} needs a temporary file, since {cause}, and that failed ({error.strerror}): "
            "set TMPDIR to a folder with room, or save it frame by frame"
        ) from None
