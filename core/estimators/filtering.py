"""What the bank does with one event, once it has passed the gate."""

import math

from ..arrays import Floats
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..events import Event
from ..model.design import Design
from ..model.parameters import Model, derive
from ..model.propagation import Step, step_over
from .evidence import Update
from .gate_box import draw_box, keep_box
from .steps import predict, seed, update, write_moments


@inlined
def take_in(
    design: Design, model: Model, memory: Floats, step: Step, t: int, x: float, y: float
) -> Update:
    """Update on an event that passed the gate. Returns what `update` does."""
    if design.reruns:
        sums = _rerun(design, model, memory, t - model.t, x, y)
    else:
        sums = update(design, model, memory, step, x, y)
    model.t = t
    keep_box(design, model, memory)
    return sums


@inlined
def _rerun(design: Design, model: Model, memory: Floats, gap: int, x: float, y: float) -> Update:
    """`reinit`: start again from the estimate before the last `depth` events."""
    recent, size, rows = memory[design.recent_at :], design.recent_size, design.rows
    entry = recent[model.recent * size :]
    write_moments(design, memory, entry)
    entry[rows], entry[rows + 1], entry[rows + 2] = gap, x, y
    model.recent += 1
    if model.recent > design.depth:
        model.recent -= 1
        for index in range(design.depth * size):
            recent[index] = recent[index + size]
    seed(design, memory, recent)
    sums = (0.0, 0.0, 0.0, 0.0)
    for number in range(model.recent):
        event = recent[number * size + rows :]
        step = step_over(design, model, memory, int(event[0]))
        sums = update(design, model, memory, step, event[1], event[2])
    return sums


@inlined
def position_at(
    design: Design, model: Model, memory: Floats, t: int
) -> tuple[float, float, float, float, float]:
    """x, y, var_x, cov_xy and var_y."""
    return predict(design, model, memory, step_over(design, model, memory, max(t - model.t, 0)))


@kernel
def refresh(design: Design, models: Records[Model], memory: Floats) -> None:
    """Call after changing the scene or the hypotheses from outside the loop."""
    derive(design, models[0])
    draw_box(design, models[0], memory)


@kernel
def restart(
    design: Design, models: Records[Model], memory: Floats, t: int, moments: Floats
) -> None:
    model = models[0]
    seed(design, memory, moments)
    model.t, model.recent = t, 0
    derive(design, model)
    draw_box(design, model, memory)


@inlined
def notice_continuous_position(design: Design, model: Model, memory: Floats, event: Event) -> None:
    if event.x != math.floor(event.x) or event.y != math.floor(event.y):
        model.may_be_continuous, model.pixel_variance = False, 0.0
        derive(design, model)
        draw_box(design, model, memory)
