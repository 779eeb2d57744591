"""`--record`: what each tracker was given, in the order in which it was given."""

import math
import secrets
import time
from collections.abc import Mapping
from pathlib import Path

from ...core.estimates import Estimates, Reader
from ...core.events import Events
from ...core.settings import Settings
from ...hardware.source import Frame
from ...hardware.wire.frames import encode_frame
from ...hardware.wire.packets import MAX_PACKET_EVENTS, encode_events
from ...hardware.wire.parts import PartHeader
from ...hardware.wire.recording import beam_packets, rows_packets, settings_packet
from ...hardware.wire.time_of_day import TieKeeper
from ..settings import Keep
from .folder import NewPart, PartWriter
from .saving import Writer, create

_RETRY_AFTER = 1.0


class Recorder(Writer):
    """Into one file, or into the parts of a folder. Call `begin_part` first."""

    def __init__(self, path: Path, overwrite: bool, settings: Settings, keep: Keep) -> None:
        self.folder = PartWriter(path, keep) if path.is_dir() else None
        file = self.folder or create(path, overwrite)
        super().__init__(path, file, file)
        self.logs = {
            name: BeamLog(self, name if settings.beams else None) for name in settings.beam_names
        }
        self._run, self._parts, self._began, self._bytes_then = (
            secrets.token_hex(8),
            0,
            -math.inf,
            0,
        )

    @property
    def wants_a_part(self) -> bool:
        """A folder that could not be written is tried again with a new one."""
        seconds, size = time.monotonic() - self._began, self._bytes_in - self._bytes_then
        if self.folder is None:
            return False
        return seconds > _RETRY_AFTER if self._error else self.folder.is_full(size, seconds)

    def begin_part(
        self, settings: Settings, beams: Mapping[str, Settings], clocks: dict[str, int | None]
    ) -> None:
        packet = settings_packet(settings, beams)
        steps = {name: log.rows.step for name, log in self.logs.items() if log.rows}
        header = PartHeader("", self._run, not self._parts, time.time_ns(), clocks, steps)
        self.put(NewPart(packet, header) if self.folder else packet, len(packet), 0)
        self._parts, self._began, self._bytes_then = (
            self._parts + 1,
            time.monotonic(),
            self._bytes_in,
        )
        for log in self.logs.values():
            log.repeat_the_tie()


class BeamLog:
    """One beam's part of a recording. Where there are no `[beams]`, it has no name and is all."""

    def __init__(self, recorder: Recorder, name: str | None) -> None:
        self._recorder, self._name, self._index = recorder, name, 0
        self.ties: TieKeeper | None = None
        """None in a replay, which has the recording's own."""
        self.rows: Reader | None = None
        self._unwritten = bytearray()

    def keep_rows(self, every: float) -> Reader:
        def take(rows: Estimates) -> None:
            self._unwritten += rows_packets(rows)

        self.rows = Reader(every, take, lambda _: None)
        return self.rows

    def tell_the_time(self, now: int | None) -> None:
        """Call after each pass, before its events are recorded. Its rows have waited for this."""
        if self.ties and now is not None and (tie := self.ties.renewed(now, time.time_ns())):
            self.note(tie.packet())
        if self._unwritten:
            self.note(bytes(self._unwritten))
            self._unwritten.clear()

    def repeat_the_tie(self) -> None:
        if self.ties and self.ties.tie:
            self.note(self.ties.tie.packet())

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
