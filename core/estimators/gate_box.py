"""A square that holds every hypothesis's gate, so that most background needs no arithmetic.

It is drawn with room to spare and then only checked. Which events it lets through therefore does
not wait for the update before them, and can be found for many at once.
"""

import math
import operator
from collections.abc import Iterator
from functools import reduce

from ..arrays import Floats
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes, Mask
from ..compiler.tracing import Fields, Memory, traced
from ..estimates import NEVER
from ..model.design import Design
from ..model.gaussian import Table, array
from ..model.modes import farthest_push
from ..model.parameters import Model
from .merged import fix_precision

# The estimate may move by a share of the gate's radius, which lets in about this much background.
_LEAST_ROOM, _MOST_ROOM, _BACKGROUND_PER_PHOTON = 0.12, 0.4, 0.05
# Its variance may grow by this factor, and this share of the spot's.
_VARIANCE_ROOM, _LEAST_VARIANCE_ROOM = 1.5, 0.05
# Hypotheses differ by what one verdict moves the estimate. While the variance is under this share
# of the spot's, with that room, one has at most 0.1% more error than eight at any contrast.
_TIGHT = 0.2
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
def inside_box(model: Model, t: int, x: float, y: float) -> bool:
    distance = max(abs(x - model.box_x), abs(y - model.box_y))
    return (distance <= model.box_reach) | (t > model.box_until)


@inlined
def draw_box(design: Design, model: Model, memory: Floats) -> None:
    model.box_x, model.box_y = leading_position(design, memory)
    model.box_until, model.box_uses = model.t + model.horizon_nanoseconds, _UPDATES_PER_BOX
    if design.is_linear:
        # It lets everything through, so only its middle must be kept near the spot.
        model.box_reach = model.box_variance[0] = math.inf
        model.box_slack[0] = _MOST_ROOM * math.sqrt(model.spot[0])
        return
    offset, variance, speed, speed_variance = _extremes(design, model, memory)
    xx, xy, yy = model.spot[0], model.spot[1] * (design.dims - 1), model.spot[2 * design.dims - 2]
    narrow, wide = (xx + yy) / 2 - math.sqrt((xx - yy) ** 2 / 4 + xy * xy), max(xx, yy)
    is_tight = variance < _TIGHT * narrow
    if design.may_merge:
        fix_precision(design, model, memory)
    variance = _VARIANCE_ROOM * variance + _LEAST_VARIANCE_ROOM * narrow
    radius = math.sqrt(model.gate * (variance + wide))
    affordable = _BACKGROUND_PER_PHOTON * model.signal_to_noise / (8 * radius * radius)
    offset += radius * min(max(affordable, _LEAST_ROOM), _MOST_ROOM)
    speed, speed_variance = speed + 2 * math.sqrt(speed_variance), _VARIANCE_ROOM * speed_variance
    model.box_slack[0], model.box_variance[0] = offset, variance
    model.box_slack[1], model.box_variance[1] = speed, speed_variance
    travel, variance = _within_the_horizon(design, model)
    # With a fixed S, a variance beyond the spot's own could be updated to a negative one.
    model.is_tight = is_tight and variance < narrow
    model.box_sway = farthest_push(model.modes, model.horizon)
    model.box_reach = offset + travel + model.box_sway + math.sqrt(model.gate * (variance + wide))


@inlined
def open_box(model: Model) -> None:
    """It has expired, so let every event through until the next update."""
    model.box_reach, model.box_until, model.box_uses = math.inf, NEVER, 1
    model.is_tight = False


@inlined
def use_box(design: Design, model: Model, memory: Floats) -> bool:
    """Call after the hypotheses have moved. False if it must be drawn again."""
    model.box_until, model.box_uses = model.t + model.horizon_nanoseconds, model.box_uses - 1
    return model.box_uses > 0 and not _is_breached(design, model, memory)


@inlined
def keep_box(design: Design, model: Model, memory: Floats) -> None:
    if rarely(not use_box(design, model, memory)):
        draw_box(design, model, memory)


@inlined
def _within_the_horizon(design: Design, model: Model) -> tuple[float, float]:
    """How far a mean that keeps to the box's limits can travel, and how large its variance get."""
    horizon, variance = model.horizon, model.box_variance[0]
    if design.is_velocity:
        spread = math.sqrt(variance) + horizon * math.sqrt(model.box_variance[1])
        return model.box_slack[1] * horizon, spread**2 + model.diffusivity * horizon**3 / 3
    x, y = model.box_x - model.centre[0], (model.box_y - model.centre[1]) * (design.dims - 1)
    pull = (max(abs(x), abs(y)) + model.box_slack[0]) * min(model.relaxation * horizon, 1.0)
    return pull, variance + model.diffusivity * horizon


@traced(returns=4)
def _extremes(design: Design, model: Fields, memory: Memory) -> list[Lanes]:
    """The largest of each of the `_measures`. Without a speed, its two are 0."""
    largest = [memory.running(0.0, Lanes.at_least) for _ in range(4)]
    for measures in _measures(design, model, memory):
        for extreme, measure in zip(largest, measures, strict=False):
            extreme.include(measure.max())
    return [extreme.value for extreme in largest]


@traced(returns=bool)
def _is_breached(design: Design, model: Fields, memory: Memory) -> Mask:
    limits = [each[order] for order in range(2) for each in (model.box_slack, model.box_variance)]
    breached = memory.running(False, operator.or_)
    for measures in _measures(design, model, memory):
        breached.include(reduce(operator.or_, map(operator.gt, measures, limits)).any())
    return breached.value


def _measures(design: Design, model: Fields, memory: Memory) -> Iterator[list[Lanes]]:
    """Each hypothesis's offset from the middle and its variance, and then the same of its speed."""
    survivors, dims = Table.survivors(design, memory), design.dims
    for vector in survivors.vectors():
        _, mean, cov = survivors.load(vector)
        mean[:dims] -= array([model.box_x, model.box_y][:dims])
        yield [
            reduce(Lanes.at_least, values[first : first + dims])
            for first in range(0, dims * (1 + design.is_velocity), dims)
            for values in (abs(mean), cov.diagonal())
        ]
