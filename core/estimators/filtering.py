"""What the bank does with one event, once it has passed the gate."""

from typing import Any

from ..compiler.jit import inlined, kernel
from ..model.design import Design
from ..model.parameters import derive
from ..model.propagation import Step, step_over
from .gate_box import draw_fence, keep_fence
from .steps import predict, seed, update, write_moments


@inlined
def take_in(design: Design, model: Any, memory: Any, step: Step, t: int, x: float, y: float) -> Any:
    """Update on an event that passed the gate. Returns what `update` does."""
    if design.reruns:
        sums = _rerun(design, model, memory, t - model.t, x, y)
    else:
        sums = update(design, model, memory, step, x, y)
    model.t = t
    keep_fence(design, model, memory)
    return sums


@inlined
def _rerun(design: Design, model: Any, memory: Any, gap: int, x: float, y: float) -> Any:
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
def position_at(design: Design, model: Any, memory: Any, t: int) -> Any:
    return predict(design, model, memory, step_over(design, model, memory, max(t - model.t, 0)))


@kernel
def refresh(design: Design, models: Any, memory: Any) -> None:
    """Call after changing the scene or the hypotheses from outside the loop."""
    derive(design, models[0])
    draw_fence(design, models[0], memory)


@kernel
def restart(design: Design, models: Any, memory: Any, t: int, moments: Any) -> None:
    model = models[0]
    seed(design, memory, moments)
    model.t, model.recent = t, 0
    derive(design, model)
    draw_fence(design, model, memory)
