"""`[beams]` and `[mirrors]`: named tables that are laid over the top-level ones."""

import difflib
import re
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, ConfigDict, Field

from ..errors import PhotonlockError
from .control import RIVALS, Control
from .section import Number, Position, Section, Whole

ONLY = "default"
"""The name of the beam, or the mirror, where there is no table of them."""
MOST_PARTS = 8

# So that a name is safe in a URL, a label and a spreadsheet.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,31}")
_OF_THE_LOOP, _OF_THE_WHOLE_BENCH = ("mode", "target", "glide"), ("control", "service")
# Most starts have no bench, and each of three processes would build these tables' checks.
_BUILT_WHEN_USED = ConfigDict(defer_build=True)

Block = tuple[tuple[Number, Number], tuple[Number, Number]]


def _named(tables: dict[str, Any]) -> dict[str, Any]:
    for name in tables:
        if not _NAME.fullmatch(name):
            raise ValueError(f"the name {name[:40]!r} must be up to 32 letters, digits, _ or -")
    if len(tables) > MOST_PARTS:
        raise ValueError(f"there are {len(tables)}, and the limit is {MOST_PARTS}")
    return tables


def _in_order(corners: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    if min(corners) < 0 or corners[0] > corners[2] or corners[1] > corners[3]:
        raise ValueError("should be [x0, y0, x1, y1], with 0 ≤ x0 ≤ x1 and 0 ≤ y0 ≤ y1")
    return corners


Tables = Annotated[dict[str, dict[str, Any]], AfterValidator(_named)]
Rectangle = Annotated[tuple[Whole, Whole, Whole, Whole], AfterValidator(_in_order)]


class Beam(Section):
    """It may also have its own tables: `detector`, `input`, `spot`, `background`, `motion`,
    `tracker` and `simulation`."""

    model_config = _BUILT_WHEN_USED

    source: Annotated[str, Field(min_length=1)] | None = None
    """Where its light is read from. Left out: the command's SOURCE, which beams then share."""
    region: Rectangle | None = None
    """`[x0, y0, x1, y1]`: the part of the detector in which it is sought. Left out: all."""
    target: Position | None = None
    """Where to hold it. Left out: `control.target`, else the middle of its region."""


class Mirror(Section):
    """It may also have any key of `[control]` but `mode`, `target` and `glide`."""

    model_config = _BUILT_WHEN_USED

    matrix: dict[str, Block] | Block | None = None
    """The pixels that each beam moves per unit of (u, v), as in `{ near = [[1, 0], [0, 1]] }`. A
    beam that is left out does not move. One plain matrix is for every beam. Left out:
    `control.matrix`."""
    coarse: bool = False
    """It moves only to keep the other mirrors near the middle of their ranges."""


class Drive(NamedTuple):
    """A mirror's settings, with those of `[control]` filled in."""

    control: Control
    matrix: dict[str, Block] | Block
    is_coarse: bool

    def block(self, beam: str) -> Block:
        matrix = self.matrix
        return matrix.get(beam, ((0, 0), (0, 0))) if isinstance(matrix, dict) else matrix


def beam_keys(table: dict[str, Any]) -> Beam:
    return Beam.parse({key: value for key, value in table.items() if key in Beam.model_fields})


def beam_settings(settings: Any, name: str) -> Any:
    table, values = settings.beams[name], settings.model_dump(exclude_unset=True, exclude={"beams"})
    known = [
        *Beam.model_fields,
        *(key for key in settings.tables if key not in _OF_THE_WHOLE_BENCH),
    ]
    try:
        for key in table.keys() - Beam.model_fields:
            _require_among(key, known)
            if not isinstance(table[key], dict):
                raise PhotonlockError(f"{key} should be a table")
            values[key] = values.get(key, {}) | table[key]
        beam = beam_keys(table)
        for section, key, value in (
            ("detector", "region", beam.region),
            ("control", "target", beam.target),
        ):
            if value is not None:
                values[section] = values.get(section, {}) | {key: value}
        return settings.parse(values)
    except PhotonlockError as error:
        raise PhotonlockError(f"beams.{name}: {error}") from None


def mirror_settings(control: Control, name: str, table: dict[str, Any]) -> Drive:
    if not table:
        return Drive(control, control.matrix, False)
    try:
        for key in table:
            if key in _OF_THE_LOOP:
                raise PhotonlockError(f"{key} is about the whole loop, so it belongs in [control]")
            _require_among(key, [*Mirror.model_fields, *Control.model_fields])
        own = Mirror.parse({key: table[key] for key in table.keys() & Mirror.model_fields})
        replaced = {RIVALS[key] for key in table.keys() & RIVALS}
        values = control.model_dump(exclude_unset=True, exclude=replaced)
        values |= {key: table[key] for key in table.keys() - Mirror.model_fields}
        return Drive(
            Control.parse(values), control.matrix if own.matrix is None else own.matrix, own.coarse
        )
    except PhotonlockError as error:
        raise PhotonlockError(f"mirrors.{name}: {error}") from None


def _require_among(key: str, known: list[str]) -> None:
    if key not in known:
        nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
        raise PhotonlockError(f"unknown key {key!r}; did you mean {nearest!r}?")
