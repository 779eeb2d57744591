"""What the bank does with one event, once it has passed the gate."""

import math

from ..arrays import Floats, Point
from ..compiler.hints import rarely
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..events import Event
from ..model.design import Design
from ..model.parameters import Model, derive
from ..model.propagation import Step, slow_step, step_over
from ..model.turn import angle_variance, arm_of
from .block import forget_provisional, predict_provisional
from .evidence import Evidence, Update, correct_modes, of_event
from .gate_box import draw_box
from .merged import update_merged, within_merged_gate
from .pictured import update_by_picture
from .steps import predict, seed, update, within_gate, write_moments


@inlined
def passes_gate(design: Design, model: Model, memory: Floats, step: Step, place: Point) -> bool:
    if design.is_merged:
        return within_merged_gate(design, model, memory, step, place)
    return within_gate(design, model, memory, step, place)


@inlined
def take_in(
    design: Design,
    model: Model,
    memory: Floats,
    step: Step,
    t: int,
    place: Point,
    shift: Point,
    signal_to_noise: float,
) -> Evidence:
    """Update on an event that passed the gate. Its `place` leaves out the mirror's `shift`."""
    if design.is_general and rarely(model.picture.count > 0):
        evidence = update_by_picture(design, model, memory, step, t, place, shift, signal_to_noise)
    else:
        if design.is_merged:
            sums = update_merged(design, model, memory, step, place, signal_to_noise)
        elif design.reruns:
            sums = _rerun(design, model, memory, t - model.t, place, signal_to_noise)
        else:
            sums = update(design, model, memory, step, place, signal_to_noise)
        evidence = of_event(design, model, t, place, shift, sums)
    model.t = t
    correct_modes(model, evidence.score, 1.0)
    return evidence


@inlined
def _rerun(
    design: Design, model: Model, memory: Floats, gap: int, place: Point, signal_to_noise: float
) -> Update:
    """`reinit`: start again from the estimate before the last `depth` events."""
    recent, size, rows = memory[design.recent_at :], design.recent_size, design.rows
    entry = recent[model.recent * size :]
    write_moments(design, memory, entry)
    entry[rows], entry[rows + 1], entry[rows + 2] = gap, place[0], place[1]
    push, spread = model.modes.push, model.modes.spread
    for axis in range(2):
        entry[rows + 3 + axis], entry[rows + 5 + axis] = push[axis], spread[axis]
    model.recent += 1
    if model.recent > design.depth:
        model.recent -= 1
        for index in range(design.depth * size):
            recent[index] = recent[index + size]
    seed(design, memory, recent)
    sums = (0.0, 0.0, 0.0, 0.0)
    for number in range(model.recent):
        event = recent[number * size + rows :]
        step = slow_step(design, model, memory, int(event[0]))
        push[0], push[1], spread[0], spread[1] = event[3], event[4], event[5], event[6]
        sums = update(design, model, memory, step, (event[1], event[2]), signal_to_noise)
    return sums


@inlined
def position_at(
    design: Design, model: Model, memory: Floats, t: int
) -> tuple[float, float, float, float, float]:
    """x, y, var_x, cov_xy and var_y. In a field, they are those of its first source."""
    x, y, xx, xy, yy = bank_position_at(design, model, memory, t)
    turn = model.turn
    if rarely(turn.is_in_use):
        (across, down), loose = (
            arm_of(turn, turn.origin[0], turn.origin[1]),
            angle_variance(turn, t),
        )
        x, y = x + turn.anchor[0] + across, y + turn.anchor[1] + down
        xx, xy, yy = xx + loose * down**2, xy - loose * across * down, yy + loose * across**2
    return x, y, xx, xy, yy


@inlined
def bank_position_at(
    design: Design, model: Model, memory: Floats, t: int
) -> tuple[float, float, float, float, float]:
    more = 0.0, 0.0, 0.0, 0.0, 0.0
    if model.has_provisional:
        step = step_over(design, model, memory, max(t - model.provisional_at, 0))
        more = predict_provisional(design, model, memory, step)
    step = step_over(design, model, memory, max(t - model.t, 0))
    x, y, xx, xy, yy = predict(design, model, memory, step)
    if model.has_provisional:
        return x + more[0], y + more[1], more[2], more[3], more[4]
    return x, y, xx, xy, yy


@kernel
def refresh(design: Design, models: Records[Model], memory: Floats) -> None:
    """Call after changing the scene or the hypotheses from outside the loop."""
    derive(design, models[0])
    draw_box(design, models[0], memory)


@kernel
def read_moments(design: Design, memory: Floats, moments: Floats) -> None:
    write_moments(design, memory, moments)


@kernel
def restart(
    design: Design, models: Records[Model], memory: Floats, t: int, moments: Floats
) -> None:
    model = models[0]
    seed(design, memory, moments)
    model.t, model.recent = t, 0
    forget_provisional(model)
    derive(design, model)
    draw_box(design, model, memory)


@inlined
def is_continuous(model: Model, event: Event) -> bool:
    """Whether this event shows that positions are not whole pixels, which they were taken for."""
    if not rarely(model.may_be_continuous):
        return False
    return event.x != math.floor(event.x) or event.y != math.floor(event.y)


@inlined
def notice_continuous_position(design: Design, model: Model, memory: Floats, event: Event) -> None:
    if is_continuous(model, event):
        model.may_be_continuous, model.pixel_variance = False, 0.0
        derive(design, model)
        draw_box(design, model, memory)
