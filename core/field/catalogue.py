"""The sources of a field, and an index of cells that finds those near an event."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record, Records
from ..settings import MAX_SOURCES
from .pixel_noise import PixelNoise
from .pose import Pose
from .turning import Turning

GATE = 18.0
"""The squared distance, in widths, beyond which an event is not a source's."""
MOST_NEAR, POSES = 16, 4096
# In widths: how far a source, and likewise the field, may move before the index must be told.
SLACK = 0.5

# Cells that are this many apart share their entries, so that a field may be of any size.
_SIDE = 256
# A source that has gone dark keeps this share of its light, or it could never be seen to return.
_LEAST_LIGHT = 1 / 32
_PHOTONS_REMEMBERED, _MOST_GAIN, _MOST_RISE = 24.0, 0.4, 0.25


class Source(Record):
    x: float
    y: float
    """Where its light is expected, in the field's frame."""
    light: float
    """Photons a second at the field's usual brightness, or for fitted frames its sum in one."""
    floor: float
    """The background at it, over the detector's mean."""
    trust: float
    """The weight that its light has in the estimate, from 0 to 1."""
    is_loose: bool
    burst: float
    burst_at: int
    burst_count: float
    """Its recent photons beyond twice its rate, and the time and `all_photons` at the last."""
    # Sums since it was last judged.
    photons: float
    score_x: float
    score_y: float
    information: float
    # What the census has made of it.
    rounds: int
    fixed: Annotated[Floats, 3]
    walker: Annotated[Floats, 3]
    """Its x, y and their variance if it is fixed in the field, and if it wanders."""
    last: Annotated[Floats, 3]
    """Likewise as it was last measured."""
    evidence: float
    """The log-likelihood ratio for its wandering."""
    dispersion: float
    """How much more its measured place scatters than its photons explain."""
    weight: float
    found_light: float
    indexed: Annotated[Floats, 2]
    # In a fitted frame.
    miss: Annotated[Floats, 3]
    seen_light: float
    light_variance: float
    seen_floor: float
    seen_widening: Annotated[Floats, 2]
    misfit: float
    usual_misfit: float


class Field(Record):
    count: int
    total: float
    """The light of the sources that are not loose."""
    brightness: float
    """What their light is multiplied by just now, as under a cloud."""
    all_photons: float
    holds_first: bool
    """Whether `x, y` is still the first source's own place. If that comes loose, it is not."""
    lean: Annotated[Floats, 2]
    """From the point of it that `x, y` means to the one by which it is followed."""
    photons: float
    photons_due: float
    """These two are about the present round of the census."""
    learns_width: bool
    first_width: float
    width_photons: float
    widening: Annotated[Floats, 3]
    """The sum of e eᵀ − S over that round's photons."""
    width: float
    per_cell: float
    indexed_at: Annotated[Floats, 2]
    zero: Annotated[Floats, 4]
    """The bank's position when the index was last told it, and the field's (0, 0), cos and sin."""
    near: Annotated[Floats, (MOST_NEAR, 5)]
    everyone: Pose
    jury: Pose
    """These three are room to work in."""
    turning: Turning
    poses: int
    pose_ring: Annotated[Floats, (POSES, 4)]
    """The track's seconds, the angle, and the field's (0, 0) less the bank's position."""
    camera: PixelNoise
    level: float
    """For fitted frames: their noise, and the floor's value."""


class Catalogue(NamedTuple):
    fields: Records[Field]
    sources: Records[Source]
    starts: NDArray[np.int32]
    members: NDArray[np.int16]
    """The sources that reach each cell lie between its start and the next one's."""

    @classmethod
    def empty(cls) -> "Catalogue":
        starts, members = np.zeros(_SIDE**2 + 1, np.int32), np.zeros(9 * MAX_SOURCES, np.int16)
        return cls(Field.zeros(), Source.zeros(MAX_SOURCES), starts, members)


@inlined
def cell_at(field: Field, x: float, y: float) -> int:
    """For a place on the detector, less the mirror's shift."""
    x, y, cos, sin = x - field.zero[0], y - field.zero[1], field.zero[2], field.zero[3]
    return _cell(field, cos * x + sin * y, cos * y - sin * x, 0, 0)


@inlined
def _cell(field: Field, x: float, y: float, across: int, down: int) -> int:
    column, row = math.floor(x * field.per_cell) + across, math.floor(y * field.per_cell) + down
    return (row & _SIDE - 1) * _SIDE + (column & _SIDE - 1)


@inlined
def build_index(catalogue: Catalogue, width: float) -> None:
    """A cell is as wide as a source reaches, so each source is listed in nine."""
    field, sources, starts = catalogue.fields[0], catalogue.sources, catalogue.starts
    field.width, field.per_cell = width, 1 / ((math.sqrt(GATE) + 2 * SLACK) * width)
    for cell in range(len(starts)):
        starts[cell] = 0
    for listed in range(9 * field.count):
        source, step = sources[listed // 9], listed % 9
        source.indexed[0], source.indexed[1] = source.x, source.y
        starts[_cell(field, source.x, source.y, step % 3 - 1, step // 3 - 1)] += 1
    end = 0
    for cell in range(len(starts)):
        end += starts[cell]
        starts[cell] = end
    for listed in range(9 * field.count - 1, -1, -1):
        source, step = sources[listed // 9], listed % 9
        cell = _cell(field, source.x, source.y, step % 3 - 1, step // 3 - 1)
        starts[cell] -= 1
        catalogue.members[starts[cell]] = listed // 9


@inlined
def follow_light(source: Source, photons: float, expected: float) -> None:
    """It rises only slowly past what it was found with, since the light may be a passer-by's."""
    gain = min(expected / (expected + _PHOTONS_REMEMBERED), _MOST_GAIN)
    most = 1.0 if source.light < source.found_light / 2 else _MOST_RISE
    change = min(gain * (photons / (expected + 1e-300) - 1), most)
    source.light = max(source.light * (1 + max(change, -0.5)), _LEAST_LIGHT * source.found_light)
