"""Bright light: a block of events weighed against one prior, in vector lanes.

When the estimate is far tighter than the spot, one verdict hardly affects the next. With
S = P + R, innovations eᵢ and signal probabilities pᵢ, one Newton step on the block's likelihood has

    g = Σ pᵢ S⁻¹ eᵢ        J = Σ pᵢ S⁻¹ − pᵢ (1 − pᵢ) S⁻¹ eᵢ eᵢᵀ S⁻¹

and gives P ← (P⁻¹ + J)⁻¹ and m ← m + P g. It is taken at the block's middle time. A wandering
spot also moves within the block, so the mean is nudged along the trend from its early innovations
to its late ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Point, Singles
from ..compiler.jit import inlined, vectorised
from ..compiler.tracing import Fields, Memory, traced
from ..model.design import Design
from ..model.gaussian import Array, Hypotheses, Table, array, scaled
from ..model.parameters import Model
from ..model.propagation import Step, propagator, step_over
from .evidence import Evidence, correct_modes, score_of
from .gate_box import draw_box
from .steps import predict

_F = np.float32
_LEAST_INFORMATION = 0.05
_LARGEST_LOG2_ODDS = 60.0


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
    span: tuple[int, int],
    shift: Point,
    tested: float,
    reach: float,
) -> tuple[Newton, Evidence, int]:
    """`places` holds a row of x and a row of y, less the mirror's `shift`.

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
    peak = min(
        math.log2(model.signal_to_noise * math.sqrt(scale) / (2 * math.pi)), _LARGEST_LOG2_ODDS
    )
    photons, pull_x, pull_y, uxx, uxy, uyy, power, worth, spread, evidence, surround, trend = (
        _weigh(
            places[0],
            places[1],
            _F(x),
            _F(y),
            _F(a),
            _F(2 * b),
            _F(c),
            _F(peak),
            _F(tested),
            _F(reach),
        )
    )
    # The weighing measured from the mean as rounded to float32.
    pull_x, pull_y = pull_x + photons * (_F(x) - x), pull_y + photons * (_F(y) - y)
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


@vectorised
def _weigh(
    xs: Singles,
    ys: Singles,
    x: Any,
    y: Any,
    a: Any,
    b: Any,
    c: Any,
    peak: Any,
    tested: Any,
    reach: Any,
) -> Any:
    zero, one = _F(0), _F(1)
    photons = pull_x = pull_y = uxx = uxy = uyy = power = worth = spread = zero
    evidence = surround = trend_x = trend_y = zero
    tick = one / _F(len(xs))
    for index in range(len(xs)):
        ex, ey = xs[index] - x, ys[index] - y
        distance = ex * (a * ex + b * ey) + c * ey * ey
        odds = _exp2(max(peak - _F(0.5 / math.log(2)) * distance, _F(-40)))
        noise = one / (one + odds)
        signal = odds * noise
        px, py = signal * ex, signal * ey
        photons += signal
        pull_x += px
        pull_y += py
        lateness = _F(np.int32(index)) * tick + (_F(0.5) * tick - _F(0.5))
        trend_x += px * lateness
        trend_y += py * lateness
        uxx += noise * px * ex
        uxy += noise * px * ey
        uyy += noise * py * ey
        power += px * px + py * py
        worth += signal * signal
        spread += signal * distance
        evidence += _log(one + tested * odds)
        surround += one if max(abs(ex), abs(ey)) <= reach else zero
    return (
        np.float64(photons),
        np.float64(pull_x),
        np.float64(pull_y),
        np.float64(uxx),
        np.float64(uxy),
        np.float64(uyy),
        np.float64(power),
        np.float64(worth),
        np.float64(spread),
        np.float64(evidence),
        np.float64(surround),
        (np.float64(trend_x), np.float64(trend_y)),
    )


@vectorised
def _exp2(power: Any) -> Any:
    """To 1 part in 5,000, which is plenty for a probability."""
    whole = np.floor(power)
    part = power - whole
    rest = _F(1) + part * (_F(0.69583) + part * (_F(0.22606) + part * _F(0.07802)))
    return rest * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@vectorised
def _log(value: Any) -> Any:
    """`rough_log` in float32."""
    bits = _F(value).view(np.int32)
    part = np.int32(bits & np.int32(0x7FFFFF) | np.int32(0x3F800000)).view(np.float32) - _F(1)
    whole = _F(np.int32(bits >> np.int32(23))) - _F(127)
    return whole * _F(math.log(2)) + part * (_F(1) - part * (_F(0.45415) - _F(0.1473) * part))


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
    rows = Hypotheses(1 / design.half, prior.mean + move, cov).rows()
    for table in (Table.children(design, memory), Table.survivors(design, memory)):
        for vector in table.vectors():
            table.store(vector, rows)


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
