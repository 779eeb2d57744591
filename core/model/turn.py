"""How a field of sources has turned, and where that puts the first of them.

Each source has a place p in the field's own frame. With the bank's position b, it is seen at

    b + anchor + R(angle) (p − pivot)

The pivot is the sources' centre, weighted by what they say of the position. Errors in b and in the
angle are then independent, so the bank follows b just as it would follow a lone spot.
"""

import math
from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record


class Turn(Record):
    is_in_use: bool
    t: int
    angle: float
    variance: float
    diffusivity: float
    """turning²"""
    blur: float
    """The variance by which the angle at an exposure's middle differs from its mean."""
    cos: float
    sin: float
    pivot: Annotated[Floats, 2]
    anchor: Annotated[Floats, 2]
    origin: Annotated[Floats, 2]
    """The place in the field that `x, y` means."""


@inlined
def set_angle(turn: Turn, angle: float) -> None:
    turn.angle, turn.cos, turn.sin = angle, math.cos(angle), math.sin(angle)


@inlined
def arm_of(turn: Turn, x: float, y: float) -> Point:
    """From the pivot to this place in the field, on the detector."""
    x, y = x - turn.pivot[0], y - turn.pivot[1]
    return turn.cos * x - turn.sin * y, turn.sin * x + turn.cos * y


@inlined
def turned_back(turn: Turn, x: float, y: float) -> Point:
    return turn.cos * x + turn.sin * y, turn.cos * y - turn.sin * x


@inlined
def angle_variance(turn: Turn, t: int) -> float:
    return turn.variance + turn.diffusivity * max(t - turn.t, 0) * 1e-9


@inlined
def move_pivot(turn: Turn, x: float, y: float) -> None:
    """No source moves on the detector."""
    across, down = arm_of(turn, x, y)
    turn.anchor[0], turn.anchor[1] = turn.anchor[0] + across, turn.anchor[1] + down
    turn.pivot[0], turn.pivot[1] = x, y
