"""Recordings in the wire format: packets end to end."""

import io
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT
from ..rawbytes import Bytes
from ..settings import SourceSettings
from ..source import Batch
from ..wire.decoder import StreamDecoder
from ..wire.packets import (
    EVENTS_TAG,
    MAX_BODY_BYTES,
    MAX_PACKET_EVENTS,
    OTHER_HEADER,
    TAG_PREFIX,
    could_start_packet,
)
from ..wire.recording import BEAM_TAG, is_of_a_bench
from .raw_file import RawFile

_log = logging.getLogger("photonlock")


class PlkSource:
    """A `.plk` file. Packets that are not events come as the next batch's notes."""

    size = None

    def __init__(self, path: Path, settings: SourceSettings, may_be_empty: bool = False) -> None:
        self._may_be_empty = may_be_empty
        self.path, self._beam = path, settings.input.beam
        self._notes: list[tuple[bytes, bytes]] = []
        self._decoder = StreamDecoder(lambda tag, body: self._notes.append((tag, body)))
        self._file = RawFile(path)
        try:
            self._check_opening()
        except PhotonlockError:
            self.close()
            raise

    @property
    def progress(self) -> float:
        return self._file.share_read

    def batches(self) -> Iterator[Batch]:
        events = damaged = 0
        whole = self._batches_of(self._decoder, self._file.read_into)
        for batch in self._of_one_beam(whole) if is_of_a_bench(str(self.path)) else whole:
            events += len(batch.events) + bool(batch.frame)
            damaged += batch.skipped.get("malformed", 0)
            yield batch
        yield from self._decoder.finish()
        if damaged:
            _log.warning("%s is damaged in %d place(s), which were skipped", self.path, damaged)
        if self._decoder.was_cut:
            _log.warning("%s is cut short inside a packet, after %d events", self.path, events)
        elif not (events or self._may_be_empty):
            _log.warning("%s is empty: it holds no events", self.path)

    def close(self) -> None:
        self._file.close()

    def _batches_of(
        self, decoder: StreamDecoder, read_into: Callable[[Bytes], int]
    ) -> Iterator[Batch]:
        while size := read_into(decoder.space()):
            for batch in decoder.decode(size):
                yield self._with_notes(batch) if self._notes else batch
            if self._notes:
                yield self._with_notes(Batch(np.empty(0, EVENT)))

    def _of_one_beam(self, whole: Iterator[Batch]) -> Iterator[Batch]:
        if self._beam is None:
            raise PhotonlockError(f"{self.path} is a bench's recording: set input.beam")
        opening = bytes([len(self._beam)]) + self._beam.encode()
        decoder = StreamDecoder(lambda tag, body: self._notes.append((tag, body)))
        for batch in whole:
            ours = (
                body for tag, body in batch.notes if tag == BEAM_TAG and body.startswith(opening)
            )
            stream = io.BytesIO(b"".join(body[len(opening) :] for body in ours))
            yield from self._batches_of(
                decoder, lambda space, stream=stream: stream.readinto(space.data)
            )
            yield replace(batch, notes=())
        yield from decoder.finish()

    def _with_notes(self, batch: Batch) -> Batch:
        notes, self._notes = self._notes, []
        return replace(batch, notes=notes)

    def _check_opening(self) -> None:
        opening = self._file.peek(OTHER_HEADER.size)
        if not could_start_packet(opening) and opening.startswith(EVENTS_TAG):
            count = OTHER_HEADER.unpack(opening)[1]
            raise PhotonlockError(
                f"{self.path} begins with a packet of {count:,} events, and the limit is "
                f"{MAX_PACKET_EVENTS:,}: write smaller ones"
            )
        if not could_start_packet(opening) and opening.startswith(TAG_PREFIX):
            tag, length = OTHER_HEADER.unpack(opening)
            raise PhotonlockError(
                f"{self.path} is not a .plk recording, or its first packet, {tag!r} of "
                f"{length:,} bytes, is past the limit of {MAX_BODY_BYTES:,}"
            )
        if not could_start_packet(opening):
            raise PhotonlockError(
                f"{self.path} is not a .plk recording: it starts with {opening!r}, not a packet"
            )
