"""Every limit on a command: the mirror's range and its slew. Each command passes `limited` last."""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..settings.control import Bounds

# In seconds. With no `rate`, a pause between two commands must not be made up for in one leap.
_LONGEST_STEP = 0.01
# As a share of the range. If the mirror rings, commands approach an end without touching it.
_NEAR_AN_END = 1e-3


class Limits(Record):
    least: Annotated[Floats, 2]
    most: Annotated[Floats, 2]
    slew: float
    period: float
    """The seconds between commands, or 0 if they have no rate."""

    def set_range(self, bounds: Bounds) -> None:
        """Commands travel as float32, which must not round them past either end."""
        ends = np.array(bounds)
        rounded = ends.astype(np.float32)
        is_outside = (rounded - ends) * (-1, 1) > 0
        inside = np.where(is_outside, np.nextafter(rounded, rounded[:, ::-1]), rounded)
        self.least[:], self.most[:] = inside.T

    def clipped(self, position: Floats | Point) -> Floats:
        return np.clip(position, self.least, self.most)

    def ends_at(self, position: Floats) -> Floats:
        """For each axis: -1 at its least, 1 at its greatest, and 0 between them."""
        near = _NEAR_AN_END * (self.most - self.least)
        return (position >= self.most - near).astype(np.float64) - (position <= self.least + near)


@inlined
def longest_step(limits: Limits, elapsed: float) -> float:
    """How far a command may be from the one that was sent `elapsed` seconds before it."""
    return limits.slew * min(max(elapsed, 0.0), limits.period or _LONGEST_STEP)


@inlined
def allowed(limits: Limits, axis: int, previous: float, longest: float) -> Point:
    return max(previous - longest, limits.least[axis]), min(previous + longest, limits.most[axis])


@inlined
def limited(limits: Limits, axis: int, wanted: float, previous: float, longest: float) -> float:
    least, most = allowed(limits, axis, previous, longest)
    return min(max(wanted, least), most) if math.isfinite(wanted) else previous


@inlined
def reaches_an_end(limits: Limits, axis: int, value: float, previous: float) -> bool:
    near = _NEAR_AN_END * (limits.most[axis] - limits.least[axis])
    least, most = limits.least[axis] + near, limits.most[axis] - near
    return previous < most <= value or value <= least < previous


@inlined
def nearest_in_range(limits: Limits, metric: Floats, u: float, v: float) -> Point:
    """The command that leaves the spot nearest to where (u, v) would put it.

    `metric` is MᵀM, for the matrix M. If the axes are not at right angles on the detector, one can
    make up for some of what the other cannot reach.
    """
    near_u, near_v = _clip(limits, 0, u), _clip(limits, 1, v)
    if near_u == u and near_v == v:
        return u, v
    other_v = _clip(limits, 1, v + (u - near_u) * metric[0, 1] / (metric[1, 1] + 1e-300))
    other_u = _clip(limits, 0, u + (v - near_v) * metric[0, 1] / (metric[0, 0] + 1e-300))
    if _cost(metric, near_u - u, other_v - v) <= _cost(metric, other_u - u, near_v - v):
        return near_u, other_v
    return other_u, near_v


@inlined
def _clip(limits: Limits, axis: int, value: float) -> float:
    return min(max(value, limits.least[axis]), limits.most[axis])


@inlined
def _cost(metric: Floats, du: float, dv: float) -> float:
    return metric[0, 0] * du * du + 2 * metric[0, 1] * du * dv + metric[1, 1] * dv * dv
