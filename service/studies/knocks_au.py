"""Au's examples I and II (1978, section 4.6): dx = a x dt + 2 dW + U dN, seen in white noise.

We take the noise's intensity as 1, and depart from his scheme in three ways. A jump's size stays in
the covariance, which keeps the unstable examples bounded. The jumps that must have been missed
count as noise. And the path is averaged over each jump's time: in this much noise, one time for
each is worse than a linear smoother. `track` uses one, since a knock is placed to about a photon.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...core.arrays import Floats
from ...core.smoothing.passes import filter_from, smooth
from ...core.smoothing.sequential import JumpPrior, find_jumps
from . import Study
from .monte_carlo import MonteCarlo
from .results import Quantity, Sweep, mean, ratio

# The drift a, and the mean of a jump.
EXAMPLES = {"Ia": (-2.0, 5.0), "Ib": (-2.0, 7.0), "IIa": (2.0, 5.0), "IIb": (2.0, 7.0)}
_METHODS = "best linear smoother", "Au's scheme", "Au's scheme, one time a jump", "told the times"
_RATE, _JUMP_VARIANCE, _DIFFUSIVITY, _NOISE = 1.0, 5.0, 4.0, 1.0
_STEP, _SETTLING, _SCORED, _DELAY = 0.005, 20.0, 30.0, 2.0


def _trial(example: tuple[float, float], rng: np.random.Generator) -> list[float]:
    """Each method's mean squared error."""
    drift, jump_mean = example
    count = round((_SETTLING + _SCORED + _DELAY) / _STEP)
    chance, growth = _RATE * _STEP, math.exp(drift * _STEP)
    wander = _DIFFUSIVITY * (growth**2 - 1) / (2 * drift)
    jumped = rng.random(count) < chance
    inputs = rng.normal(0, math.sqrt(wander), count)
    inputs += jumped * rng.normal(jump_mean, math.sqrt(_JUMP_VARIANCE), count)

    # An unstable x would outgrow float64, so the origin moves with it: x is always 0, and the
    # move is a known offset. Every method shifts exactly with the origin, so no error changes.
    steps = np.column_stack([np.full(count, growth), np.full(count, wander), -inputs])[:, :, None]
    steps = np.ascontiguousarray(steps)
    seen = np.full(count, math.sqrt(_STEP / _NOISE)), rng.standard_normal(count)
    sights, first = np.column_stack(seen).reshape(count, 1, 2), np.zeros((2, 1))
    prior = JumpPrior(_RATE, jump_mean, _JUMP_VARIANCE, 1)

    def errors(steps: Floats) -> Floats:
        path = smooth(steps, filter_from(first, steps, sights))
        return path[round(_SETTLING / _STEP) : -round(_DELAY / _STEP), 1, 0]

    def blurred(chance: float) -> Floats:
        """Steps that take jumps at unknown times for more noise, with their mean and variance."""
        power = chance * (_JUMP_VARIANCE + (1 - chance) * jump_mean**2)
        return steps + np.array([[0.0], [power], [chance * jump_mean]])

    jumps = find_jumps(first, steps, sights, np.full(count, _STEP), prior)
    with_missed = blurred(max(chance - len(jumps) / count, 0.0))
    timings = list(zip(*(jump.alternatives for jump in jumps), strict=True)) or [()]
    outcomes = (
        errors(blurred(chance)),
        np.mean([errors(prior.added_to(with_missed, timing)) for timing in timings], axis=0),
        errors(prior.added_to(with_missed, [jump.step for jump in jumps])),
        errors(prior.added_to(steps, np.flatnonzero(jumped))),
    )
    return [float(np.mean(outcome**2)) for outcome in outcomes]


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    outcomes = monte_carlo.repeat("knocks-au", _trial, list(EXAMPLES.values()))
    methods = list(enumerate(_METHODS))
    errors = {name: [mean(runs[:, column]) for runs in outcomes] for column, name in methods}
    shares = {
        name: [ratio(runs[:, column], runs[:, 0]) for runs in outcomes]
        for column, name in methods[1:]
    }
    quantities = [
        Quantity("mean squared error", errors),
        Quantity("error over the linear smoother's", shares, ideal=1.0),
    ]
    notes = ["Au's scheme averages its path over the posterior of each jump's time."]
    notes += ["The jumps that it must have missed, going by their known rate, count as noise."]
    title = "One jump a second, in unit white noise"
    yield Sweep("knocks-au", title, "example", list(EXAMPLES), quantities, notes=notes)


STUDY = Study(sweeps, default_runs=100)
