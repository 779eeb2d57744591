"""Frames as one array, indexed [frame, y, x], in `.npy`, FITS and HDF5 files."""

import gzip
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import to_nanoseconds
from ..extras import import_extra, library_errors
from .byte_stream import ByteStream
from .frame_file import FrameFile, NoFrames
from .hdf5_datasets import is_dataset, open_root, require_readable, stretches, unit_of
from .npy import read_header

log = logging.getLogger("photonlock")

_BLOCK_BYTES, _TRANSPOSED_BYTES = 2**22, 2**25
_TIME_NAMES = ("t", "time", "times", "timestamp", "timestamps", "ndarraytimestamp")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


class NpyFrames(FrameFile):
    def _open(self) -> None:
        with closing(ByteStream(self._path)) as stream:
            shape, self._is_fortran, self._dtype, self._start = read_header(self._path, stream)
        if len(shape) < 3 or self._dtype.kind not in "buif":
            raise NoFrames
        self._set_shape(shape)
        self._count, self._shape = math.prod(shape[:-2]), shape[-2:]
        self._frame_bytes = math.prod(self._shape) * self._dtype.itemsize

    def _frames(self) -> Iterator[Any]:
        count = 0
        for block in self._transposed_blocks() if self._is_fortran else self._blocks():
            yield from block
            count += len(block)
            self.progress = count / self._count
        if count < self._count:
            self._warn_of_cut(count)

    def _blocks(self) -> Iterator[Any]:
        stream = self._streams.enter_context(closing(ByteStream(self._path)))
        stream.skip(self._start)
        step = max(_BLOCK_BYTES // self._frame_bytes, 1)
        for first in range(0, self._count, step):
            data = stream.read(min(step, self._count - first) * self._frame_bytes)
            if not (whole := len(data) // self._frame_bytes):
                return
            pixels = np.frombuffer(data, self._dtype, whole * math.prod(self._shape))
            yield pixels.reshape(whole, *self._shape)

    def _transposed_blocks(self) -> Iterator[Any]:
        """Each pixel's values lie together, so each block of frames takes a pass over the file."""
        step, size = max(_TRANSPOSED_BYTES // self._frame_bytes, 1), self._dtype.itemsize
        for first in range(0, self._count, step):
            count, data = min(step, self._count - first), bytearray()
            with closing(ByteStream(self._path)) as stream:
                stream.skip(self._start + first * size)
                for _ in range(math.prod(self._shape)):
                    data += stream.read(count * size)
                    stream.skip((self._count - count) * size)
            if len(data) < count * self._frame_bytes:
                return
            yield np.frombuffer(data, self._dtype).reshape(*self._shape[::-1], count).T


class FitsFrames(FrameFile):
    def _open(self) -> None:
        fits = import_extra("astropy.io.fits", "fits")
        with closing(ByteStream(self._path)) as stream:
            opener = gzip.open if stream.gzipped else open
        file = self._streams.enter_context(opener(self._path, "rb"))
        with warnings.catch_warnings(action="ignore"):
            try:
                units = self._streams.enter_context(fits.open(file, memmap=False))
                cubes = [unit for unit in units if unit.is_image and len(unit.shape) > 2]
            except Exception:
                raise NoFrames from None
            if not cubes:
                raise NoFrames
            if len(cubes) > 1:
                log.warning("%s: only the first of %d cubes is read", self._path, len(cubes))
            self._cube, header = cubes[0], cubes[0].header
            self._set_shape(self._cube.shape)
            with library_errors(self._path, "FITS"):
                if header.get("CTYPE3") in ("TIME", "UTC") and header.get("CUNIT3", "s") == "s":
                    self.frame_time = float(header.get("CDELT3", 0))

    def _frames(self) -> Iterator[Any]:
        stack = self._cube.shape[:-2]
        for count in range(math.prod(stack)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    pixels = self._cube.section[tuple(map(int, np.unravel_index(count, stack)))]
            # astropy finds a cut only when it tries to shape what it has read.
            except (ValueError, TypeError, OSError, EOFError):
                self._warn_of_cut(count)
                return
            self.progress = count / math.prod(stack)
            yield pixels


class Hdf5Frames(FrameFile):
    def _open(self) -> None:
        root, found = self._streams.enter_context(open_root(self._path)), []
        with library_errors(self._path, "HDF5"):
            root.visititems(lambda _, node: found.append(node) if is_dataset(node) else None)
            found = [dataset for dataset in found if dataset.dtype.kind in "buif"]
            if not (cubes := [dataset for dataset in found if dataset.ndim > 2]):
                raise NoFrames
            self._cube = cube = max(cubes, key=lambda dataset: dataset.size)
            if len(cubes) > 1:
                log.warning("%s: of %d stacks, only %s is read", self._path, len(cubes), cube.name)
            self._set_shape(cube.shape)
            require_readable(self._path, cube)
            self._clocks = [
                dataset
                for dataset in found
                if dataset.name.rpartition("/")[2].lower() in _TIME_NAMES
                and dataset.shape == (math.prod(cube.shape[:-2]),)
                and _nanoseconds_in(dataset)
            ]

    def _times(self) -> Iterator[int] | None:
        return self._read_times(self._clocks[0]) if self._clocks else None

    def _read_times(self, clock: Any) -> Iterator[int]:
        for part in stretches([clock], len(clock)):
            with library_errors(self._path, "HDF5"):
                values = clock[part]
            try:
                yield from to_nanoseconds(values, _nanoseconds_in(clock)).tolist()
            except PhotonlockError as error:
                raise PhotonlockError(f"{self._path}, {clock.name}: {error}") from None

    def _frames(self) -> Iterator[Any]:
        cube = self._cube
        step = max(_BLOCK_BYTES // max(math.prod(cube.shape[1:]) * cube.dtype.itemsize, 1), 1)
        for part in stretches([cube], len(cube), step):
            with library_errors(self._path, "HDF5"):
                block = cube[part]
            yield from block.reshape(-1, *cube.shape[-2:])
            self.progress = part.stop / len(cube)


def _nanoseconds_in(clock: Any) -> int:
    """Those of its unit. Whole numbers with none could be anything, and get 0."""
    return _NANOSECONDS.get(unit_of(clock) or "s" * (clock.dtype.kind == "f"), 0)
