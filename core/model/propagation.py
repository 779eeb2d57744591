"""Exact propagation over a gap, for each motion model."""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..compiler.tracing import Fields, Memory, traced
from .design import TABLE_DIGITS, Design
from .gaussian import Array, Propagator, array
from .modes import look_ahead
from .parameters import Model

# How one axis moves over a gap: the decay e^(−Δt/τ), the distance covered per unit of velocity,
# and the noise added to position, to position × velocity, and to the quantity that diffuses.
Step = tuple[Any, Any, Any, Any, Any]

_SERIES_BELOW = 0.03


@inlined
def step_over(design: Design, model: Model, memory: Floats, gap: int) -> Step:
    """Prepare to propagate over `gap` nanoseconds."""
    step = slow_step(design, model, memory, gap)
    if not design.is_linear and rarely(model.modes.count > 0):
        kept = 1.0 if design.is_velocity else step[0]
        look_ahead(model.modes, gap * 1e-9, kept, model.diffusivity)
    return step


@inlined
def slow_step(design: Design, model: Model, memory: Floats, gap: int) -> Step:
    if design.is_linear:
        _look_up_propagator(design, memory, gap)
    seconds = gap * 1e-9
    relaxed, noise = model.relaxation * seconds, model.diffusivity * seconds
    decay, phi1, phi2, phi3 = _phi_functions(design, relaxed)
    return (
        decay,
        seconds * phi1,
        noise * seconds * seconds * (phi2 - phi3 - 0.5 * relaxed * phi2 * phi2),
        noise * seconds * 0.5 * phi1 * phi1,
        noise * phi1 * (0.5 + 0.5 * decay),
    )


@inlined
def _phi_functions(design: Design, u: float) -> tuple[float, float, float, float]:
    """e⁻ᵘ and φₖ = (1/(k−1)! − φₖ₋₁) / u, in which the closed forms do not cancel as u → 0."""
    if not rarely(u >= _SERIES_BELOW):
        if design.is_merged:
            phi1 = 1 - u * (1 / 2 - u * (1 / 6))
            return 1 - u * phi1, phi1, 1 / 2 - u * (1 / 6 - u * (1 / 24)), 1 / 6 - u * (1 / 24)
        # Each has its own series, in pairs, so that none waits for another.
        u2 = u * u
        tail = (1 / 24 - u * (1 / 120)) + u2 * (1 / 720 - u * (1 / 5040))
        phi1 = (1 - u / 2) + u2 * (1 / 6 - u * (1 / 24)) + u2 * u2 * (1 / 120 - u * (1 / 720))
        return 1 - u * phi1, phi1, (1 / 2 - u * (1 / 6)) + u2 * tail, 1 / 6 - u * tail
    decay = math.exp(-u)
    phi1 = (1 - decay) / u
    phi2 = (1 - phi1) / u
    return decay, phi1, phi2, (0.5 - phi2) / u


@inlined
def _look_up_propagator(design: Design, memory: Floats, gap: int) -> None:
    """Chain the tabulated propagators for the gap's bytes. Gaps are whole, so this is exact."""
    for index in range(design.propagator_size):
        entry = design.table_at + gap % TABLE_DIGITS * design.propagator_size
        memory[design.propagator_at + index] = memory[entry + index]
    level = 1
    gap //= TABLE_DIGITS
    while gap > 0:
        _chain(design, memory, level * TABLE_DIGITS + gap % TABLE_DIGITS)
        gap //= TABLE_DIGITS
        level += 1


@traced()
def _chain(design: Design, memory: Memory, entry: Any) -> None:
    if not design.is_linear:
        return
    place = memory.shifted(design.propagator_at)
    matrix, noise = _load_pair(design, place)
    tabulated = memory.shifted(design.table_at).shifted(entry, design.propagator_size)
    next_matrix, next_noise = _load_pair(design, tabulated)
    chained = array([next_matrix @ matrix, next_matrix @ noise @ next_matrix.T + next_noise])
    for index, value in enumerate(chained.ravel()):
        place.store(index, value)


def _load_pair(design: Design, place: Memory) -> Array:
    values = array([place[index] for index in range(design.propagator_size)])
    return values.reshape(2, design.states, design.states)


def propagator(design: Design, model: Fields, memory: Memory, step: Step) -> Propagator:
    """The matrices for the gap that `step_over` prepared."""
    decay, reach, position_noise, cross_noise, driven_noise = step
    each_axis = np.eye(design.dims).astype(object)
    if design.is_linear:
        matrix, noise = _load_pair(design, memory.shifted(design.propagator_at))
    elif design.is_velocity:
        matrix = np.kron(array([[1.0, reach], [0.0, decay]]), each_axis)
        noise = array([[position_noise, cross_noise], [cross_noise, driven_noise]])
        noise = np.kron(noise, each_axis)
    else:
        matrix = np.kron(array([[decay]]), each_axis)
        noise = np.kron(array([[driven_noise]]), each_axis)
    centre, push, spread = (
        array([pair[axis] if axis < design.dims else 0.0 for axis in range(design.states)])
        for pair in (model.centre, model.modes.push, model.modes.spread)
    )
    offset = (np.eye(design.states) - matrix) @ centre
    return Propagator(matrix, offset + push, noise + np.diag(spread))


@traced()
def write_propagator(
    design: Design, model: Fields, memory: Memory, step: Step, out: Memory
) -> None:
    """Store the matrix's rows, the noise's rows and the offset in `out`, shaped (2n + 1, n)."""
    matrix, offset, noise = propagator(design, model, memory, step)
    for index, value in enumerate([*matrix.ravel(), *noise.ravel(), *offset]):
        out.store(index, value)


@inlined
def factorise(matrix: Any, size: int) -> None:
    """Cholesky's factor in place. Unlike LAPACK's, it accepts states that no noise reaches."""
    for column in range(size):
        for row in range(column):
            matrix[row, column] = 0.0
        for row in range(column, size):
            for earlier in range(column):
                matrix[row, column] -= matrix[row, earlier] * matrix[column, earlier]
        pivot = matrix[column, column]
        scale = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        for row in range(column, size):
            matrix[row, column] *= scale
