"""Readers and writers of files of events or frames, one format to a module."""

import importlib
import re
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from ...core.errors import PhotonlockError
from ..settings import SourceSettings
from ..source import Source
from ..timepix.bare_words import is_bare_words
from .byte_stream import ByteStream
from .frame_file import NoFrames
from .text import is_text


class Format(NamedTuple):
    module: str
    reader: str
    suffixes: tuple[str, ...]
    magic: bytes | None
    """How a file begins. None for text."""
    reads_gzip: bool = False
    cube_reader: str = ""
    """For a file that holds frames in place of a table."""


FORMATS = (
    Format("csv", "CsvSource", (".csv", ".tsv", ".txt"), None, reads_gzip=True),
    Format("fits", "FitsSource", (".fits", ".fit", ".evt"), b"SIMPLE  =", True, "FitsFrames"),
    Format("npy", "NpySource", (".npy",), b"\x93NUMPY", True, "NpyFrames"),
    Format(
        "hdf5", "open_hdf5", (".h5", ".hdf5", ".hdf"), b"\x89HDF\r\n\x1a\n", False, "Hdf5Frames"
    ),
    Format("tiff", "TiffFrames", (".tif", ".tiff"), b"II*\0"),
    Format("ptu", "PtuSource", (".ptu",), b"PQTTTR"),
    Format("prophesee", "PropheseeSource", (".raw",), b"% ", reads_gzip=True),
    Format("aedat4", "Aedat4Source", (".aedat4", ".aedat"), b"#!AER-DAT"),
    Format("plk", "PlkSource", (".plk",), b"PL"),
    Format("tpx3", "Tpx3Source", (".tpx3",), b"TPX3"),
)
_BY_SUFFIX = {suffix: known for known in FORMATS for suffix in known.suffixes}
_TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
_PROPHESEE_DAT = re.compile(rb"(% [^\n]*\n)+[\x00\x0c\x0e]\x08")


def open_file(path: Path, settings: SourceSettings) -> Source:
    """Open a recording with the reader that its name and first bytes call for."""
    with closing(ByteStream(path)) as stream:
        chosen = _identify(path, stream.read(4096))
        if stream.gzipped and not chosen.reads_gzip:
            raise PhotonlockError(f"{path} is a gzipped {chosen.suffixes[0]} file: gunzip it first")
    module = importlib.import_module(f".{chosen.module}", __name__)
    try:
        return getattr(module, chosen.reader)(path, settings)
    except PhotonlockError:
        if chosen.cube_reader:
            cubes = importlib.import_module(".cubes", __name__)
            with suppress(NoFrames):
                return getattr(cubes, chosen.cube_reader)(path, settings)
        raise


def _identify(path: Path, head: bytes) -> Format:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    named = _BY_SUFFIX.get(suffix)
    fitting = [known for known in FORMATS if known.magic and head.startswith(known.magic)]
    if named and (named in fitting or not head):
        return named
    if _TIFF.match(head):
        return _BY_SUFFIX[".tif"]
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
