"""The ARX plant of Chen, Lai and Wu (2009), section 3.3, and the estimators that identify it.

yₜ = θᵀφ + noise of variance 1, with θ = (a₁, a₂, b) and φ = (−yₜ₋₁, −yₜ₋₂, uₜ₋₁).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...core.compiler.jit import compiled
from ...core.control.change_points import ChangePointFilter
from .scenes import Floats

STEPS = 3000
SPANS = {
    f"{first + 1}–{last}": slice(first, last)
    for first, last in ((0, 500), (500, 1000), (1000, 2000), (2000, STEPS))
}
_CHANGE_PROBABILITY = 0.001


class Memory(NamedTuple):
    window: int = STEPS
    forgetting: float = 1.0


RIVALS = {
    "sliding window": {f"{steps} steps": Memory(steps) for steps in (12, 25, 50, 100, 200)},
    "forgetting factor": {
        f"{factor}": Memory(forgetting=factor) for factor in (0.8, 0.9, 0.95, 0.98, 0.99)
    },
}
MEMORIES = [memory for tunings in RIVALS.values() for memory in tunings.values()]


def draw_parameters(rng: np.random.Generator) -> Floats:
    """θ at each step: standard normal at each change, but within |a₁| + |a₂| < 1."""
    segments = np.cumsum(rng.random(STEPS) < _CHANGE_PROBABILITY)
    stable = []
    while len(stable) <= segments[-1]:
        theta = rng.normal(size=3)
        if abs(theta[:2]).sum() < 1:
            stable.append(theta)
    return np.array(stable)[segments]


def plant_filter(seed: int) -> ChangePointFilter:
    """As in the paper, its prior ignores that the plant is stable."""
    return ChangePointFilter(
        np.zeros(3), np.eye(3), change_probability=_CHANGE_PROBABILITY, seed=seed
    )


def best_rivals(scores: Floats) -> Mapping[str, tuple[str, int]]:
    """Each rival's lowest-scoring tuning: its name, and its place in `MEMORIES` and `scores`."""
    best = {}
    for rival, tunings in RIVALS.items():
        named = [(name, MEMORIES.index(memory)) for name, memory in tunings.items()]
        best[rival] = min(named, key=lambda tuning: scores[tuning[1]])
    return best


@compiled
def least_squares(sums: Floats, phis: Floats, ys: Floats, t: int, memory: Memory) -> Floats:
    """Bring `sums` = [Σφφᵀ | Σφy] up to step t, and estimate θ under the filter's prior."""
    size, old = len(sums), t - memory.window
    system = np.empty_like(sums)
    for i in range(size):
        for j in range(size + 1):
            sums[i, j] *= memory.forgetting
            sums[i, j] += phis[t, i] * (phis[t, j] if j < size else ys[t])
            if old >= 0:
                leaving = phis[old, i] * (phis[old, j] if j < size else ys[old])
                sums[i, j] -= memory.forgetting**memory.window * leaving
            system[i, j] = sums[i, j] + (i == j)
    return _solve_positive_definite(system)


@compiled
def _solve_positive_definite(system: Floats) -> Floats:
    """Gauss-Jordan elimination. At this size, calling LAPACK costs more than the arithmetic."""
    size = len(system)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                share = system[row, pivot] / system[pivot, pivot]
                for column in range(size + 1):
                    system[row, column] -= share * system[pivot, column]
    return system[:, size] / np.diag(system)
