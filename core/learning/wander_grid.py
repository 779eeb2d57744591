"""Kalman filters over the fixes, for a whole grid of diffusions and relaxations at once."""

import math

import numpy as np

from ..arrays import Floats
from ..compiler.jit import compiled, vectorised
from ..evidence.fixes import NOISE, PLACE, SECONDS
from ..model.propagation import Step, relaxing_step

MEAN, VARIANCE = range(2)

_SNAPSHOTS = 16
_FIXES_PER_LOGARITHM = 8


@compiled
def filter_fixes(
    fixes: Floats, dims: int, relaxations: Floats, diffusivities: Floats, known_centre: Floats
) -> tuple[Floats, Floats]:
    """The log-likelihoods by relaxation and diffusivity, and snapshots of the filters.

    Snapshots go back from the last fix over half the record. They are indexed by MEAN or VARIANCE,
    snapshot, axis, relaxation and diffusivity. A centre that is NaN is taken to be the mean of the
    fixes so far, as it is in the live filter.
    """
    logs = np.zeros((len(relaxations), len(diffusivities)))
    count = min(len(fixes) // 2, _SNAPSHOTS)
    stride = len(fixes) // 2 // count
    snapshots = np.empty((2, count, dims, len(relaxations), len(diffusivities)))
    means, variances = np.empty(len(diffusivities)), np.empty(len(diffusivities))
    products = np.empty(len(diffusivities))
    for row, relaxation in enumerate(relaxations):
        for axis in range(dims):
            sums, snapshot = logs[row], count - 1
            place, noise = fixes[0, PLACE + axis], fixes[0, NOISE + axis]
            # A walk's end is as far from its mean as it goes in a third of the time.
            since_mean = relaxing_step(relaxation, 1.0, fixes[0, SECONDS] / 3)[4]
            for column, diffusivity in enumerate(diffusivities):
                means[column], variances[column] = place, noise + diffusivity * since_mean
                products[column] = 1.0
            is_known = not math.isnan(known_centre[axis])
            centre, weight = (known_centre[axis], math.inf) if is_known else (place, 1 / noise)
            for number in range(1, len(fixes)):
                seconds = fixes[number, SECONDS]
                place, noise = fixes[number, PLACE + axis], fixes[number, NOISE + axis]
                # In units of the fix's length, the integral over it is the mean over it.
                step = relaxing_step(relaxation * seconds, seconds, 1.0)
                fix = place - centre, noise + (1 - step[1]) ** 2 / weight, 1 / noise
                _take_in(means, variances, products, sums, diffusivities, step, centre, fix)
                weight += 1 / noise
                centre += (place - centre) / (noise * weight)
                if number == len(fixes) - 1 - snapshot * stride:
                    # The centre's own error counts as far as the filter has relaxed towards it.
                    unsure = min(relaxation * seconds * number / 3, 1.0) / weight
                    for column in range(len(diffusivities)):
                        snapshots[MEAN, snapshot, axis, row, column] = means[column]
                        snapshots[VARIANCE, snapshot, axis, row, column] = (
                            variances[column] + unsure
                        )
                    snapshot -= 1
                if number % _FIXES_PER_LOGARITHM == 0 or number == len(fixes) - 1:
                    for column in range(len(diffusivities)):
                        sums[column] -= 0.5 * math.log(products[column])
                        products[column] = 1.0
    return logs, snapshots


@vectorised
def _take_in(
    means: Floats,
    variances: Floats,
    products: Floats,
    sums: Floats,
    diffusivities: Floats,
    step: Step,
    centre: float,
    fix: tuple[float, float, float],
) -> None:
    """A fix measures the mean position since the one before. The state is the position after it."""
    decay, kept, mean_noise, cross_noise, end_noise = step
    seen, noise, scale = fix
    for column in range(len(diffusivities)):
        offset, variance = means[column] - centre, variances[column]
        error = seen - kept * offset
        predicted = kept * kept * variance + diffusivities[column] * mean_noise + noise
        cross = decay * kept * variance + diffusivities[column] * cross_noise
        inverse = 1 / predicted
        means[column] = centre + decay * offset + cross * inverse * error
        variance = decay * decay * variance + diffusivities[column] * end_noise
        variances[column] = variance - cross * cross * inverse
        products[column] *= predicted * scale
        sums[column] -= 0.5 * error * error * inverse
