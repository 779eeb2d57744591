"""A log of the posterior after each update, for smoothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Point
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..estimators.steps import write_moments
from ..model.design import Design
from ..model.parameters import Model
from ..model.turn import arm_of
from ..settings import MAX_LINES, MAX_STATES

UPDATE = np.dtype(
    [
        ("t", "i8"),
        ("x", "f8"),
        ("y", "f8"),
        ("knocked", "?"),
        ("moments", "f8", 1 + MAX_STATES + MAX_STATES * (MAX_STATES + 1) // 2),
        ("centre", "f8", 2),  # these three may change within a pass
        ("diffusivity", "f8"),
        ("relaxation", "f8"),
        ("known", "i8"),  # a block's time is its middle, but rows know of it only from its end
        ("slope", "f8", 2),
        ("frequency", "f4", MAX_LINES),
        ("turn", "f8", 7),  # a field's angle, its variance and diffusivity, the anchor and the arm
    ],
    align=True,
)
Journal = NDArray[Any]


@inlined
def log_update(
    design: Design,
    model: Model,
    memory: Floats,
    entry: Any,
    t: int,
    place: Point,
    knocked: bool,
) -> None:
    """`t` is that of the newest event. Only a search for knocks reads its `place`."""
    entry.t, entry.known, (entry.x, entry.y), entry.knocked = model.t, t, place, knocked
    modes = model.modes
    for axis in range(2):
        entry.slope[axis], modes.slope[axis] = modes.slope[axis], 0.0
    for line in range(min(modes.count, MAX_LINES)):
        entry.frequency[line] = modes.frequency[line]
    entry.centre[0], entry.centre[1] = model.centre[0], model.centre[1]
    entry.relaxation, entry.diffusivity = model.relaxation, model.diffusivity
    if not design.is_velocity:
        entry.diffusivity += max(modes.diffusivity[0], modes.diffusivity[1])
    turn = model.turn
    if rarely(turn.is_in_use):
        entry.turn[0], entry.turn[1], entry.turn[2] = turn.angle, turn.variance, turn.diffusivity
        entry.turn[3], entry.turn[4] = turn.anchor[0], turn.anchor[1]
        entry.turn[5], entry.turn[6] = arm_of(turn, turn.origin[0], turn.origin[1])
    write_moments(design, memory, entry.moments[:])
