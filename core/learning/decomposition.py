"""The model of the light in a view: Gaussian blobs on a floor that may slope.

One test adds, merges and drops these parts. A part stays if it raises the log-likelihood by more
than its price, which is what a fit gains by chance. What is left of the gain is then how much
better the part predicts each count from those before it.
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

# In nats. In bright light it is set per photon, since each part also costs time.
_PRICE, _PRICE_PER_PHOTON = 14.0, 0.002
# A part's first guess may show only this share of what its fit will.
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
    """Events per pixel, in the middle of the view."""
    slope: Floats | None = None
    """The floor's, along x and y."""
    log_likelihood: float = -math.inf

    def density(self, x: Floats, y: Floats) -> Floats:
        return self.mixture.density(x, y) + self.floor * self.level(x, y)

    def level(self, x: Floats, y: Floats) -> Floats:
        """The floor over that in the middle."""
        slope_x, slope_y = np.zeros(2) if self.slope is None else self.slope / self.floor
        return np.maximum(1 + slope_x * x + slope_y * y, 1e-6)


class Decomposer:
    def __init__(self, view: View, blur: float) -> None:
        """No blob is narrower than the variance `blur` allows."""
        self._view, missing = view, view.areas - view.live_areas
        used = (view.counts > 0) | (missing > 0.01 * view.areas)
        self._points = np.array([*view.places[:, used], view.counts[used], missing[used]])
        self._area = max(float(view.live_areas.sum()), 1e-9)
        self._least = blur + _NARROWEST_ON_PIXELS**2 * view.shows_pixels

    def fit(self, start: Mixture) -> Decomposition:
        """The light of `start` need only be roughly right."""
        price = max(_PRICE, _PRICE_PER_PHOTON * start.light)
        # The slope comes first, since a blob would otherwise spread out to stand in for it.
        promise, tilted = self._tilted(flat := Decomposition(start, self._even_floor(start)))
        best = self.refined(tilted if promise > price else flat)
        for _ in range(MOST_BLOBS - len(best.mixture)):
            promise, blob = self._unexplained(best)
            if promise < _PROMISE * price:
                break
            trial = self.refined(best._replace(mixture=best.mixture + blob))
            if trial.log_likelihood < best.log_likelihood + price:
                break
            best = trial
        for simpler in (_levelled, _merged):
            while (trial := simpler(best)) is not None:
                if (trial := self.refined(trial)).log_likelihood < best.log_likelihood - price:
                    break
                best = trial
        return best

    def gain_of_a_slope(self, mixture: Mixture) -> float:
        """Roughly how many nats it would add to `mixture` on a level floor."""
        return self._tilted(Decomposition(mixture, self._even_floor(mixture)))[0]

    def fit_of(self, mixture: Mixture, rest: Decomposition) -> float:
        """The log-likelihood of `mixture` with only its brightness fitted, beside `rest`."""
        x, y, counts, missing = self._points
        own, level = mixture.density(x, y) / mixture.light, rest.level(x, y)
        others, seen = rest.mixture.density(x, y), max(1 - float(own @ missing), 1e-3)
        light, floor, area = (
            mixture.light,
            self._even_floor(mixture + rest.mixture),
            self._area_of(rest),
        )
        for _ in range(_ITERATIONS_PER_STEP * _STEPS):
            weights = counts / (light * own + others + floor * level)
            light, floor = light * (weights @ own) / seen, floor * (weights @ level) / area
        expected = light * seen + rest.mixture.light - others @ missing + floor * area
        return float(counts @ np.log(light * own + others + floor * level + 1e-300) - expected)

    def refined(self, fit: Decomposition) -> Decomposition:
        """The same parts, by expectation-maximisation. The fit fills in what dead pixels miss."""
        view = self._view
        for _ in range(_STEPS):
            blobs, level = fit.mixture.blobs.copy(), fit.level(*self._points[:2])
            limits = self._least, view.reach, self._area_of(fit)
            floor, before, after = _iterate(
                self._points, level, blobs, fit.floor, limits, view.dims
            )
            blobs = blobs[blobs[:, LIGHT] >= min(_FEWEST_PHOTONS, blobs[:, LIGHT].max())]
            slope = None if fit.slope is None else fit.slope * (floor / fit.floor)
            fit, promise = Decomposition(Mixture(blobs, view.dims), floor, slope, after), 0.0
            if slope is not None:
                promise, fit = self._tilted(fit)
            if max(after - before, promise / _ITERATIONS_PER_STEP) < _SETTLED * len(blobs):
                break
        return fit

    def _area_of(self, fit: Decomposition) -> float:
        if fit.slope is None:
            return self._area
        return max(float(np.sum(self._view.live_areas * fit.level(*self._view.middles))), 1e-9)

    def _tilted(self, fit: Decomposition) -> tuple[float, Decomposition]:
        """A step of Fisher's scoring on the floor and its slope, and what the slope should gain."""
        view, size = self._view, 1 + self._view.dims
        terms = np.array(np.broadcast_arrays(1.0, *view.middles)).reshape(3, -1)
        live, densities = view.live_areas.ravel(), fit.density(*view.middles).ravel()
        # A bin that should be empty would otherwise outweigh all the rest.
        weighted = terms[:size] / (densities + _FEWEST_PHOTONS / self._area)
        score = weighted @ (view.counts.ravel() - live * densities)
        information = (weighted * live) @ terms[:size].T + 1e-9 * np.eye(size)
        plane = np.append(fit.floor, np.zeros(2) if fit.slope is None else fit.slope)
        plane[:size] += (step := np.linalg.solve(information, score))
        levels, mean = plane @ terms[:, live > 0], plane @ terms @ live / self._area
        if not mean > 0:
            return 0.0, fit
        # Flatten it about its mean until it is positive on every live pixel, and in the middle.
        kept = 0.99 * mean / max(mean - levels.min(initial=plane[0]), 0.99 * mean)
        tilted = fit._replace(floor=float(mean + kept * (plane[0] - mean)), slope=kept * plane[1:])
        return float(kept * (score @ step - score[0] ** 2 / information[0, 0]) / 2), tilted

    def _even_floor(self, mixture: Mixture) -> float:
        events = float(self._view.counts.sum())
        return max(events - mixture.light, 0.1 * events, 1.0) / self._area

    def _unexplained(self, fit: Decomposition) -> tuple[float, Mixture]:
        """The blob that a first look finds most wanted, with its log-likelihood ratio."""
        view, (x, y) = self._view, map(middles_of, self._view.edges)
        expected = view.live_areas * fit.density(*view.middles)
        promise, blob = 0.0, fit.mixture
        sides = _NARROWEST_IN_BINS * np.diff(view.edges[0])
        narrowest = np.maximum(sides[:, None], sides if view.dims == 2 else 0.0)
        is_seen = view.live_areas > view.areas / 2
        for width in np.geomspace(max(self._least**0.5, sides.min()), view.reach / 5, 5).tolist():
            across, down = view.smoothing(width)
            seen, due = (across @ image @ down + 0.2 for image in (view.counts, expected))
            ratios = 2 * (seen * np.log(seen / due) - seen + due) * (seen > due)
            ratios *= is_seen & (narrowest <= 1.01 * width)
            column, row = np.unravel_index(ratios.argmax(), ratios.shape)
            if ratios[column, row] > promise:
                promise, light = ratios.item(column, row), 2 * (seen - due).item(column, row)
                place = x.item(column), y.item(row)
                blob = Mixture.gaussian(light, place, width**2 * np.eye(2), view.dims)
        return promise, blob


def _levelled(fit: Decomposition) -> Decomposition | None:
    return None if fit.slope is None else fit._replace(slope=None)


def _merged(fit: Decomposition) -> Decomposition | None:
    """With the two blobs made one that lose least by it. That also drops one with no light."""
    if len(mixture := fit.mixture) == 1:
        return None
    pairs = np.transpose(np.triu_indices(len(mixture), 1))
    light, covariances = mixture.blobs[pairs, LIGHT], mixture.covariances[pairs]
    shares, apart = light / light.sum(axis=1, keepdims=True), np.diff(mixture.places[pairs], axis=1)
    joint = np.einsum("pb,pbij->pij", shares, covariances)
    joint += shares.prod(axis=1)[:, None, None] * apart.swapaxes(1, 2) * apart
    losses = (light * np.log(np.linalg.det(joint)[:, None] / np.linalg.det(covariances))).sum(
        axis=1
    )
    is_merged = np.isin(np.arange(len(mixture)), pairs[losses.argmin()])
    return fit._replace(mixture=mixture[~is_merged] + mixture[is_merged].as_one)


@compiled
def _iterate(
    points: Floats,
    level: Floats,
    blobs: Floats,
    floor: float,
    limits: tuple[float, float, float],
    dims: int,
) -> tuple[float, float, float]:
    """Improves `blobs`. Returns the floor, and the last two log-likelihoods."""
    xs, ys, counts, missing = points[0], points[1], points[2], points[3]
    densities, weights = np.empty((len(blobs), len(xs))), np.empty(len(xs))
    before, after, most_light = 0.0, 0.0, counts.sum() / _LEAST_VISIBLE
    for iteration in range(_ITERATIONS_PER_STEP):
        for index in range(len(xs)):
            weights[index] = floor * level[index] + 1e-300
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
            flat += counts[index] * level[index] / weights[index]
            weights[index] = counts[index] / weights[index] + missing[index]
        floor = max(floor * flat / limits[2], 1e-200)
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
