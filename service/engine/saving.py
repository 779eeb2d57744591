"""`--record` and `-o`: files that are written by threads of their own, off the tracking path."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ...core.errors import PhotonlockError
from ...core.estimates import Reader
from ...core.events import Events
from ...core.settings import Settings
from ...hardware.settings import SourceSettings
from ...hardware.source import Frame
from ...hardware.wire.frames import encode_frame
from ...hardware.wire.packets import MAX_PACKET_EVENTS, encode_events
from ...hardware.wire.recording import beam_packets, settings_packet

if TYPE_CHECKING:
    from ..offline.estimate_files import EstimateCsv

MAX_BACKLOG_BYTES = 256 * 2**20

_CLOSE_TIMEOUT = 2.5
_FLUSH_PERIOD = 0.02

log = logging.getLogger("photonlock")


def _create(path: Path, overwrite: bool) -> BinaryIO:
    try:
        return path.open("wb" if overwrite else "xb")
    except FileExistsError:
        raise PhotonlockError(f"{path} exists: choose another name, or add --force") from None
    except OSError as error:
        raise PhotonlockError(f"cannot write {path}: {error.strerror}") from None


class _Writer(threading.Thread):
    """A slow or full disk costs the file its newest data, counted, and costs tracking nothing."""

    def __init__(self, path: Path, file: BinaryIO, sink: "BinaryIO | EstimateCsv") -> None:
        super().__init__(name=f"writer of {path.name}", daemon=True)
        self._path, self._file, self._sink = path, file, sink
        self._queue: queue.SimpleQueue[tuple[Any, int, int] | None] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0
        self._refused = self._failed = self._skipped = 0
        self._has_gaps = self._is_finished = False
        self._error: str | None = None
        self.start()

    def put(self, item: Any, size: int, records: int) -> None:
        if self._bytes_in - self._bytes_out > MAX_BACKLOG_BYTES:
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
            self._failed += records * (self._error is not None)
            self._bytes_out += size
            if self._queue.empty():
                if self._error is None:
                    self._attempt(self._sink.flush)
                # Waking for every item would take the GIL from the tracking thread as often.
                time.sleep(_FLUSH_PERIOD)
        if self._error is None:
            self._attempt(self._sink.flush)
        if self._error is None and self._path.is_file():
            self._attempt(os.fsync, self._file.fileno())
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
        if self._error is not None:
            cause = self._error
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
                log.error("cannot write %s any more: %s", self._path, self._error)


class Recorder(_Writer):
    """Records what each tracker was given, in the order in which it was given."""

    def __init__(
        self, path: Path, overwrite: bool, settings: Settings, beams: Mapping[str, Settings]
    ) -> None:
        file = _create(path, overwrite)
        super().__init__(path, file, file)
        self.logs = {name: BeamLog(self, name if settings.beams else None) for name in beams}
        self.put(packet := settings_packet(settings, beams), len(packet), 0)


class BeamLog:
    """One beam's part of a recording. Where there are no `[beams]`, it has no name and is all."""

    def __init__(self, recorder: Recorder, name: str | None) -> None:
        self._recorder, self._name, self._index = recorder, name, 0

    def events(self, events: Events) -> None:
        for start in range(0, len(events), MAX_PACKET_EVENTS):
            part = events[start : start + MAX_PACKET_EVENTS]
            self._put(encode_events(part, self._index), len(part))

    def frame(self, frame: Frame) -> None:
        self._put(b"".join(encode_frame(frame, self._index)), 1)

    def gap(self, missing: int) -> None:
        self._index += missing

    def note(self, packet: bytes) -> None:
        self._put(packet, 0)

    def _put(self, packets: bytes, records: int) -> None:
        self._recorder.put(
            beam_packets(self._name, packets) if self._name else packets, len(packets), records
        )
        self._index += records


class EstimateSaver(_Writer):
    def __init__(self, path: Path, beams: Mapping[str, SourceSettings]) -> None:
        from ..offline.estimate_files import EstimateCsv

        file = _create(path, overwrite=True)
        super().__init__(path, file, EstimateCsv(file, beams))

    def reader(self, beam: str, every: float) -> Reader:
        return Reader(
            every, lambda rows: self.put((beam, rows.copy()), rows.nbytes, len(rows)), self._skip
        )

    def _skip(self, count: int) -> None:
        self._skipped += count


def failure_to_save(files: Iterable[_Writer]) -> str | None:
    """Which files are not whole, and why, once the run is over."""
    return "; ".join(failure for file in files if (failure := file.failure())) or None
