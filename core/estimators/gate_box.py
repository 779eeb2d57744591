"""A square that holds every hypothesis's gate, so that most background needs no arithmetic.

It is drawn with room to spare and then only checked. Which events it lets through therefore does
not wait for the update before them, and can be found for many at once.
"""

import math
import operator
from collections.abc import Iterator
from typing import Any

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes, Mask
from ..compiler.tracing import Fields, Memory, traced
from ..model.design import Design
from ..model.gaussian import Table
from ..model.modes import farthest_push
from ..model.parameters import Model
from ..model.propagation import travel_bounds

_ROOM = 1.2
# A box that still holds may have become much too wide.
_UPDATES_PER_BOX = 128


@inlined
def leading_position(design: Design, memory: Floats) -> tuple[float, float]:
    """Roughly where the spot is: the mean of the first hypothesis."""
    x = design.survivors_at + design.half
    return memory[x], memory[x + design.half] if design.dims == 2 else 0.0


@inlined
def leading_variance(design: Design, memory: Floats) -> float:
    """Along x."""
    return memory[design.survivors_at + (1 + design.states) * design.half]


@inlined
def box_distance(model: Model, x: float, y: float) -> float:
    return max(abs(x - model.box_x), abs(y - model.box_y))


@inlined
def inside_box(model: Model, t: int, distance: float) -> bool:
    return (distance <= model.box_reach) | (t > model.box_until)


@inlined
def draw_box(design: Design, model: Model, memory: Floats) -> None:
    model.box_x, model.box_y = leading_position(design, memory)
    is_open = design.is_linear or model.is_unboxed
    model.box_sway = farthest_push(model.modes, model.horizon)
    model.box_reach = math.inf if is_open else _ROOM * _needed_reach(design, model, memory)[0]
    model.box_until = model.t + model.horizon_nanoseconds
    model.boxes, model.box_uses = model.boxes + 1, _UPDATES_PER_BOX


@inlined
def keep_box(design: Design, model: Model, memory: Floats) -> None:
    """Call after the hypotheses have moved."""
    if model.box_reach == math.inf:
        model.box_x, model.box_y = leading_position(design, memory)
    elif model.box_uses == 0 or _is_breached(design, model, memory):
        draw_box(design, model, memory)
    else:
        model.box_until = model.t + model.horizon_nanoseconds
        model.box_uses -= 1


@traced(returns=1)
def _needed_reach(design: Design, model: Fields, memory: Memory) -> Any:
    reach = memory.running(0.0, Lanes.at_least)
    for offset, squared_radius in _gates(design, model, memory):
        reach.include((offset + squared_radius.sqrt()).max())
    return [reach.value]


@traced(returns=bool)
def _is_breached(design: Design, model: Fields, memory: Memory) -> Mask:
    breached = memory.running(False, operator.or_)
    for offset, squared_radius in _gates(design, model, memory):
        room = model.box_reach - offset
        breached.include((room * abs(room) < squared_radius).any())
    return breached.value


def _gates(design: Design, model: Fields, memory: Memory) -> Iterator[tuple[Lanes, Lanes]]:
    """Within `model.horizon`: how far each gate's middle gets from the box's, and its radius²."""
    survivors, middle = Table.survivors(design, memory), (model.box_x, model.box_y)
    for vector in survivors.vectors():
        _, mean, cov = survivors.load(vector)
        offsets, variances = [], []
        for axis in range(design.dims):
            travel, variance = travel_bounds(design, model, mean, cov, axis)
            offsets.append(abs(mean[axis] - middle[axis]) + (travel + model.box_sway))
            variances.append(variance + model.spot[2 * axis])
        yield offsets[0].at_least(offsets[-1]), variances[0].at_least(variances[-1]) * model.gate
