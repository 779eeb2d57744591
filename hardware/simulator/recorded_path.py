"""Reading a path for the simulated spot to follow."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..formats.byte_stream import ByteStream
from ..formats.csv import CsvSource
from ..formats.text import line_blocks
from ..settings import SourceSettings

MAX_BYTES = 2**26

_SEPARATORS = re.compile(r'[\s,;"]+')
# A spreadsheet's error, such as #N/A or #DIV/0!, is a damaged cell.
_COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?(?:[,;\t]|$)).*")


def read_path(path: Path, step: float | None) -> tuple[Floats, Floats]:
    """Seconds from its start, and places shaped (n, 2). With a `step`, the file has no times."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise PhotonlockError(f"simulation.path: {path} is over the limit of 64 MiB")
    except OSError as error:
        raise PhotonlockError(f"simulation.path: cannot read {path}: {error.strerror}") from None
    times, places = _timed(path) if step is None else _untimed(path, step)
    if len(times) < 2 or not (np.diff(times) > 0).all() or not np.isfinite(places).all():
        raise PhotonlockError(
            f"simulation.path: {path} needs two or more finite places, at rising times"
        )
    return times, places


def _timed(path: Path) -> tuple[Floats, Floats]:
    try:
        with closing(CsvSource(path, SourceSettings())) as source:
            batches = list(source.batches())
            if batches and not source.has_y:
                raise PhotonlockError(f"{path} has only two columns")
    except PhotonlockError as error:
        raise PhotonlockError(
            f"simulation.path: {error}. For rows of x and y alone, set simulation.path_step"
        ) from None
    if any(any(batch.skipped.values()) for batch in batches):
        raise PhotonlockError(f"simulation.path: {path} has rows that cannot be read")
    t, x, y = (np.concatenate([b.events[name] for b in batches] or [[]]) for name in "txy")
    return (t - t[:1]) / SECOND, np.column_stack([x, y]).astype(np.float64)


def _untimed(path: Path, step: float) -> tuple[Floats, Floats]:
    with closing(ByteStream(path)) as stream:
        lines = "".join(line_blocks(stream, path)).split("\n")
    places = []
    for number, line in enumerate(lines, 1):
        cells = _SEPARATORS.sub(" ", _COMMENT.sub("", line)).lower().split()
        if not cells or (cells == ["x", "y"] and not places):
            continue
        try:
            x, y = map(float, cells)
        except ValueError:
            raise PhotonlockError(
                f"simulation.path: line {number} of {path} is not an x and a y with decimal "
                f"points: {line[:60]!r}. A file with times takes no simulation.path_step"
            ) from None
        places.append((x, y))
    return step * np.arange(len(places), dtype=np.float64), np.array(places)
