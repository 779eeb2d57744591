"""The bank as one hypothesis, for while the estimate is far tighter than the spot.

Hypotheses differ by what one verdict moves the estimate. Once that is small beside the spot they
all weigh the next event alike, so each event's two children are merged at once, by their moments.
And S = H P Hᵀ + R is then nearly all R, so it is inverted only when the box is drawn.
"""

import math
from typing import Any

import numpy as np

from ..compiler.exp import gaussian_falloff
from ..compiler.lanes import Lanes, Mask
from ..compiler.tracing import Fields, Memory, traced
from ..model.design import Design
from ..model.gaussian import Array, Hypotheses, Table, array, scaled, spot_of, store_everywhere
from ..model.propagation import Step, propagator


@traced()
def fix_precision(design: Design, model: Fields, memory: Memory) -> None:
    """In a steady state, the variance regains before an event what it lost at the last one."""
    dims, spot = design.dims, spot_of(design, model)
    cov = Table.survivors(design, memory).first().cov[:dims, :dims]
    total = spot + scaled(cov, 1 + np.trace(cov) / np.trace(spot))
    xx, xy, yy = (total[0, 0], total[0, 1], total[1, 1]) if dims == 2 else (total[0, 0], 0.0, 1.0)
    inverse = 1 / (xx * yy - xy * xy)
    for index, value in enumerate((yy, -xy, xx)):
        model.precision.store(index, inverse * value)
    model.precision.store(3, inverse.sqrt() * math.tau ** (-dims / 2))


@traced(returns=bool)
def within_merged_gate(
    design: Design, model: Fields, memory: Memory, step: Step, place: Any
) -> Mask:
    _, error, _, pull = _innovation(design, model, memory, step, place)
    return error @ pull < model.gate


@traced(returns=4)
def update_merged(
    design: Design, model: Fields, memory: Memory, step: Step, place: Any, signal_to_noise: Lanes
) -> Any:
    """Returns what the bank's `update` does."""
    prior, error, precision, pull = _innovation(design, model, memory, step, place)
    distance, cross = (error * pull).sum(), prior.cov[:, : design.dims]
    odds = gaussian_falloff(distance, peak=signal_to_noise * model.precision[3], is_rough=True)
    noise, move = 1 / (odds + 1), cross @ pull
    spread = scaled(np.outer(move, move), noise) - cross @ precision @ cross.T
    signal = odds * noise
    mean, cov = prior.mean + scaled(move, signal), prior.cov + scaled(spread, signal)
    store_everywhere(design, memory, Hypotheses(1.0, mean, cov))
    return odds, odds * error[0], odds * error[-1], odds * distance


def _innovation(
    design: Design, model: Fields, memory: Memory, step: Step, place: Any
) -> tuple[Hypotheses, Array, Array, Array]:
    """The prior, the error e, S⁻¹ and S⁻¹ e."""
    dims, ahead = design.dims, propagator(design, model, memory, step)
    prior = Table.survivors(design, memory).first().propagated(ahead)
    xx, xy, yy = (model.precision[index] for index in range(3))
    error, precision = array(place[:dims]) - prior.mean[:dims], array([[xx, xy], [xy, yy]])
    return prior, error, precision[:dims, :dims], precision[:dims, :dims] @ error
