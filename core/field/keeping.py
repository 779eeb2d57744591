"""The accounts that the loop keeps of a field, whether its light comes as events or as frames."""

import math

from ..compiler.jit import inlined
from ..compiler.records import Records
from ..evidence.readers import Readers
from ..model.design import Design
from ..model.parameters import Model, derive
from ..model.turn import Turn, arm_of
from .catalogue import POSES, Field, Source

_PHOTONS_OF_A_WIDTH, _MOST_GAIN = 2000.0, 0.3
# The width stays over the first, in pixels, and within the second of the first source's own.
_NARROWEST, _WIDEST, _MOST_TILT = 0.3, 2.5, 0.8


@inlined
def point_the_index(field: Field, turn: Turn, x: float, y: float) -> None:
    """The bank is at (x, y)."""
    across, down = arm_of(turn, 0.0, 0.0)
    field.indexed_at[0], field.indexed_at[1] = x, y
    field.zero[0], field.zero[1] = x + turn.anchor[0] + across, y + turn.anchor[1] + down
    field.zero[2], field.zero[3] = turn.cos, turn.sin


@inlined
def note_pose(field: Field, turn: Turn, readers: Readers, t: int) -> None:
    pose, (across, down) = field.pose_ring[field.poses % POSES], arm_of(turn, 0.0, 0.0)
    pose[0], pose[1] = (t - readers.track.began) * 1e-9, turn.angle
    pose[2], pose[3] = turn.anchor[0] + across, turn.anchor[1] + down
    field.poses += 1


@inlined
def learn_the_width(design: Design, model: Model, field: Field) -> float:
    """From the round that is ending. Returns the sources' σ along their wider axis."""
    spot, widening = model.optical_spot, field.widening
    field.width_photons = min(field.width_photons + field.photons, _PHOTONS_OF_A_WIDTH)
    gain = field.learns_width / max(field.width_photons, field.photons / _MOST_GAIN)
    for entry in (0, 2):
        variance = max(spot[entry] + gain * widening[entry], spot[entry] / 2, _NARROWEST**2)
        spot[entry] = min(variance, (_WIDEST * field.first_width) ** 2) if gain else spot[entry]
    most = _MOST_TILT * math.sqrt(spot[0] * spot[2]) if gain else math.inf
    spot[1] = min(max(spot[1] + gain * widening[1], -most), most)
    widening[0] = widening[1] = widening[2] = 0.0
    derive(design, model)
    return math.sqrt(max(model.spot[0], model.spot[2]))


@inlined
def set_turning(field: Field, turn: Turn, diffusivity: float) -> None:
    if diffusivity and not turn.diffusivity:
        # The angle has been held still while it moved.
        turn.variance += (field.turning.newest - turn.angle) ** 2
    turn.diffusivity = diffusivity


@inlined
def count_the_light(model: Model, readers: Readers, field: Field, sources: Records[Source]) -> None:
    """Call when sources have come, gone or changed. A loose one's light counts as background."""
    total = 0.0
    for number in range(field.count):
        total += sources[number].light * (not sources[number].is_loose)
    field.total = total or sources[0].light
    if not readers.shot.is_in_use:
        model.seen_rate = model.signal_rate = field.brightness * field.total
        readers.rates.exposure = readers.rates.photons / model.seen_rate
