"""Tables 1 to 3 of Chen, Lai and Wu (2009): a mean that jumps, seen through noise of variance 1.

The paper names no resampling scheme, and ours is residual.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.control.change_points import ChangePointFilter
from . import Study
from .monte_carlo import MonteCarlo
from .results import Measured, Quantity, Sweep, mean

_STEPS = 10_000
_CHANGE_PROBABILITY = 0.001
_BETA_PRIOR = (1.0, 999.0)


class Case(NamedTuple):
    resample_at: float = 1.0
    tilt: float = 1.0
    learns_probability: bool = False
    draws_probability: bool = False
    """Whether each run's true ρ comes from the Beta prior."""


def _trial(case: Case, rng: np.random.Generator) -> tuple[float, int]:
    """The summed squared error, and the number of resamplings."""
    drawn = rng.beta(*_BETA_PRIOR)
    changes = rng.random(_STEPS) < (drawn if case.draws_probability else _CHANGE_PROBABILITY)
    levels = rng.normal(size=_STEPS + 1)[np.cumsum(changes)]
    change_filter = ChangePointFilter(
        0.0,
        1.0,
        change_probability=_CHANGE_PROBABILITY,
        tilt=case.tilt,
        seed=int(rng.integers(2**63)),
        resample_at=case.resample_at,
        beta_prior=_BETA_PRIOR if case.learns_probability else None,
    )
    estimates = change_filter.run(np.ones((_STEPS, 1)), levels + rng.normal(size=_STEPS))
    return float(((estimates[:, 0] - levels) ** 2).sum()), change_filter.resamplings


class Table(NamedTuple):
    name: str
    title: str
    parameter: str
    points: Sequence[str]
    cases: Sequence[Case]
    published: Sequence[float]
    published_errors: Sequence[float] = ()
    published_resamplings: Sequence[float] = ()

    def measure(self, monte_carlo: MonteCarlo) -> Sweep:
        squared, counts = monte_carlo.repeat(self.name, _trial, self.cases).transpose(2, 0, 1)
        errors = self.published_errors or [0.0] * len(self.published)
        sums = {
            "measured": list(map(mean, squared)),
            "paper": list(map(Measured, self.published, errors)),
        }
        resamplings = {"measured": list(map(mean, counts))}
        if self.published_resamplings:
            resamplings["paper"] = [Measured(count, 0.0) for count in self.published_resamplings]
        quantities = [Quantity("summed squared error", sums), Quantity("resamplings", resamplings)]
        notes = ["The paper's figures show ± 0 where it gives no standard error."]
        return Sweep(self.name, self.title, self.parameter, self.points, quantities, notes=notes)


_BOUNDS = (0, 0.5, 1, 2, 4, 10, 20, 30, math.inf)
_BY_BOUND = "cv² bound", [f"{bound:g}" for bound in _BOUNDS]
_TILTS = (1, 2, 4, 5, 6, 7, 10, 15, 50, 100)

TABLES = (
    Table(
        "resampling",
        "When to resample (table 1)",
        *_BY_BOUND,
        [Case(bound) for bound in _BOUNDS],
        (240.38, 205.24, 188.06, 193.24, 196.19, 206.01, 217.51, 208.75, 603.94),
        (9.65, 6.53, 6.73, 6.31, 6.53, 6.69, 8.27, 7.28, 28.11),
        (9999, 85, 51, 32, 22, 14, 10, 8, 0),
    ),
    Table(
        "tilt",
        "Tilting the proposal (table 2)",
        "tilt",
        [str(tilt) for tilt in _TILTS],
        [Case(tilt=tilt) for tilt in _TILTS],
        (188.06, 169.12, 159.58, 150.82, 152.07, 151.50, 158.80, 159.84, 169.86, 185.42),
        (6.73, 5.39, 5.30, 4.63, 4.37, 4.61, 4.60, 5.07, 5.15, 5.00),
    ),
    Table(
        "unknown-probability",
        "Unknown ρ, truly 0.001 (table 3)",
        *_BY_BOUND,
        [Case(bound, learns_probability=True) for bound in _BOUNDS],
        (288.52, 200.82, 201.92, 200.55, 205.57, 206.72, 207.43, 215.75, 478.93),
        published_resamplings=(9999, 100, 50, 35, 30, 15, 12, 9, 0),
    ),
    Table(
        "drawn-probability",
        "Unknown ρ, drawn from its prior (table 3)",
        *_BY_BOUND,
        [Case(bound, learns_probability=True, draws_probability=True) for bound in _BOUNDS],
        (240.52, 174.73, 158.16, 153.56, 184.35, 188.47, 190.20, 186.31, 501.01),
        published_resamplings=(9999, 80, 50, 30, 20, 15, 10, 7, 0),
    ),
)


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    return (table.measure(monte_carlo) for table in TABLES)


STUDY = Study(sweeps, default_runs=100)
