"""An actuator that moves in whole steps, or loses some travel when it reverses.

Between the motor and the mirror is a play of `backlash`. The mirror moves only while the motor
pushes against one end of it.
"""

import math
from typing import Annotated

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record

# A miss must pass the dead band by this many of its standard errors.
_SURE = 0.5
# The band, over the cube root of the backlash times the spot's variance from command to command.
_BAND = 1.7
_ROUNDING = 1e-6


class Gears(Record):
    is_in_use: bool
    step: float
    backlash: float
    origin: Annotated[Floats, 2]
    """Steps are counted from here."""
    slack: Annotated[Floats, 2]
    """The motor's position less the mirror's. At first it is taken to be in the middle."""
    credit: Annotated[Floats, 2]
    """The travel that the slew allows now. A step may take longer than a command."""
    probed_slack: Annotated[Floats, 2]
    is_probed: bool
    """During a probe the mirror's own moves count, from the slack with which that began."""


@inlined
def worth_moving(gears: Gears, axis: int, miss: float, variance: float, growth: float) -> float:
    """The part of a `miss` to take up. The variances are those of `Aim`, in the motor's units.

    A wandering spot is best pushed back just to the edge of a band, and the motor reversed only at
    its far edge. The miss then has a triangular spread, whose mean is a third of the way across.
    """
    band = _BAND * (gears.backlash * growth) ** (1 / 3)
    near = max(band / 3, gears.step / 2)
    reversal = _slack_towards(gears, axis, miss) / gears.backlash if gears.backlash else 0.0
    if abs(miss) <= near + band / 3 * math.sqrt(reversal) + _SURE * math.sqrt(variance):
        return 0.0
    return math.copysign(abs(miss) - near + gears.step / 2, miss)


@inlined
def through_the_slack(gears: Gears, axis: int, move: float) -> float:
    """The motor's travel that gives the mirror this move."""
    if abs(move) <= gears.step / 2:
        return 0.0
    return move + math.copysign(_slack_towards(gears, axis, move), move)


@inlined
def _slack_towards(gears: Gears, axis: int, way: float) -> float:
    return max(gears.backlash / 2 - math.copysign(1.0, way) * gears.slack[axis], 0.0)


@inlined
def allow(gears: Gears, axis: int, longest: float) -> float:
    """How far the motor may go, if the slew allows `longest` since the last command."""
    gears.credit[axis] = min(gears.credit[axis] + longest, longest + gears.step * (1 - _ROUNDING))
    # What is left over serves only to make one whole step.
    return max(longest, min(gears.credit[axis], gears.step))


@inlined
def on_a_step(gears: Gears, axis: int, wanted: float, least: float, most: float) -> float:
    """The nearest from `least` to `most`, between which there must be one."""
    if not gears.step:
        return wanted
    origin, step = gears.origin[axis], gears.step
    count = math.floor((wanted - origin) / step + 0.5)
    count = min(count, math.floor((most - origin) / step + _ROUNDING))
    return origin + step * max(count, math.ceil((least - origin) / step - _ROUNDING))


@inlined
def take_up(gears: Gears, axis: int, travel: float) -> float:
    """The motor has gone so far. Returns how far the mirror goes."""
    gears.credit[axis] = max(gears.credit[axis] - abs(travel), 0.0)
    slack = min(max(gears.slack[axis] + travel, -gears.backlash / 2), gears.backlash / 2)
    move, gears.slack[axis] = travel - (slack - gears.slack[axis]), slack
    return move if abs(move) > _ROUNDING * gears.backlash else 0.0
