"""Readers and writers of files of events or frames, one format to a module."""

import importlib
import logging
import re
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import PhotonlockError
from ..quiet import quietly
from ..settings import SourceSettings
from ..source import Source
from ..timepix.bare_words import is_bare_words
from ..wire.parts import parts_in
from .byte_stream import ByteStream
from .films.folder import folder_stacks
from .films.source import FilmSource
from .films.stack import Mark, Stack, chosen, listed
from .text import is_text


class Format(NamedTuple):
    module: str
    reader: str
    """Of events. It is empty if the format holds none."""
    suffixes: tuple[str, ...]
    magic: bytes | None
    """How a file begins. None for text."""
    reads_gzip: bool = False
    has_films: bool = False
    """Whether `films` has a module of the same name."""


FORMATS = (
    Format("csv", "CsvSource", (".csv", ".tsv", ".txt"), None, reads_gzip=True),
    Format("fits", "FitsSource", (".fits", ".fit", ".fts", ".evt"), b"SIMPLE  =", True, True),
    Format("npy", "NpySource", (".npy",), b"\x93NUMPY", True, True),
    Format("npz", "", (".npz",), b"PK\x03\x04", has_films=True),
    Format(
        "hdf5", "open_hdf5", (".h5", ".hdf5", ".hdf", ".nxs"), b"\x89HDF\r\n\x1a\n", False, True
    ),
    Format("tiff", "", (".tif", ".tiff"), b"II*\0", has_films=True),
    Format("png", "", (".png",), b"\x89PNG\r\n\x1a\n", has_films=True),
    Format("pgm", "", (".pgm", ".ppm", ".pnm"), b"P5\n", True, True),
    Format("ptu", "PtuSource", (".ptu",), b"PQTTTR"),
    Format("prophesee", "PropheseeSource", (".raw",), b"% ", reads_gzip=True),
    Format("aedat4", "Aedat4Source", (".aedat4", ".aedat"), b"#!AER-DAT"),
    Format("plk", "PlkSource", (".plk",), b"PL"),
    Format("tpx3", "Tpx3Source", (".tpx3",), b"TPX3"),
)
_BY_SUFFIX = {suffix: known for known in FORMATS for suffix in known.suffixes}
_TIFF, _PGM = re.compile(rb"II[*+]\0|MM\0[*+]"), re.compile(rb"P[2356][\s#]")
_PROPHESEE_DAT = re.compile(rb"(% [^\n]*\n)+[\x00\x0c\x0e]\x08")
# Beside a film, a table with fewer rows is a matrix or a note.
_FEWEST_EVENTS = 16

log = logging.getLogger("photonlock")


def open_file(path: Path, settings: SourceSettings) -> Source:
    """Open a recording with the reader that its name and first bytes call for."""
    if path.is_dir() and parts_in(path):
        from .plk_folder import FolderSource

        return FolderSource(path, settings)
    wanted, read = settings.input.frames, partial(_stacks_in, width=settings.detector.width)
    with ExitStack() as files:
        known = None if path.is_dir() else _format_of(path)
        try:
            stacks = read(path, files) if known else folder_stacks(path, files, read, wanted)
        except PhotonlockError:
            if not (known and known.reader):
                raise
            # The events may be sound, and if not, their reader says why.
            return _events_in(path, known, settings)
        may_be_events = known and known.reader and (wanted is None or not stacks)
        if known and may_be_events and (events := _unless_a_film(path, known, stacks, settings)):
            return events
        if not stacks:
            raise PhotonlockError(
                f"{path} holds no frames: they are numbers, indexed [frame, y, x]"
            )
        stack = chosen(path, stacks, wanted)
        if len(stacks) > 1:
            others = listed([other for other in stacks if other is not stack])
            log.info("%s: reading %s. input.frames can choose %s", path, stack, others)
        return FilmSource(path, stack, settings, files)


def _format_of(path: Path) -> Format:
    with closing(ByteStream(path)) as stream:
        known = _identify(path, stream.read(4096))
        if stream.gzipped and not known.reads_gzip:
            raise PhotonlockError(f"{path} is a gzipped {known.suffixes[0]} file: gunzip it first")
    return known


def _stacks_in(path: Path, files: ExitStack, width: int | None) -> list[Stack]:
    if not (known := _format_of(path)).has_films:
        return []
    return importlib.import_module(f".films.{known.module}", __name__).stacks(path, files, width)


def _events_in(path: Path, known: Format, settings: SourceSettings) -> Any:
    return getattr(importlib.import_module(f".{known.module}", __name__), known.reader)(
        path, settings
    )


def _unless_a_film(
    path: Path, known: Format, stacks: list[Stack], settings: SourceSettings
) -> Source | None:
    """The file's events, unless it says that its frames are its data, or they are about those."""
    films = [stack for stack in stacks if stack.count > 1]
    if not stacks or settings.input.columns:
        return _events_in(path, known, settings)
    try:
        with quietly(), closing(_events_in(path, known, settings)) as table:
            rows = table.rows
    except PhotonlockError:
        return None
    is_stated = any(stack.mark >= Mark.USUAL for stack in stacks)
    if is_stated or (films and rows < _FEWEST_EVENTS) or rows in (film.count for film in films):
        if len(stacks) == 1:
            log.info("%s: reading %s. input.columns can choose its table", path, stacks[0])
        return None
    if films:
        log.warning(
            "%s: reading its table of events. input.frames can choose %s", path, listed(films)
        )
    return _events_in(path, known, settings)


def _identify(path: Path, head: bytes) -> Format:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    named = _BY_SUFFIX.get(suffix)
    fitting = [known for known in FORMATS if known.magic and head.startswith(known.magic)]
    if named and (named in fitting or not head):
        return named
    if _TIFF.match(head):
        return _BY_SUFFIX[".tif"]
    if named and named.module == "pgm" and _PGM.match(head):
        return named
    # A table may be called .dat too, and may begin with a comment.
    if suffix == ".dat" and _PROPHESEE_DAT.match(head):
        return _BY_SUFFIX[".raw"]
    if suffix in (".raw", ".tpx3") and not fitting and is_bare_words(head):
        return _BY_SUFFIX[".tpx3"]
    if is_text(head):
        # A title may happen to begin like a short magic number.
        fitting = [known for known in fitting if len(known.magic or b"") > 4]
        if named is None or named.magic is None:
            fitting += [known for known in FORMATS if known.magic is None]
    elif named and named.magic is None:
        # A workbook is a zip archive too, and is often saved under a table's name.
        fitting = [known for known in fitting if known.module != "npz"]
    if fitting:
        return fitting[0]
    if suffix == ".raw":
        raise PhotonlockError(
            f"{path} has neither a Prophesee header nor Timepix3 words, which are the kinds of "
            f".raw that can be read: it begins with {head[:12]!r}"
        )
    if named:
        raise PhotonlockError(
            f"{path} is not a {suffix} file: it begins with {head[:12]!r}, "
            f"and not with {repr(named.magic) if named.magic else 'text'}"
        )
    suffixes = ", ".join(known.suffixes[0] for known in FORMATS)
    raise PhotonlockError(f"{path} is in none of the formats that can be read: {suffixes}, .dat")
