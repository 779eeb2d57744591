"""Adaptive control of a plant that jumps: Chen, Lai and Wu (2009), section 3.4.

The paper gives only rankings, and its gain from rule (20) over rule (18) barely shows here. The
reference is our choice. So are the probing steps at the start: without them, rule (20) commands 0
for ever under a prior whose mean gain is 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.compiler.jit import compiled
from ...core.control.change_points import OWN_PROBABILITY, Cloud, predict_moments, step
from . import Study
from .jumping_plant import (
    MEMORIES,
    SPANS,
    STEPS,
    Memory,
    best_rivals,
    draw_parameters,
    least_squares,
    plant_filter,
)
from .monte_carlo import MonteCarlo
from .results import Measured, Quantity, Sweep, mean
from .scenes import Floats

_SMALLEST_GAIN = 0.25
_DITHER_VARIANCE = 0.25
# Under a prior with E b = 0, rule (20) would command 0 for ever and never learn b.
_PROBING_STEPS = 10
_REFERENCE = 3 * np.sin(2 * np.pi * np.arange(STEPS) / 50)
_TOLD, _RULE_20, _RULE_18, _LEAST_SQUARES = range(4)
_NAMED = {"told θ": _TOLD, "filter, rule 20": _RULE_20, "filter, rule 18": _RULE_18}


class Run(NamedTuple):
    thetas: Floats
    reference: Floats
    noise: Floats
    dither: Floats


@compiled
def command(theta: Floats, second: Floats, psi: Floats, wanted: float, dither: float) -> float:
    """Rule (20), from E θ and E θθᵀ. With no uncertainty in them it is rule (18)."""
    if second[2, 2] < _SMALLEST_GAIN**2:
        return wanted + dither
    return (wanted * theta[2] - second[2, 0] * psi[0] - second[2, 1] * psi[1]) / second[2, 2]


@compiled
def _closed_loop(run: Run, method: int, cloud: Cloud, memory: Memory) -> Floats:
    """The output at each step."""
    phis, ys = np.zeros_like(run.thetas), np.empty_like(run.noise)
    estimate, second, sums = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 4))
    filtered = method in (_RULE_20, _RULE_18)
    last = before_last = 0.0
    for t in range(len(ys)):
        theta, phi = run.thetas[t], phis[t]
        phi[0], phi[1] = -last, -before_last
        unforced = theta[0] * phi[0] + theta[1] * phi[1]
        if filtered:
            predict_moments(cloud, estimate, second)
        if method == _TOLD:
            phi[2] = (run.reference[t] - unforced) / theta[2]
        elif t < _PROBING_STEPS:
            phi[2] = run.reference[t] + run.dither[t]
        else:
            moment = second if method == _RULE_20 else np.outer(estimate, estimate)
            phi[2] = command(estimate, moment, phi, run.reference[t], run.dither[t])
        ys[t] = unforced + theta[2] * phi[2] + run.noise[t]
        last, before_last = ys[t], last
        if filtered:
            step(cloud, phi, ys[t], 1.0, OWN_PROBABILITY)
        elif method == _LEAST_SQUARES:
            estimate = least_squares(sums, phis, ys, t, memory)
    return ys


def _trial(_: None, rng: np.random.Generator) -> Floats:
    """Mean squared errors, shaped (spans, controllers), with the rivals' tunings first."""
    noise, dither = rng.normal(size=STEPS), rng.normal(0, _DITHER_VARIANCE**0.5, STEPS)
    run, seed = Run(draw_parameters(rng), _REFERENCE, noise, dither), int(rng.integers(2**63))
    controllers = [(_LEAST_SQUARES, memory) for memory in MEMORIES]
    controllers += [(method, Memory()) for method in _NAMED.values()]
    outputs = [
        _closed_loop(run, method, plant_filter(seed).cloud, memory)
        for method, memory in controllers
    ]
    squared = (np.array(outputs) - _REFERENCE) ** 2
    return np.array([squared[:, span].mean(axis=1) for span in SPANS.values()])


def _geometric_mean(values: Floats) -> Measured:
    logarithm = mean(np.log(values))
    value = float(np.exp(logarithm.value))
    return Measured(value, value * logarithm.standard_error)


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    errors = monte_carlo.repeat("arx-control", _trial, [None])[0].T
    chosen, notes = dict(zip(_NAMED, errors[len(MEMORIES) :], strict=True)), []
    for rival, (tuning, index) in best_rivals(np.log(errors).mean(axis=(1, 2))).items():
        chosen[rival] = errors[index]
        notes.append(f"Best {rival}: {tuning}.")
    # A few bursts after a jump rule the plain mean, so the geometric one stands beside it.
    quantities = [
        Quantity(label, {name: list(map(average, spans)) for name, spans in chosen.items()}, 1)
        for label, average in (
            ("squared error, geometric mean of runs", _geometric_mean),
            ("squared error, mean of runs", mean),
        )
    ]
    title = "Controlling a plant that jumps"
    yield Sweep("arx-control", title, "steps", list(SPANS), quantities, notes=notes)


STUDY = Study(sweeps, default_runs=100)
