"""A `.npz` archive. An array with a name such as `t` or `times` holds the frames' times."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...extras import library_errors
from ..npy import read_header
from .npy import Array
from .raw import Stream
from .stack import TIME_NAMES, Stack


def stacks(path: Path, files: ExitStack, width: int | None) -> list[Stack]:
    @contextmanager
    def opened(name: str, position: int) -> Iterator[Stream]:
        with library_errors(path, ".npz"), archive.open(name) as member:
            member.read(position)
            yield member

    with library_errors(path, ".npz"):
        archive, arrays = files.enter_context(zipfile.ZipFile(path)), dict[str, Array]()
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with opened(name, 0) as member:
            shape, is_fortran, dtype, length = read_header(path, member)
        arrays[name[:-4]] = Array(shape, is_fortran, dtype, partial(opened, name, length))
    clocks = [array for name, array in arrays.items() if name.lower() in TIME_NAMES]
    found = [each.stack(path, name, width) for name, each in arrays.items() if each.could_be_frames]
    return [
        replace(stack, times=next((c.times for c in clocks if c.could_time(stack)), None))
        for stack in found
    ]
