"""Files that are written by threads of their own, off the tracking path, and `-o` as one."""

import contextlib
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from ...core.errors import PhotonlockError
from ...core.estimates import Reader
from ...hardware.settings import SourceSettings
from .folder import NewPart

MAX_BACKLOG_BYTES = 256 * 2**20

_CLOSE_TIMEOUT = 2.5
_FLUSH_PERIOD = 0.02

log = logging.getLogger("photonlock")


def _set_aside(path: Path) -> None:
    """An earlier run's file gets the time of its last row in its name."""
    real = Path(os.path.realpath(path))
    if path.absolute().parts[1:2] in (("dev",), ("proc",)) and not path.is_relative_to("/dev/shm"):
        return
    try:
        if real.is_file() and (state := real.stat()).st_size:
            stem = f"{real.stem}.{datetime.fromtimestamp(state.st_mtime):%Y-%m-%dT%H-%M-%S}"
            names = (real.with_name(f"{stem}{f'-{n}' * bool(n)}{real.suffix}") for n in count())
            real.rename(kept := next(name for name in names if not os.path.lexists(name)))
            log.info("%s was there already, and is kept as %s", path, kept)
    except OSError as error:
        raise PhotonlockError(f"{path} exists, and cannot be renamed: {error.strerror}") from None


def create(path: Path, overwrite: bool) -> BinaryIO:
    try:
        return path.open("wb" if overwrite else "xb")
    except FileExistsError:
        raise PhotonlockError(f"{path} exists: choose another name, or add --force") from None
    except OSError as error:
        raise PhotonlockError(f"cannot write {path}: {error.strerror}") from None


class Writer(threading.Thread):
    """A slow or full disk costs the file its newest data, counted, and costs tracking nothing."""

    def __init__(self, path: Path, file: Any, sink: Any) -> None:
        super().__init__(name=f"writer of {path.name}", daemon=True)
        self._path, self._file, self._sink = path, file, sink
        self._queue: queue.SimpleQueue[tuple[Any, int, int] | None] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0
        self._refused = self._failed = self._skipped = 0
        self._has_gaps = self._is_finished = False
        self._error: str | None = None
        self._first_error: str | None = None
        self.start()

    def put(self, item: Any, size: int, records: int) -> None:
        if self._bytes_in - self._bytes_out > MAX_BACKLOG_BYTES and not isinstance(item, NewPart):
            if not self._has_gaps:
                self._has_gaps = True
                log.warning("%s cannot be written fast enough, and will have gaps", self._path)
            self._refused += records
        else:
            self._bytes_in += size
            self._queue.put((item, size, records))

    def run(self) -> None:
        while entry := self._queue.get():
            item, size, records = entry
            if self._error is None:
                self._attempt(self._sink.write, item)
            elif isinstance(item, NewPart):
                with contextlib.suppress(OSError):
                    self._sink.write(item)
                    self._error = None
                    log.info("%s is being written again", self._path)
            self._failed += records * (self._error is not None)
            self._bytes_out += size
            if self._queue.empty():
                if self._error is None:
                    self._attempt(self._sink.flush)
                # Waking for every item would take the GIL from the tracking thread as often.
                time.sleep(_FLUSH_PERIOD)
        if self._error is None:
            self._attempt(self._sink.flush)
        if self._error is None and (self._path.is_file() or self._path.is_dir()):
            self._attempt(lambda: os.fsync(self._file.fileno()))
        self._attempt(self._file.close)
        self._is_finished = True

    def status(self) -> dict[str, Any]:
        unsaved = self._refused + self._failed + self._skipped
        return {"path": str(self._path), "unsaved": unsaved, "error": self._error}

    def close(self) -> None:
        self._queue.put(None)
        self.join(_CLOSE_TIMEOUT)
        if self.is_alive():
            log.warning("%s could not be finished in time, and ends early", self._path)

    def failure(self) -> str | None:
        if self._first_error is not None:
            cause = self._first_error
        elif self._has_gaps:
            cause = "the disk was too slow, so it has gaps"
        elif not self._is_finished:
            cause = "it was not finished in time, so it may end early"
        else:
            return None
        return f"could not save {self._path}: {cause}"

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if self._error is None:
                self._error = error.strerror or str(error)
                self._first_error = self._first_error or self._error
                log.error("cannot write %s any more: %s", self._path, self._error)


class EstimateSaver(Writer):
    def __init__(self, path: Path, beams: Mapping[str, SourceSettings]) -> None:
        from ..offline.estimate_files import EstimateCsv

        _set_aside(path)
        file = create(path, overwrite=True)
        super().__init__(path, file, EstimateCsv(file, beams))

    def reader(self, beam: str, every: float) -> Reader:
        return Reader(
            every, lambda rows: self.put((beam, rows.copy()), rows.nbytes, len(rows)), self._skip
        )

    def _skip(self, rows: int) -> None:
        self._skipped += rows


def failure_to_save(files: Iterable[Writer]) -> str | None:
    """Which files are not whole, and why, once the run is over."""
    return "; ".join(failure for file in files if (failure := file.failure())) or None
