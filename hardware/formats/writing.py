"""Writing event files, whole or not at all."""

import errno
import os
import secrets
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT, Events, to_nanoseconds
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
        """It is always the same length, so that the count can be filled in at the end."""
        fields = {"descr": EVENT.descr, "fortran_order": False, "shape": (self._count,)}
        opening = b"\x93NUMPY\x01\x00" + struct.pack("<H", _NPY_HEADER_BYTES - 10)
        self._file.seek(0)
        self._file.write((opening + repr(fields).encode()).ljust(_NPY_HEADER_BYTES - 1) + b"\n")


class _PlkWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._count = 0

    def write(self, events: Events) -> None:
        for start in range(0, len(events), MAX_PACKET_EVENTS):
            packet = events[start : start + MAX_PACKET_EVENTS]
            self._file.write(encode_events(packet, self._count))
            self._count += len(packet)

    def write_frame(self, t: float, frame: Any) -> None:
        """`t` is its mid-exposure, in seconds."""
        self._file.writelines(encode_frame(Frame(int(to_nanoseconds(t)), frame), self._count))
        self._count += 1


_WRITERS = {".csv": _csv_writer, ".npy": _NpyWriter, ".plk": _PlkWriter}


@contextmanager
def event_writer(path: Path) -> Iterator[EventWriter]:
    """Write events in the format that the suffix names. A pipe or device with none gets CSV."""
    with _naming(path):
        is_stream = _is_stream(path)
    suffix = path.suffix.lower() or (".csv" if is_stream else "")
    if suffix not in _WRITERS:
        raise PhotonlockError(f"cannot write {path}: its name must end in {', '.join(_WRITERS)}")
    if suffix == ".npy" and is_stream and not path.is_dir():
        raise PhotonlockError(f"cannot write {path}: .npy needs a file, not a pipe or a device")
    with replacing(path) as file:
        writer = _WRITERS[suffix](file)
        yield writer
        if isinstance(writer, _NpyWriter):
            writer.write_header()


@contextmanager
def frame_writer(path: Path) -> Iterator[_PlkWriter]:
    if path.suffix.lower() != ".plk":
        raise PhotonlockError(f"cannot write {path}: the name of a file of frames must end in .plk")
    with replacing(path) as file:
        yield _PlkWriter(file)
