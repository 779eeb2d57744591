"""Raw Timepix3 recordings."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path

from ...core.errors import PhotonlockError
from ..rawbytes import Bytes
from ..settings import SourceSettings
from ..source import Batch
from ..timepix.bare_words import WORD, is_bare_words, preamble
from ..timepix.decoder import MAGIC, HitDecoder
from ..timepix.layout import Layout
from ..timepix.photons import PhotonStream
from .raw_file import RawFile

_SURVEY_BYTES, _CHUNK_BYTES = 2**22, 2**16 - WORD

_log = logging.getLogger("photonlock")


class Tpx3Source:
    is_conditioned = True

    def __init__(self, path: Path, settings: SourceSettings) -> None:
        self._path, self._file = path, RawFile(path)
        try:
            self._is_bare = self._check_opening()
            chips = 1 if self._is_bare else settings.input.chips or self._count_chips()
            layout = Layout(chips, settings.input.chip_gap)
        except PhotonlockError:
            self.close()
            raise
        self.size = layout.size
        self._stream = PhotonStream(layout, settings.input)
        self.focus = self._stream.focus

    @property
    def progress(self) -> float:
        return self._file.share_read

    def batches(self) -> Iterator[Batch]:
        events = damaged = 0
        for batch in self._decode():
            events += len(batch.events)
            damaged += batch.skipped.get("malformed", 0)
            yield batch
        if damaged > self._stream.was_cut:
            _log.warning("%s is damaged: %d word(s) were skipped", self._path, damaged)
        if self._stream.was_cut:
            _log.warning("%s is cut short inside a chunk, after %d events", self._path, events)
        elif not events:
            _log.warning("%s is empty: it holds no events", self._path)

    def close(self) -> None:
        self._file.close()

    def _decode(self) -> Iterator[Batch]:
        read_into = self._read_as_a_chunk if self._is_bare else self._file.read_into
        while size := read_into(self._stream.space()):
            yield self._stream.decode(size)
        yield from self._stream.finish()

    def _read_as_a_chunk(self, space: Bytes) -> int:
        """Bare words, under the header that a lone chip's would have had."""
        if not self._file.position:
            self._file.read_into(space[: preamble(self._file.peek(WORD))])
        size = self._file.read_into(space[WORD : WORD + _CHUNK_BYTES])
        space.data[:WORD] = struct.pack("<4s2xH", MAGIC, size + -size % WORD)
        return size and WORD + size

    def _check_opening(self) -> bool:
        """True if the file is bare words."""
        has_chunks = MAGIC.startswith(opening := self._file.peek(len(MAGIC)))
        if not (has_chunks or is_bare_words(self._file.peek(4096))):
            raise PhotonlockError(
                f"{self._path} is not a .tpx3 recording: it starts with {opening!r}, not {MAGIC!r}"
            )
        return not has_chunks

    def _count_chips(self) -> int:
        if not self._file.can_rewind:
            raise PhotonlockError(f"{self._path} can be read only once: set input.chips")
        decoder = HitDecoder(Layout(4))
        while self._file.position < _SURVEY_BYTES and (
            size := self._file.read_into(decoder.space())
        ):
            decoder.decode(size)
        decoder.finish()
        self._file.rewind()
        first, *others = decoder.chunks_by_chip[:4]
        # One damaged header among many does not make a quad.
        return 4 if sum(others) > (1 if first > 8 else 0) else 1
