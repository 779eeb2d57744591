"""A view as Gaussian blobs on a flat floor, by expectation-maximisation.

Blobs are added one at a time, each where the most light is unexplained. What falls on dead or
missing pixels is filled in from the fit itself.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..compiler.jit import compiled, inlined
from ..model.mixture import (
    LIGHT,
    LINE_VARIANCE,
    MOST_BLOBS,
    XX,
    XY,
    YY,
    Mixture,
    X,
    Y,
    bin_width,
    middles_of,
)
from .view import View

# What a further blob must add to the log-likelihood: more than chance would, and per photon.
_LEAST_GAIN, _LEAST_GAIN_PER_PHOTON = 14.0, 0.002
# A blob's first guess may show only this share of what its fit will.
_PROMISE = 0.3
_ITERATIONS_PER_STEP, _STEPS, _SETTLED = 8, 6, 0.03
_FEWEST_PHOTONS, _LEAST_VISIBLE = 3.0, 0.1
# A blob is made round as if by this many photons.
_ROUNDING_PHOTONS = 4.0
# As σ in pixels. Whole pixels cannot show a narrower one.
_NARROWEST_ON_PIXELS = 0.65
_NARROWEST_IN_BINS = 0.7


class Decomposition(NamedTuple):
    mixture: Mixture
    """Its light is in photons."""
    floor: float
    """Events per pixel."""
    log_likelihood: float


class Decomposer:
    def __init__(self, view: View, blur: float) -> None:
        """No blob is narrower than the variance `blur` allows."""
        self._view, missing = view, view.areas - view.live_areas
        used = (view.counts > 0) | (missing > 0.01 * view.areas)
        self._points = np.array([*view.places[:, used], view.counts[used], missing[used]])
        self._area = max(float(view.live_areas.sum()), 1e-9)
        self._least = blur + _NARROWEST_ON_PIXELS**2 * (view.pixel_variance > 0)

    def fit(self, start: Mixture) -> Decomposition:
        """The light of `start` need only be roughly right."""
        best = self._refined(start, self._even_floor(start))
        needed = max(_LEAST_GAIN, _LEAST_GAIN_PER_PHOTON * start.light)
        for _ in range(MOST_BLOBS - len(best.mixture)):
            promise, blob = self._unexplained(best)
            if promise < _PROMISE * needed:
                break
            trial = self._refined(best.mixture + blob, best.floor)
            if trial.log_likelihood < best.log_likelihood + needed:
                break
            best = trial
        return best

    def fit_of(self, mixture: Mixture, rest: Mixture) -> float:
        """The log-likelihood of `mixture` with only its brightness fitted, beside `rest`."""
        x, y, counts, missing = self._points
        own = mixture.density(x, y) / mixture.light
        others, seen = rest.density(x, y), max(1 - float(own @ missing), 1e-3)
        light, floor = mixture.light, self._even_floor(mixture + rest)
        for _ in range(_ITERATIONS_PER_STEP * _STEPS):
            weights = counts / (light * own + others + floor)
            light, floor = light * (weights @ own) / seen, floor * weights.sum() / self._area
        expected = light * seen + rest.light - others @ missing + floor * self._area
        return float(counts @ np.log(light * own + others + floor + 1e-300) - expected)

    def _even_floor(self, mixture: Mixture) -> float:
        events = float(self._view.counts.sum())
        return max(events - mixture.light, 0.1 * events, 1.0) / self._area

    def _refined(self, mixture: Mixture, floor: float) -> Decomposition:
        view, before, after = self._view, -math.inf, -math.inf
        blobs, limits = mixture.blobs.copy(), (self._least, view.reach, self._area)
        for _ in range(_STEPS):
            floor, before, after = _iterate(self._points, blobs, floor, limits, view.dims)
            blobs = blobs[blobs[:, LIGHT] >= min(_FEWEST_PHOTONS, blobs[:, LIGHT].max())]
            if after - before < _SETTLED * len(blobs):
                break
        return Decomposition(Mixture(blobs, view.dims), floor, after)

    def _unexplained(self, fit: Decomposition) -> tuple[float, Mixture]:
        """The blob that a first look finds most wanted, with its log-likelihood ratio."""
        view, (x, y) = self._view, map(middles_of, self._view.edges)
        expected = view.live_areas * (fit.floor + fit.mixture.density(x[:, None], y))
        promise, blob = 0.0, fit.mixture
        sides = _NARROWEST_IN_BINS * np.diff(view.edges[0])
        narrowest = np.maximum(sides[:, None], sides if view.dims == 2 else 0.0)
        is_seen = view.live_areas > view.areas / 2
        for width in np.geomspace(max(self._least**0.5, sides.min()), view.reach / 5, 5).tolist():
            across, down = (np.exp(-0.5 * ((at - at[:, None]) / width) ** 2) for at in (x, y))
            seen, due = (across @ image @ down + 0.2 for image in (view.counts, expected))
            ratios = 2 * (seen * np.log(seen / due) - seen + due) * (seen > due)
            ratios *= is_seen & (narrowest <= 1.01 * width)
            column, row = np.unravel_index(ratios.argmax(), ratios.shape)
            if ratios[column, row] > promise:
                promise, light = float(ratios[column, row]), 2 * (seen - due)[column, row]
                place = x.item(column), y.item(row)
                blob = Mixture.gaussian(light, place, width**2 * np.eye(2), view.dims)
        return promise, blob


@compiled
def _iterate(
    points: Floats, blobs: Floats, floor: float, limits: tuple[float, float, float], dims: int
) -> tuple[float, float, float]:
    """Improves `blobs`. Returns the floor, and the last two log-likelihoods."""
    xs, ys, counts, missing = points[0], points[1], points[2], points[3]
    densities, weights = np.empty((len(blobs), len(xs))), np.empty(len(xs))
    before, after, most_light = 0.0, 0.0, counts.sum() / _LEAST_VISIBLE
    for iteration in range(_ITERATIONS_PER_STEP):
        weights[:] = floor + 1e-300
        before, after, flat = after, -floor * limits[2], 0.0
        for number in range(len(blobs)):
            _shine(blobs[number], xs, ys, densities[number])
            after -= blobs[number, LIGHT]
            for index in range(len(xs)):
                weights[index] += densities[number, index]
                after += densities[number, index] * missing[index]
        for index in range(len(xs)):
            if iteration >= _ITERATIONS_PER_STEP - 2:
                after += counts[index] * math.log(weights[index])
            flat += counts[index] / weights[index]
            weights[index] = counts[index] / weights[index] + missing[index]
        floor *= flat / limits[2]
        for number in range(len(blobs)):
            _refit(blobs[number], xs, ys, densities[number], weights)
            blobs[number, LIGHT] = min(blobs[number, LIGHT], most_light)
            _restrain(blobs[number], limits[0], limits[1], dims)
    return floor, before, after


@inlined
def _shine(blob: Floats, xs: Floats, ys: Floats, densities: Floats) -> None:
    xx, xy, yy = blob[XX], blob[XY], blob[YY]
    scale = 1 / (xx * yy - xy * xy)
    peak = blob[LIGHT] * math.sqrt(scale) / (2 * math.pi)
    for index in range(len(xs)):
        x, y = xs[index] - blob[X], ys[index] - blob[Y]
        distance = (yy * x * x - 2 * xy * x * y + xx * y * y) * scale
        densities[index] = peak * math.exp(-0.5 * distance) if distance < 32 else 0.0


@inlined
def _refit(blob: Floats, xs: Floats, ys: Floats, densities: Floats, weights: Floats) -> None:
    light, x, y, xx, xy, yy = 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0
    for index in range(len(xs)):
        share, to_x, to_y = (
            densities[index] * weights[index],
            xs[index] - blob[X],
            ys[index] - blob[Y],
        )
        light, x, y = light + share, x + share * to_x, y + share * to_y
        xx, xy, yy = xx + share * to_x**2, xy + share * to_x * to_y, yy + share * to_y**2
    x, y = x / light, y / light
    blob[LIGHT], blob[X], blob[Y] = light, blob[X] + x, blob[Y] + y
    blob[XX], blob[XY], blob[YY] = xx / light - x * x, xy / light - x * y, yy / light - y * y


@inlined
def _restrain(blob: Floats, least: float, reach: float, dims: int) -> None:
    """Keep it in the view, no wider than that, and no narrower than `least` or its bins."""
    blob[X], blob[Y] = min(max(blob[X], -reach), reach), min(max(blob[Y], -reach), reach)
    finest = _NARROWEST_IN_BINS * bin_width(reach, max(abs(blob[X]), abs(blob[Y])))
    least, most = max(least, finest * finest), reach * reach
    if dims == 1:
        blob[XX], blob[XY], blob[YY] = min(max(blob[XX], least), most), 0.0, LINE_VARIANCE
        return
    mean, stretch = (blob[XX] + blob[YY]) / 2, (blob[XX] - blob[YY]) / 2
    length = math.hypot(stretch, blob[XY]) + 1e-300
    kept = length * blob[LIGHT] / (blob[LIGHT] + _ROUNDING_PHOTONS)
    low, high = min(max(mean - kept, least), most), min(max(mean + kept, least), most)
    mean, scale = (low + high) / 2, (high - low) / 2 / length
    blob[XX], blob[XY], blob[YY] = mean + scale * stretch, scale * blob[XY], mean - scale * stretch
