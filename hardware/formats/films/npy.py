"""A `.npy` array of frames. A second array in the same file, one to a frame, holds their times."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....core.events import SECOND
from ..byte_stream import opened_at
from ..npy import read_header
from .raw import Opener, blocks, transposed_blocks
from .stack import Layout, Stack, Times, nanoseconds

# A flat array with a shorter side, or a more lopsided one, is a table.
_SHORTEST_SIDE = 16


class Array(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    opener: Opener

    @property
    def could_be_frames(self) -> bool:
        shape = self.shape
        is_image = len(shape) == 2 and _SHORTEST_SIDE <= min(shape) >= max(shape) / _SHORTEST_SIDE
        return self.dtype.kind in "buif" and (len(shape) > 2 or is_image)

    def stack(self, path: Path, name: str, width: int | None) -> Stack:
        layout = Layout.of(self.shape, width)
        count = math.prod(layout.leading)
        read = partial(blocks, self.opener, self.dtype, math.prod(layout.stored), count)
        if self.is_fortran and count:
            read = partial(transposed_blocks, path, self.opener, self.dtype, layout.stored, count)
        return layout.stack(name, self.dtype, read)

    def could_time(self, stack: Stack) -> bool:
        """Whole numbers could be in any unit."""
        return self.shape == (stack.count,) and self.dtype.kind in "fmM"

    def times(self) -> Times:
        values = blocks(self.opener, self.dtype, 1, self.shape[0])
        if self.dtype.kind == "f":
            return nanoseconds(values, SECOND)
        counts = (block.astype(f"{self.dtype.kind}8[ns]") for block in values)
        return (None if np.isnat(t) else int(t.astype("i8")) for block in counts for t in block)


def stacks(path: Path, _files: ExitStack, width: int | None) -> list[Stack]:
    array, end = _array_at(path, 0)
    if not array.could_be_frames:
        return []
    stack = array.stack(path, "1", width)
    with opened_at(path, end) as stream:
        has_more = stream.read(6) == b"\x93NUMPY"
    if has_more and (clock := _array_at(path, end)[0]).could_time(stack):
        stack = replace(stack, times=clock.times)
    return [stack]


def _array_at(path: Path, position: int) -> tuple[Array, int]:
    """Also returns where it ends."""
    with opened_at(path, position) as stream:
        shape, is_fortran, dtype, length = read_header(path, stream)
    array = Array(shape, is_fortran, dtype, partial(opened_at, path, position + length))
    return array, position + length + math.prod(shape) * dtype.itemsize
