"""Bright light on a few large elements: one update on a whole block's counts.

The posterior is then far narrower than the spot, so the ensemble's step needs no particles. With
pₖ(x) the share of all events that element k gets, and Yₖ its count among N, the step has

    g = Σ Yₖ ∇ln pₖ        J = N Σ pₖ ∇ln pₖ ∇ln pₖᵀ

Shares do not depend on the brightness, which is followed from N alone. What the counts
leave unexplained by any position shows the ratio of background to signal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Point
from ..compiler.jit import inlined
from ..model.design import Design
from ..model.parameters import Model
from ..model.propagation import step_over
from ..model.shares import ShareTable
from .block import Newton, nudge_of
from .evidence import Evidence
from .particles import LEAST_DARK_SHARE, LEAST_VISIBLE, NEAR, Cloud, Elements, locate
from .steps import predict

ONE_EVENT = 2**32
_SLOTS = 256
# The events over which a learnt rate is averaged.
_RATE_MEMORY = 4096.0
# Of the logarithm of that ratio: its error at first, the variance that it gains per event, and its
# longest step.
_RATIO_ERROR, _RATIO_DRIFT, _RATIO_STEP = 0.5, 1e-6, 0.05


class Counts(NamedTuple):
    tallies: Ints
    """For each element, and last for none: `ONE_EVENT` plus its place in the block, per event."""
    shift: Floats
    """The mirror's, summed over the events."""
    known: Ints
    """Positions that have been seen, as their bits, and below each its element."""
    light: Floats
    """For each element, the signal rate and its slopes in x and y."""
    ratio: Floats
    """For that logarithm: the newest block's score and information, and all the information."""

    @classmethod
    def of(cls, elements: int) -> "Counts":
        known, ratio = np.full((2, _SLOTS), -1), np.array([0, 0, _RATIO_ERROR**-2])
        return cls(
            np.zeros(elements + 1, np.int64), np.zeros(2), known, np.zeros((elements, 3)), ratio
        )


@inlined
def weigh_counts(
    design: Design,
    model: Model,
    memory: Floats,
    elements: Elements,
    counts: Counts,
    span: tuple[int, int],
    total: int,
    tested: float,
) -> tuple[Newton, Evidence]:
    """For `total` events. Their light is tested for a spot `tested` times as bright."""
    t, shift = (
        span[0] + (span[1] - span[0]) // 2,
        (counts.shift[0] / total, counts.shift[1] / total),
    )
    step = step_over(design, model, memory, max(t - model.t, 0))
    x, y, variance, _, _ = predict(design, model, memory, step)
    place, light = (x + shift[0], (y + shift[1]) * (design.dims - 1)), counts.light
    rate, overall_x, overall_y, middle = _illuminate(design, model, elements, place, light)
    slope_x = slope_y = trend_x = trend_y = xx = xy = yy = 0.0
    photons = worth = pull_x = pull_y = evidence = net = net_x = net_y = 0.0
    dark_share, ratio_slope, ratio_x, ratio_y, ratio_ratio = (
        _whole_dark(elements) / rate,
        0.0,
        0.0,
        0.0,
        0.0,
    )
    for element in range(len(light)):
        signal, dark = light[element, 0], _dark(model, elements, element)
        count, places = divmod(counts.tallies[element], ONE_EVENT)
        per_rate, lateness = 1 / (signal + dark), (places + count / 2) / total - count / 2
        along_x = light[element, 1] * per_rate - overall_x / rate
        along_y = light[element, 2] * per_rate - overall_y / rate
        slope_x, slope_y = slope_x + count * along_x, slope_y + count * along_y
        trend_x, trend_y = trend_x + lateness * along_x, trend_y + lateness * along_y
        due, chance = total * (signal + dark) / rate, signal * per_rate
        xx, xy, yy = xx + due * along_x**2, xy + due * along_x * along_y, yy + due * along_y**2
        along = dark * per_rate - dark_share
        ratio_slope, ratio_ratio = ratio_slope + count * along, ratio_ratio + due * along**2
        ratio_x, ratio_y = ratio_x + due * along * along_x, ratio_y + due * along * along_y
        photons, worth = photons + count * chance, worth + count * chance**2
        centre_x, centre_y = elements.centres[element, 0], elements.centres[element, 1]
        pull_x += count * chance * (centre_x - middle[0])
        pull_y += count * chance * (centre_y - middle[1])
        evidence += count * math.log1p(tested * signal / dark)
        if (centre_x - place[0]) ** 2 + (centre_y - place[1]) ** 2 < NEAR**2 * model.spot[0]:
            extra = count - total * dark / rate
            net, net_x, net_y = net + extra, net_x + extra * centre_x, net_y + extra * centre_y
    across, down = xx + 1e-9, yy + 1e-9
    like_x = (down * ratio_x - xy * ratio_y) / (across * down - xy * xy)
    like_y = (across * ratio_y - xy * ratio_x) / (across * down - xy * xy)
    counts.ratio[0] = ratio_slope - like_x * slope_x - like_y * slope_y
    counts.ratio[1] = max(ratio_ratio - like_x * ratio_x - like_y * ratio_y, 0.0)
    spot, mean = model.spot[0], (xx + yy) / design.dims
    nudge = nudge_of(design, model, span, mean, (trend_x, trend_y))
    squares = spot * spot * (xx + yy) * (1 + mean * variance)
    score, pull, sight = (spot * slope_x, spot * slope_y), (pull_x, pull_y), (net, net_x, net_y)
    return Newton(t, step, (slope_x, slope_y), (xx, xy, yy), nudge), Evidence(
        span[1],
        photons,
        worth,
        pull,
        squares,
        0.0,
        (x, y),
        score,
        spot * mean,
        0.0,
        evidence,
        sight,
    )


@inlined
def follow_rates(
    model: Model, cloud: Cloud, elements: Elements, counts: Counts, total: int, seconds: float
) -> None:
    """Change whichever are learnt, by the block that has just been weighed."""
    signal, dark, ratio = 1e-300, _whole_dark(elements), counts.ratio
    for element in range(len(elements.dark)):
        signal += counts.light[element, 0]
    model.visible = max(signal / model.seen_rate, LEAST_VISIBLE)
    learns_signal, learns_dark, due, tilt = (
        cloud.rate_row >= 0,
        cloud.dark_row >= 0,
        signal + dark,
        0.0,
    )
    if learns_signal and learns_dark:
        ratio[2] = 1 / (1 / ratio[2] + _RATIO_DRIFT * total) + ratio[1]
        tilt = min(max(ratio[0] / ratio[2], -_RATIO_STEP), _RATIO_STEP)
    excess = (total - due * seconds) / (due * seconds + _RATE_MEMORY) * due
    factor = min(max(1 + excess / (signal * learns_signal + dark * learns_dark + 1e-300), 0.5), 2.0)
    if learns_signal:
        model.signal_rate *= factor * (1 - tilt * dark / due)
        model.seen_rate = model.signal_rate * elements.best_share
    if learns_dark:
        model.background_density *= (factor := factor * (1 + tilt * signal / due))
        for element in range(len(elements.dark)):
            elements.dark[element] *= factor


@inlined
def _whole_dark(elements: Elements) -> float:
    total = 0.0
    for element in range(len(elements.dark)):
        total += elements.dark[element]
    return total


@inlined
def _dark(model: Model, elements: Elements, element: int) -> float:
    return elements.dark[element] + LEAST_DARK_SHARE * model.signal_rate


@inlined
def _illuminate(
    design: Design, model: Model, elements: Elements, place: Point, light: Floats
) -> tuple[float, float, float, Point]:
    """Fill in `light`. Returns the whole rate and its slopes, and a photon's mean centre."""
    table, rate, (x, y) = elements.table, model.signal_rate, place
    across, down = table.spacing[0] / 2, table.spacing[1] / 2
    for element in range(len(light)):
        light[element, 0] = light[element, 1] = light[element, 2] = 0.0
    _add_shares(table, x, y, rate, light[:, 0])
    for way in (-1, 1):
        _add_shares(table, x + way * across, y, way * rate / (2 * across), light[:, 1])
        if design.dims == 2:
            _add_shares(table, x, y + way * down, way * rate / (2 * down), light[:, 2])
    signal, dark, slope_x, slope_y, middle_x, middle_y = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0
    for element in range(len(light)):
        signal, dark = signal + light[element, 0], dark + _dark(model, elements, element)
        slope_x, slope_y = slope_x + light[element, 1], slope_y + light[element, 2]
        middle_x += light[element, 0] * elements.centres[element, 0]
        middle_y += light[element, 0] * elements.centres[element, 1]
    return signal + dark, slope_x, slope_y, (middle_x / signal, middle_y / signal)


@inlined
def _add_shares(table: ShareTable, x: float, y: float, scale: float, sums: Floats) -> None:
    (column, right), (row, lower), shares = locate(table, 0, x), locate(table, 1, y), table.shares
    for element in range(len(sums)):
        top = (1 - right) * shares[row, column, element] + right * shares[row, column + 1, element]
        bottom = (1 - right) * shares[row + 1, column, element]
        bottom += right * shares[row + 1, column + 1, element]
        sums[element] += scale * ((1 - lower) * top + lower * bottom)
