"""Writing the parts of a recording that never ends, and deleting the oldest."""

import contextlib
import logging
import os
import time
from collections import deque
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ...hardware.system import claim
from ...hardware.wire.parts import PartHeader, as_part, part_name, parts_in
from ..settings import Keep

_MOST_BYTES, _MOST_SECONDS, _FEWEST_PARTS = 2**27, 600.0, 8

log = logging.getLogger("photonlock")


class NewPart(NamedTuple):
    settings: bytes
    header: PartHeader
    """It has yet to be named."""


class _Kept(NamedTuple):
    path: Path
    size: int
    ended: float


class PartWriter:
    """A file-like sink, for the writer's thread. It begins a part when it is given a `NewPart`."""

    def __init__(self, folder: Path, keep: Keep) -> None:
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PhotonlockError(f"cannot write in {folder}: it is read-only")
        if claim(folder) is None:
            raise PhotonlockError(f"another service is recording into {folder}: choose another")
        self._has_header = False
        self._folder, self.keep, parts = folder, keep, parts_in(folder)
        self._number = parts[-1].number if parts else 0
        self._kept = deque(_Kept(p.path, (s := p.path.stat()).st_size, s.st_mtime) for p in parts)
        self._kept_bytes, self._size = sum(part.size for part in self._kept), 0
        self._file: BinaryIO | None = None

    def is_full(self, size: int, seconds: float) -> bool:
        """Parts are small beside `keep`, so that nearly all of that is kept."""
        is_large = size >= min(_MOST_BYTES, self.keep.size / _FEWEST_PARTS)
        return is_large or seconds >= min(_MOST_SECONDS, self.keep.seconds / _FEWEST_PARTS)

    def write(self, item: bytes | NewPart) -> None:
        if isinstance(item, NewPart):
            return self._begin(item)
        assert self._file is not None
        self._size += len(item)
        if self._kept_bytes + self._size > self.keep.size:
            self._prune()
        self._file.write(item)

    def flush(self) -> None:
        if self._file:
            self._file.flush()

    def fileno(self) -> int:
        if self._file is None:
            raise OSError("no part is open")
        return self._file.fileno()

    def close(self) -> None:
        file, self._file, self._size = self._file, None, 0
        if file is None:
            return
        try:
            file.close()
        finally:
            path = Path(file.name)
            # With the disk full, not even its header may have been written.
            if self._has_header:
                self._kept.append(_Kept(path, size := path.stat().st_size, time.time()))
                self._kept_bytes += size
            else:
                path.unlink(missing_ok=True)

    def _begin(self, part: NewPart) -> None:
        # What could not be written to the last part has been counted.
        with contextlib.suppress(OSError):
            self.close()
        self._prune()
        self._number += 1
        header = part.header._replace(name=part_name(self._number, part.header.utc))
        self._file, self._has_header = (self._folder / header.name).open("xb"), False
        self.write(part.settings + header.packet())
        self.flush()
        self._has_header = True

    def _prune(self) -> None:
        kept, oldest = self._kept, time.time_ns() / SECOND - self.keep.seconds
        while kept and (self._kept_bytes + self._size > self.keep.size or kept[0].ended < oldest):
            path, size, _ = kept.popleft()
            self._kept_bytes -= size
            try:
                if as_part(path):
                    path.unlink()
            except OSError as error:
                log.warning("cannot delete %s: %s", path, error.strerror)
