"""The steps of the best-half bank (Meer 1982, chapter V), vectorised over hypotheses.

Pruning commutes with propagation, so it is done straight after an event, not before the next:
only the surviving half is then propagated, gated and updated.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Point
from ..compiler.exp import gaussian_falloff
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes, Mask
from ..compiler.tracing import Fields, Memory, traced
from ..model.design import Design
from ..model.gaussian import (
    Array,
    Hypotheses,
    Innovation,
    Propagator,
    Table,
    array,
    scaled,
    spot_of,
    store_everywhere,
)
from ..model.parameters import Model
from ..model.propagation import Step, propagator
from .evidence import Update

_STEEPEST_TILT = 5.0


@inlined
def update(
    design: Design, model: Model, memory: Floats, step: Step, place: Point, signal_to_noise: float
) -> Update:
    """Take in an event. Returns its signal odds, and the sums over the signal children of
    weight × eₓ, weight × e_y and weight × eᵀS⁻¹e."""
    noise_half, signal_half, odds, pull_x, pull_y, spread = branch(
        design, model, memory, step, place, signal_to_noise
    )
    total = noise_half + signal_half
    if design.keeps_noise_half:
        keep_half(design, model, memory, False, noise_half)
    elif min(noise_half, signal_half) > model.fold_above * total:
        fold_halves(design, model, memory, total)
    else:
        keep_half(design, model, memory, signal_half > noise_half, max(noise_half, signal_half))
    return odds, pull_x, pull_y, spread


@traced(returns=bool)
def within_gate(design: Design, model: Fields, memory: Memory, step: Step, place: Any) -> Mask:
    """Whether any hypothesis could take the event for signal."""
    survivors = Table.survivors(design, memory)
    ahead = propagator(design, model, memory, step)
    position, spot = array(place[: design.dims]), spot_of(design, model)
    inside = memory.running(False, operator.or_)
    for vector in survivors.vectors():
        prior = survivors.load(vector).propagated(ahead)
        inside.include(Innovation.of(prior, position, spot).within(model.gate).any())
    return inside.value


@traced(returns=6)
def branch(
    design: Design, model: Fields, memory: Memory, step: Step, place: Any, signal_to_noise: Lanes
) -> Any:
    """Give each survivor a noise child and a signal child.

    Both weights are divided by b(r): the noise child keeps w, and the signal child gets
    w · s · N(r; H m, H P Hᵀ + R) / b(r). Returns the weight of the half that calls the oldest
    event noise, that of the other half, and the four sums that `update` passes on.
    """
    survivors, children = Table.survivors(design, memory), Table.children(design, memory)
    ahead = propagator(design, model, memory, step)
    position, spot = array(place[: design.dims]), spot_of(design, model)
    weigh = _weighing(design, model, memory, ahead, position, signal_to_noise)
    sums = [memory.running(-0.0, operator.add) for _ in range(4)]
    for vector in survivors.vectors():
        noise = survivors.load(vector).propagated(ahead)
        innovation = Innovation.of(noise, position, spot)
        signal = innovation.kalman_update(noise, weigh(noise, innovation))
        if design.estimator == "snyder-fishman":
            noise = signal._replace(weight=noise.weight)
        pairs = [a.exchanged(b) for a, b in zip(noise.rows(), signal.rows(), strict=True)]
        for side, rows in enumerate(zip(*pairs, strict=True)):
            children.from_vector(vector, 2).store(side, rows)
        terms = 1.0, innovation.error[0], innovation.error[-1], innovation.squared_distance()
        weighted = Lanes.sums([signal.weight * term for term in terms])
        for total, term in zip(sums, weighted, strict=True):
            total.include(term)
    halves = [memory.running(-0.0, operator.add) for _ in range(2)]
    for vector in survivors.vectors():
        weights = Lanes.sums([half.weight for half in _twins(design, memory, vector)])
        for total, weight in zip(halves, weights, strict=True):
            total.include(weight)
    return [total.value for total in halves + sums]


def _weighing(
    design: Design,
    model: Fields,
    memory: Memory,
    ahead: Propagator,
    position: Array,
    signal_to_noise: Lanes,
) -> Callable[[Hypotheses, Innovation], Lanes]:
    """The rule for a signal child's weight."""
    if design.weights == "exact":
        return lambda parent, innovation: innovation.density(parent.weight * signal_to_noise)
    overall = _mixture(design, memory, ahead).mean[: design.dims]
    odds = Innovation(position - overall, spot_of(design, model)).density(signal_to_noise)
    return lambda parent, _: parent.weight * odds


@traced()
def fold_halves(design: Design, model: Fields, memory: Memory, total: Lanes) -> None:
    """Merge each hypothesis with the twin that differs only about the oldest event."""
    _survive(design, model, memory, total, Hypotheses.merged)


@traced()
def keep_half(
    design: Design, model: Fields, memory: Memory, was_signal: Mask, total: Lanes
) -> None:
    """Settle the verdict on the oldest event, and drop the half that disagrees."""

    def choose(noise: Hypotheses, signal: Hypotheses) -> Hypotheses:
        rows = list(map(was_signal.select, signal.rows(), noise.rows()))
        return Hypotheses.from_rows(rows, design.states)

    _survive(design, model, memory, total, choose)


def _survive(
    design: Design,
    model: Fields,
    memory: Memory,
    total: Lanes,
    reduce: Callable[[Hypotheses, Hypotheses], Hypotheses],
) -> None:
    survivors = Table.survivors(design, memory)
    normaliser, floor = 1 / total, model.weight_floor
    for vector in survivors.vectors():
        kept = reduce(*_twins(design, memory, vector))
        weight = (kept.weight * normaliser).at_least(floor)
        survivors.store(vector, [row.riffled() for row in kept._replace(weight=weight).rows()])


@traced(returns=5)
def predict(design: Design, model: Fields, memory: Memory, step: Step) -> Any:
    """The position's mean and covariance after `step`: x, y, var_x, cov_xy, var_y."""
    _, mean, cov = _mixture(design, memory, propagator(design, model, memory, step))
    if design.dims == 1:
        return mean[0], 0.0, cov[0, 0], 0.0, 0.0
    return mean[0], mean[1], cov[0, 0], cov[0, 1], cov[1, 1]


@traced()
def write_moments(design: Design, memory: Memory, out: Memory) -> None:
    """Store the whole bank as one hypothesis."""
    for row, value in enumerate(_as_one(design, memory).rows()):
        out.store(row, value)


@traced()
def seed(design: Design, memory: Memory, moments: Memory) -> None:
    """Set every hypothesis to one stored by `write_moments`."""
    rows = [moments[row] for row in range(design.rows)]
    store_everywhere(design, memory, Hypotheses.from_rows(rows, design.states))


@traced()
def recast(design: Design, memory: Memory, other: Design, others_memory: Memory) -> None:
    """Set every hypothesis of another bank to all of this one's together."""
    store_everywhere(other, others_memory, _as_one(design, memory))


@traced()
def loosen(design: Design, memory: Memory, variance: Lanes) -> None:
    """Add to every hypothesis's variance in position."""
    added = scaled(np.diag([1.0] * design.dims + [0.0] * (design.states - design.dims)), variance)
    for table in (Table.children(design, memory), Table.survivors(design, memory)):
        for vector in table.vectors():
            hypotheses = table.load(vector)
            table.store(vector, hypotheses._replace(cov=hypotheses.cov + added).rows())


@traced()
def tilt(design: Design, memory: Memory, about: Any, slope: Any, curvature: Any) -> None:
    """Multiply the posterior by exp(−gᵀd − ½ dᵀC d), where d is the position less `about`.

    It is right to first order in the slope g and the curvature C, given as (xx, xy, yy).
    """
    dims = design.dims
    about, slope = array(about[:dims]), array(slope[:dims])
    curvature = array([curvature[:2], curvature[1:]])[:dims, :dims]
    survivors = Table.survivors(design, memory)
    total = memory.running(-0.0, operator.add)
    for table in (Table.children(design, memory), survivors):
        for vector in table.vectors():
            weight, mean, cov = table.load(vector)
            offset, cross = mean[:dims] - about, cov[:, :dims]
            exponent = -(-(slope @ offset)).at_least(-_STEEPEST_TILT)
            weight = weight * gaussian_falloff(2 * exponent.at_least(-_STEEPEST_TILT))
            # A hypothesis much vaguer than the rest must not be left with a negative variance.
            bend = scaled(curvature, 1 / (2 * abs(curvature * cross[:dims]).sum()).at_least(1.0))
            mean = mean - cross @ (slope + bend @ offset)
            table.store(vector, Hypotheses(weight, mean, cov - cross @ bend @ cross.T).rows())
            if table is survivors:
                total.include(weight.sum())
    for vector in survivors.vectors():
        survivors.store(vector, [survivors.load(vector).weight / total.value])


def _as_one(design: Design, memory: Memory) -> Hypotheses:
    states = design.states
    still = Propagator(np.eye(states), np.zeros(states), np.zeros((states, states)))
    return _mixture(design, memory, still)


def _mixture(design: Design, memory: Memory, ahead: Propagator) -> Hypotheses:
    """The mean and covariance of all the children together, propagated."""
    children = Table.children(design, memory)

    def weighted_sums(terms: Callable[[Hypotheses], list[Any]], count: int) -> Array:
        sums = [memory.running(-0.0, operator.add) for _ in range(count)]
        for vector in children.vectors():
            child = children.load(vector).propagated(ahead)
            for total, term in zip(sums, terms(child), strict=True):
                total.include((child.weight * term).sum())
        return array([total.value for total in sums])

    states = design.states
    first_moments = weighted_sums(lambda child: [1.0, *child.mean], 1 + states)
    normaliser = 1 / first_moments[0]
    mean = scaled(first_moments[1:], normaliser)
    second_moments = weighted_sums(
        lambda child: list((child.cov + np.outer(child.mean - mean, child.mean - mean)).ravel()),
        states**2,
    )
    return Hypotheses(1.0, mean, scaled(second_moments, normaliser).reshape(states, states))


def _twins(design: Design, memory: Memory, vector: Any) -> tuple[Hypotheses, Hypotheses]:
    """Children that call the oldest event noise, and their twins that call it signal."""
    children = Table.children(design, memory)
    return children.load(vector), children.from_vector(design.half // design.lanes).load(vector)
