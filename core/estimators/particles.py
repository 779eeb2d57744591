"""The ensemble Kushner-Stratonovich-Poisson filter's steps.

Element k counts at the rate λₖ(x). For counts ΔYₖ in a time Δt, each particle moves by

    Σₖ Gₖ (ΔYₖ − (λₖ(xᵢ) + mean λₖ) Δt / 2),   Gₖ = cov(x, λₖ) / mean λₖ.

With λₖ(xᵢ) alone in the innovation, the ensemble shrinks twice as fast as the posterior does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined, vectorised
from ..model.design import Design
from ..model.propagation import factorise, step_over, write_propagator

# The variance that a learnt log rate gains per photon. It settles to within about 6%.
_RATE_DRIFT = 1e-5
# Keeps the gain finite when an element with no dark counts fires far from every particle.
LEAST_DARK_SHARE = 1e-6
_SPARE_NORMALS = 2**15


class Cloud(NamedTuple):
    """The particles, and room to work on them."""

    states: Floats
    """A column for each. The rows are the motion's states, then the log rate if it is learnt."""
    before: Floats
    signal: Floats
    """The signal rate on each element for each particle."""
    mean_signal: Floats
    gains: Floats
    moments: Floats
    propagator: Floats
    normals: Floats
    """Drawn once. A stretch from a random offset costs far less than fresh draws."""
    random: Any

    @classmethod
    def of(
        cls, design: Design, count: int, elements: int, learns: bool, rng: np.random.Generator
    ) -> "Cloud":
        rows = design.states + learns
        return cls(
            np.zeros((rows, count)),
            np.zeros((rows, count)),
            np.zeros((elements, count)),
            np.zeros(elements),
            np.zeros((rows, elements)),
            np.ones(design.rows),
            np.zeros((2 * design.states + 1, design.states)),
            rng.standard_normal(_SPARE_NORMALS + count),
            rng.integers(2**63, size=1, dtype=np.uint64),
        )


@inlined
def move(design: Design, model: Any, memory: Any, cloud: Any, gap: int) -> None:
    """Carry each particle over `gap` nanoseconds, exactly as the motion model says."""
    size, states, parts = design.states, cloud.states, cloud.propagator
    write_propagator(design, model, memory, step_over(design, model, memory, gap), parts)
    factorise(parts[size:], size)
    count = states.shape[1]
    for row in range(size):
        for index in range(count):
            cloud.before[row, index] = states[row, index]
            states[row, index] = parts[2 * size, row]
    for column in range(size):
        noise = cloud.normals[_random_offset(cloud) :][:count]
        bias = _mean(noise)
        for row in range(size):
            _add(states[row], parts[row, column], cloud.before[column], 0.0)
            _add(states[row], parts[size + row, column], noise, -bias)
    if len(states) > size:
        noise = cloud.normals[_random_offset(cloud) :][:count]
        photons = min(model.signal_rate * gap * 1e-9, 100.0)
        _add(states[size], math.sqrt(_RATE_DRIFT * photons), noise, -_mean(noise))


@inlined
def illuminate(design: Design, model: Any, cloud: Any, table: Any, shift: Any) -> float:
    """Work out each particle's light on each element. Returns the mean signal rate counted."""
    states, shares, signal = cloud.states, table.shares, cloud.signal
    learns, rates = len(states) > design.states, 0.0
    for index in range(states.shape[1]):
        rate = math.exp(states[design.states, index]) if learns else model.signal_rate
        y = states[1, index] + shift[1] if design.dims == 2 else 0.0
        column, right = locate(table, 0, states[0, index] + shift[0])
        row, lower = locate(table, 1, y)
        left, above, below = 1 - right, rate * (1 - lower), rate * lower
        for element in range(len(signal)):
            top = left * shares[row, column, element] + right * shares[row, column + 1, element]
            bottom = left * shares[row + 1, column, element]
            bottom += right * shares[row + 1, column + 1, element]
            signal[element, index] = above * top + below * bottom
        rates += rate
    if learns:
        model.signal_rate = rates / states.shape[1]
    total = 0.0
    for element in range(len(signal)):
        cloud.mean_signal[element] = _mean(signal[element])
        total += cloud.mean_signal[element]
    return total


@inlined
def locate(table: Any, axis: int, place: float) -> tuple[int, float]:
    """The table's node before `place`, and how far it is to the next."""
    last = table.shares.shape[1 - axis] - 1
    at = (place - table.origin[axis]) / table.spacing[axis]
    at = min(at, last) if at > 0 else 0.0
    node = min(int(at), last - 1)
    return node, at - node


@inlined
def correct(model: Any, cloud: Any, dark: Any, seconds: float, fired: int) -> None:
    """Take in a silence, and then a count on the element `fired` unless that is −1."""
    states, signal, mean_signal = cloud.states, cloud.signal, cloud.mean_signal
    least_dark = LEAST_DARK_SHARE * model.signal_rate
    for row in range(len(states)):
        mean, jump = _mean(states[row]), 0.0
        for element in range(len(signal)):
            covariance = _covariance(states[row], mean, signal[element], mean_signal[element])
            cloud.gains[row, element] = covariance / (
                mean_signal[element] + dark[element] + least_dark
            )
        for element in range(len(signal)):
            gain, offset = cloud.gains[row, element], mean_signal[element] + 2 * dark[element]
            _add(states[row], -0.5 * seconds * gain, signal[element], offset)
            jump += gain * (element == fired)
        for index in range(states.shape[1]):
            states[row, index] += jump


@inlined
def summarise(design: Design, cloud: Any) -> None:
    """Write the mean and covariance into `cloud.moments`, laid out as a column of the bank."""
    states, moments, entry = cloud.states, cloud.moments, 1 + design.states
    for row in range(design.states):
        moments[1 + row] = _mean(states[row])
    for row in range(design.states):
        for column in range(row, design.states):
            moments[entry] = _covariance(
                states[row], moments[1 + row], states[column], moments[1 + column]
            )
            entry += 1


@inlined
def _random_offset(cloud: Any) -> int:
    """From a 64-bit congruence with Knuth's multiplier."""
    cloud.random[0] = cloud.random[0] * np.uint64(6364136223846793005) + np.uint64(1)
    return int(np.int64(cloud.random[0] >> np.uint64(40))) % _SPARE_NORMALS


@inlined
def _add(target: Any, scale: float, values: Any, offset: float) -> None:
    if scale != 0:
        for index in range(len(target)):
            target[index] += scale * (values[index] + offset)


@vectorised
def _mean(values: Any) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total / len(values)


@vectorised
def _covariance(first: Any, first_mean: float, second: Any, second_mean: float) -> float:
    total = 0.0
    for index in range(len(first)):
        total += (first[index] - first_mean) * (second[index] - second_mean)
    return total / len(first)
