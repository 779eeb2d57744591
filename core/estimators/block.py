"""Bright light: a block of events weighed against one prior, in vector lanes.

When the estimate is far tighter than the spot, one verdict hardly affects the next. With
S = P + R, innovations eᵢ and signal probabilities pᵢ, one Newton step on the block's likelihood has

    g = Σ pᵢ S⁻¹ eᵢ        J = Σ pᵢ S⁻¹ − pᵢ (1 − pᵢ) S⁻¹ eᵢ eᵢᵀ S⁻¹

and gives P ← (P⁻¹ + J)⁻¹ and m ← m + P g. It is taken at the block's middle time. A wandering
spot also moves within the block, so the mean is nudged along the trend from its early innovations
to its late ones.
"""

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Point, Singles
from ..compiler.exp import gaussian_falloff
from ..compiler.jit import inlined
from ..compiler.lanes import DOUBLE, INT32, SINGLE, Lanes, Mask, as_lanes
from ..compiler.log import RunningLog
from ..compiler.tracing import Fields, Index, Memory, traced
from ..model.design import Design
from ..model.gaussian import Array, Hypotheses, Table, array, scaled, store_everywhere
from ..model.parameters import Model
from ..model.propagation import Step, propagator, step_over
from ..stream.places import LANES
from .evidence import Evidence, correct_modes, score_of
from .gate_box import draw_box
from .steps import predict

_LEAST_INFORMATION = 0.05
_LARGEST_ODDS = 2.0**40


class Newton(NamedTuple):
    """A block's step, which has yet to be taken."""

    t: int
    step: Step
    slope: Point
    information: tuple[float, float, float]
    nudge: Point


@inlined
def weigh_block(
    design: Design,
    model: Model,
    memory: Floats,
    places: tuple[Singles, Singles],
    count: int,
    span: tuple[int, int],
    shift: Point,
    tested: float,
    reach: float,
) -> tuple[Newton, Evidence, int]:
    """`places` has `count` x and y, less the mirror's `shift`, in rows of whole vectors.

    Its light is tested for a spot `tested` times as bright. Also returns the events within `reach`.
    """
    t = span[0] + (span[1] - span[0]) // 2
    step = step_over(design, model, memory, max(t - model.t, 0))
    x, y, xx, xy, yy = predict(design, model, memory, step)
    sxx, sxy, syy = xx + model.spot[0], xy + model.spot[1], yy + model.spot[2]
    if design.dims == 1:
        sxy, syy = 0.0, 1 / (2 * math.pi)
    scale = 1 / (sxx * syy - sxy * sxy)
    a, b, c = syy * scale, -sxy * scale, sxx * scale
    peak = min(model.signal_to_noise * math.sqrt(scale) / (2 * math.pi), _LARGEST_ODDS)
    sums = _weigh(places, count, (x, y), (a, 2 * b, c), (peak, tested, reach))
    photons, worth, pull_x, pull_y, mxx, mxy, myy, qxx, qxy, qyy = sums[:10]
    (trend, (evidence, surround)), power = (sums[10:12], sums[12:]), qxx + qyy
    uxx, uxy, uyy, spread = mxx - qxx, mxy - qxy, myy - qyy, a * mxx + 2 * b * mxy + c * myy
    # The weighing measured from the mean as rounded to float32.
    pull_x, pull_y = pull_x + photons * (np.float32(x) - x), pull_y + photons * (np.float32(y) - y)
    # Keep J positive: scale down the loss if it would take away nearly all the information.
    trace, product = a * uxx + 2 * b * uxy + c * uyy, scale * (uxx * uyy - uxy * uxy)
    loss = 0.5 * trace + math.sqrt(max(0.25 * trace * trace - product, 0.0))
    kept = min(1.0, (1 - _LEAST_INFORMATION) * photons / (loss + 1e-300))
    information = (
        photons * a - kept * (a * a * uxx + 2 * a * b * uxy + b * b * uyy),
        photons * b - kept * (a * b * uxx + (a * c + b * b) * uxy + b * c * uyy),
        photons * c - kept * (b * b * uxx + 2 * b * c * uxy + c * c * uyy),
    )
    trend = a * trend[0] + b * trend[1], b * trend[0] + c * trend[1]
    slope = a * pull_x + b * pull_y, b * pull_x + c * pull_y
    newton = Newton(t, step, slope, information, nudge_of(design, model, span, photons * a, trend))
    # The prior's own error is common to the whole block, so the pulls do not average out.
    pull, squares = (pull_x, pull_y), power * (1 + worth * xx / model.spot[0])
    sight = worth, pull_x + worth * (x + shift[0]), pull_y + worth * (y + shift[1])
    score = score_of(design, model, pull, photons)
    sharpness = power * (a if design.dims == 1 else (a + c) / 4)
    block = Evidence(
        span[1],
        photons,
        worth,
        pull,
        squares,
        spread,
        (x, y),
        score,
        sharpness,
        0.0,
        evidence,
        sight,
    )
    return newton, block, int(surround)


@inlined
def nudge_of(
    design: Design, model: Model, span: tuple[int, int], information: float, trend: Point
) -> Point:
    """`trend` sums each event's slope times its lateness, from −½ to ½."""
    is_wander = not (design.is_velocity or design.is_linear)
    wander = model.diffusivity * (span[1] - span[0]) * 1e-9 * is_wander
    wander /= 1 + 0.1 * wander * information
    return wander * trend[0], wander * trend[1]


@inlined
def take_step(
    design: Design, model: Model, memory: Floats, newton: Newton, evidence: Evidence
) -> None:
    absorb(design, model, memory, newton.step, newton.slope, newton.information, newton.nudge)
    model.t = max(newton.t, model.t)
    draw_box(design, model, memory)
    correct_modes(model, evidence.score, evidence.information)


@inlined
def update_provisionally(design: Design, model: Model, memory: Floats, newton: Newton) -> None:
    """Note where the step would lead, without taking it."""
    _note(design, model, memory, newton.step, newton.slope, newton.information, newton.nudge)
    model.has_provisional, model.provisional_at = True, max(newton.t, model.t)


@inlined
def forget_provisional(model: Model) -> None:
    model.has_provisional = False


@traced(returns=5)
def predict_provisional(design: Design, model: Fields, memory: Memory, step: Step) -> Any:
    """What it adds to x and y, and its own var_x, cov_xy and var_y, `step` after its time.

    The covariance is propagated whole. What the block takes off it cannot be subtracted later,
    since a motion that relaxes may by then have less than that left.
    """
    ahead = propagator(design, model, memory, step)
    noted = Hypotheses.from_rows(
        [model.provisional[row] for row in range(design.rows)], design.states
    )
    move, cov = ahead.matrix @ noted.mean, noted.propagated(ahead).cov
    if design.dims == 1:
        return move[0], 0.0, cov[0, 0], 0.0, 0.0
    return move[0], move[1], cov[0, 0], cov[0, 1], cov[1, 1]


@traced(returns=14)
def _weigh(places: Any, count: Index, middle: Any, precision: Any, light: Any) -> list[Lanes]:
    """Sums over the events, in float32, with each one's signal probability p and innovation e.

    They are of p, p², p e, p e eᵀ, p² e eᵀ and p e times its lateness from −½ to ½, and then the
    log-likelihood ratio for a spot `tested` times as bright, and the events within `reach`.
    """
    xs, ys = (row.viewed(SINGLE) for row in places)
    (x, y), (a, b, c), (peak, tested, reach) = (
        [number.converted(SINGLE) for number in numbers] for numbers in (middle, precision, light)
    )
    *moments, early_x, early_y = sums = [xs.running(0.0, operator.add, LANES) for _ in range(12)]
    ratio, surround = RunningLog(xs, LANES), xs.viewed(INT32).running(0, operator.add, LANES)
    total, lane = Lanes(xs.builder, count), Lanes.counting(xs.builder, LANES, SINGLE)
    vectors = total - 1 >> LANES.bit_length() - 1

    def take_in(vector: Index, is_there: Mask | None) -> None:
        ex = xs.shifted(vector, LANES).load(0, LANES) - x
        ey = ys.shifted(vector, LANES).load(0, LANES) - y
        odds = gaussian_falloff(ex * (a * ex + b * ey) + c * ey * ey, peak=peak, is_rough=True)
        is_near = abs(ex).at_least(abs(ey)) <= reach
        if is_there is not None:
            odds, is_near = is_there.select(odds, 0.0), is_near & is_there
        p = odds / (odds + 1)
        px, py = p * ex, p * ey
        terms = p, p * p, px, py, px * ex, px * ey, py * ey, px * px, px * py, py * py
        for moment, term in zip(moments, terms, strict=True):
            moment.include(term)
        # Each term is added here once for every vector from its own on.
        early_x.include(moments[2].value)
        early_y.include(moments[3].value)
        ratio.include(odds * tested + 1)
        surround.include(is_near.select(as_lanes(xs.builder, 1, INT32), 0))

    for vector in xs.repeat(vectors.value):
        take_in(vector, None)
    take_in(vectors.value, lane < (total - vectors * LANES).converted(SINGLE))
    *moments, early_x, early_y = (each.value for each in sums)
    events, beyond = total.converted(SINGLE), (vectors * LANES + LANES).converted(SINGLE)
    trends = [
        (pull * (lane + beyond + 0.5 - events * 0.5) - early * LANES) / events
        for pull, early in zip(moments[2:4], (early_x, early_y), strict=True)
    ]
    everything = *moments, *trends, ratio.value(vectors + 1), surround.value
    return [each.sum().converted(DOUBLE) for each in everything]


@traced()
def absorb(
    design: Design,
    model: Fields,
    memory: Memory,
    step: Step,
    slope: Any,
    information: Any,
    nudge: Any,
) -> None:
    """Take the Newton step."""
    prior = _prior(design, model, memory, step)
    move, cov = _newton_step(design, prior.cov, slope, information, nudge)
    store_everywhere(design, memory, Hypotheses(1.0, prior.mean + move, cov))


@traced()
def _note(
    design: Design,
    model: Fields,
    memory: Memory,
    step: Step,
    slope: Any,
    information: Any,
    nudge: Any,
) -> None:
    prior = _prior(design, model, memory, step)
    move, cov = _newton_step(design, prior.cov, slope, information, nudge)
    for row, value in enumerate(Hypotheses(1.0, move, cov).rows()):
        model.provisional.store(row, value)


def _prior(design: Design, model: Fields, memory: Memory, step: Step) -> Hypotheses:
    ahead = propagator(design, model, memory, step)
    return Table.survivors(design, memory).first().propagated(ahead)


def _newton_step(
    design: Design, cov: Array, slope: Any, information: Any, nudge: Any
) -> tuple[Array, Array]:
    """The whole state's move and new covariance, by (1 + J P)⁻¹, which needs no inverse of J."""
    dims = design.dims
    curvature = array([information[:2], information[1:]])[:dims, :dims]
    m = np.eye(dims) + curvature @ cov[:dims, :dims]
    if dims == 1:
        inverse = array([[1 / m[0, 0]]])
    else:
        adjugate = array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
        inverse = scaled(adjugate, 1 / (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]))
    gain = cov[:, :dims] @ inverse
    move = gain @ array(slope[:dims])
    move[:dims] += array(nudge[:dims])
    return move, cov - gain @ curvature @ cov[:dims]
