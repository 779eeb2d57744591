"""Writing event files, whole or not at all."""

import errno
import os
import secrets
import shutil
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT, Events
from ..source import Frame
from ..wire.frames import encode_frame
from ..wire.packets import MAX_PACKET_EVENTS, encode_events

_DESCRIPTOR_FOLDERS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
_NPY_HEADER_BYTES = 128


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block succeeds.

    A pipe or a device, such as /dev/stdout, is written directly.
    """
    with _naming(path):
        if path.is_dir():
            raise PhotonlockError(f"cannot write {path}: it is a folder")
        is_stream = _is_stream(path)
        target = Path(os.path.realpath(path))
        if not is_stream and target.exists() and not os.access(target, os.W_OK):
            raise PhotonlockError(f"cannot write {path}: it is read-only")
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        # Appending keeps what a shell's >> has already put behind /dev/stdout.
        file = path.open("ab") if is_stream else draft.open("xb")
    try:
        # Other errors may come from whatever else the block does.
        with _naming(path, only=(errno.ENOSPC, errno.EDQUOT, errno.EFBIG)), file:
            yield file
        if not is_stream:
            with _naming(path):
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    finally:
        if not is_stream:
            draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    return path.exists() and (not path.is_file() or path.parent in _DESCRIPTOR_FOLDERS)


@contextmanager
def _naming(path: Path, only: tuple[int, ...] = ()) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if only and error.errno not in only:
            raise
        is_missing = isinstance(error, FileNotFoundError)
        cause = f"the folder {path.parent} does not exist" if is_missing else error.strerror
        raise PhotonlockError(f"cannot write {path}: {cause}") from None


class EventWriter(Protocol):
    def write(self, events: Events) -> None:
        """Append an array of `EVENT` records."""


def _csv_writer(file: BinaryIO) -> EventWriter:
    from .csv_writing import CsvWriter

    return CsvWriter(file)


class _NpyWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._count = 0
        self.write_header()

    def write(self, events: Events) -> None:
        self._file.write(np.ascontiguousarray(events, EVENT).view(np.uint8).data)
        self._count += len(events)

    def write_header(self) -> None:
        _write_npy_header(self._file, EVENT.descr, (self._count,))


class _PlkWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._count = 0

    def write(self, events: Events) -> None:
        for start in range(0, len(events), MAX_PACKET_EVENTS):
            packet = events[start : start + MAX_PACKET_EVENTS]
            self._file.write(encode_events(packet, self._count))
            self._count += len(packet)

    def write_frame(self, frame: Frame) -> None:
        self._file.writelines(encode_frame(frame, self._count))
        self._count += 1


_WRITERS = {".csv": _csv_writer, ".npy": _NpyWriter, ".plk": _PlkWriter}
EVENT_SUFFIXES = tuple(_WRITERS)


@contextmanager
def event_writer(path: Path) -> Iterator[EventWriter]:
    """Write events in the format that the suffix names. A pipe or device with none gets CSV."""
    with _naming(path):
        is_stream = _is_stream(path)
    suffix = path.suffix.lower() or (".csv" if is_stream else "")
    if suffix not in _WRITERS:
        raise PhotonlockError(f"cannot write {path}: its name must end in {', '.join(_WRITERS)}")
    _require_a_file(path, suffix)
    with replacing(path) as file:
        writer = _WRITERS[suffix](file)
        yield writer
        if isinstance(writer, _NpyWriter):
            writer.write_header()


class _NpyFilmWriter:
    """`np.load` gives the frames. Their times follow, as a second array in the file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._times, self._first = file, array("q"), np.zeros((0, 0), np.uint8)

    def write_frame(self, frame: Frame) -> None:
        if not self._times:
            self._first = frame.pixels.copy()
            _write_npy_header(self._file, self._first.dtype.str, (0, *self._first.shape))
        first, pixels = self._first, frame.pixels
        if pixels.shape != first.shape or not np.can_cast(pixels.dtype, first.dtype):
            raise PhotonlockError(
                f"frame {len(self._times)} is {pixels.dtype} of shape {pixels.shape}, but a .npy "
                f"file holds only the first's, {first.dtype} of {first.shape}: convert to .plk"
            )
        self._file.write(np.ascontiguousarray(pixels, first.dtype).view(np.uint8).data)
        self._times.append(frame.t)

    def finish(self) -> None:
        _write_npy_header(self._file, self._first.dtype.str, (len(self._times), *self._first.shape))
        self._file.seek(0, os.SEEK_END)
        np.save(self._file, np.array(self._times, np.int64).view("m8[ns]"))


@contextmanager
def frame_writer(path: Path) -> Iterator[Callable[[Frame], None]]:
    """Write frames, with their times, in the format that the suffix names."""
    suffix = path.suffix.lower()
    if suffix not in (".plk", ".npy"):
        raise PhotonlockError(f"cannot write {path}: a file of frames must end in .plk or .npy")
    _require_a_file(path, suffix)
    with replacing(path) as file:
        writer = _NpyFilmWriter(file) if suffix == ".npy" else _PlkWriter(file)
        yield writer.write_frame
        if isinstance(writer, _NpyFilmWriter):
            writer.finish()


def _require_a_file(path: Path, suffix: str) -> None:
    with _naming(path):
        if suffix == ".npy" and _is_stream(path) and not path.is_dir():
            raise PhotonlockError(f"cannot write {path}: .npy needs a file, not a pipe or a device")


def _write_npy_header(file: BinaryIO, kind: Any, shape: tuple[int, ...]) -> None:
    """It is always the same length, so that the count can be filled in at the end."""
    fields = {"descr": kind, "fortran_order": False, "shape": shape}
    opening = b"\x93NUMPY\x01\x00" + struct.pack("<H", _NPY_HEADER_BYTES - 10)
    file.seek(0)
    file.write((opening + repr(fields).encode()).ljust(_NPY_HEADER_BYTES - 1) + b"\n")
