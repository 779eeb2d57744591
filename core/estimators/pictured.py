"""The update for a spot with a picture: one hypothesis, closed after each event by its moments.

With the prior N(m, P) and blobs wₖ N(μₖ, Rₖ), an event at r has the likelihood

    L(m) = 1 + (s / b) Σ wₖ N(r; m + μₖ, P + Rₖ)

and the posterior has exactly the mean m + P ∇ln L and the covariance P + P (∇∇ᵀ ln L) P.
"""

import operator
from typing import Any

import numpy as np

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes
from ..compiler.tracing import Fields, Memory, traced
from ..model.design import Design
from ..model.gaussian import Hypotheses, Innovation, Table, array, scaled, store_everywhere
from ..model.mixture import MOST_BLOBS
from ..model.parameters import Model
from ..model.propagation import Step, propagator
from .evidence import Evidence, score_of

_LANES = 4


@inlined
def update_by_picture(
    design: Design,
    model: Model,
    memory: Floats,
    step: Step,
    t: int,
    place: Point,
    shift: Point,
    signal_to_noise: float,
) -> Evidence:
    """To the readers, the spot is the Gaussian of `Picture.variance`."""
    vectors = (model.picture.count + _LANES - 1) // _LANES
    odds, slope_x, slope_y, bend, x, y, var_x, var_y = _update(
        design, model, memory, step, place, vectors, signal_to_noise
    )
    photons = odds / (1 + odds)
    pull = (model.spot[0] + var_x) * slope_x, (model.spot[2] + var_y) * slope_y
    score = score_of(design, model, pull, photons)
    return Evidence(
        t,
        photons,
        photons,
        pull,
        score[0] * score[0] + score[1] * score[1],
        design.dims * photons + model.picture.focus_scale * bend,
        (x, y),
        score,
        (pull[0] * slope_x + pull[1] * slope_y) * (1 / design.dims),
        odds,
        0.0,
        (photons, photons * (x + shift[0]) + pull[0], photons * (y + shift[1]) + pull[1]),
    )


@traced(returns=8)
def _update(
    design: Design,
    model: Fields,
    memory: Memory,
    step: Step,
    place: Any,
    vectors: Any,
    signal_to_noise: Lanes,
) -> Any:
    """Returns the signal odds, ∇ln L, ∇²L / L, and the prior's place and variances."""
    dims, survivors = design.dims, Table.survivors(design, memory)
    _, mean, cov = survivors.first().propagated(propagator(design, model, memory, step))
    upper = np.triu_indices(dims)
    sums = [memory.running(-0.0, operator.add, _LANES) for _ in range(1 + dims + len(upper[0]))]
    for vector in memory.repeat(vectors):
        blobs = model.picture.blobs.shifted(vector, _LANES)
        light, x, y, xx, xy, yy = (blobs.load(row * MOST_BLOBS, _LANES) for row in range(6))
        error = array(place[:dims]) - mean[:dims] - array([x, y][:dims])
        innovation = Innovation(
            error, (array([[xx, xy], [xy, yy]])[:dims, :dims]) + cov[:dims, :dims]
        )
        odds, (slope, bend) = innovation.density(light * signal_to_noise), innovation.slopes()
        for total, term in zip(sums, [1.0, *slope, *bend[upper]], strict=True):
            total.include(odds * term)
    odds, *totals = (Lanes.sum(total.value) for total in sums)
    slope = scaled(array(totals[:dims]), 1 / (1 + odds))
    bend = np.empty((dims, dims), object)
    bend[upper] = bend.T[upper] = scaled(array(totals[dims:]), 1 / (1 + odds))
    cross, curvature = cov[:, :dims], bend - np.outer(slope, slope)
    after = Hypotheses(1.0, mean + cross @ slope, cov + cross @ curvature @ cross.T)
    store_everywhere(design, memory, after)
    down = (slope[1], mean[1], cov[1, 1]) if dims == 2 else (0.0, 0.0, 0.0)
    return odds, slope[0], down[0], np.trace(bend), mean[0], down[1], cov[0, 0], down[2]
