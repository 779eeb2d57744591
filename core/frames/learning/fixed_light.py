"""What lies on the detector beside the spot: warm pixels, flagged gaps, other spots, fringes."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Flags, Floats, Ints
from ..fitting import SKIRT
from ..scene import FrameScene, Grid
from .gaussians import Blob, fit_gaussian
from .peaks import despiked
from .residuals import Cuttings, Residuals, levels_of

_SIGNIFICANT, _FEWEST_FRAMES = 6.0, 3
# In widths. Nearer light is part of the spot's own picture.
_APART = 3.0
# More like it are a ring's arcs or a halo's speckles.
_MOST_NEIGHBOURS = 3
# Undoing a lower response would make too much of its noise.
_DULLEST = 0.5
# Of a standard normal variable.
_MEDIAN_SQUARE = 0.455


def with_fixed_light(scene: FrameScene, cuttings: Cuttings, left: Residuals) -> FrameScene:
    (grid, corners), levels = _covering(scene.grid, cuttings.middles), levels_of(scene, cuttings)
    is_known, deviations = np.isfinite(levels), np.sqrt(left.variances(scene))
    counts = _on_detector(grid, corners, is_known)

    def mean_of(part: Floats | Flags) -> Floats:
        return _on_detector(grid, corners, np.where(is_known, part, 0.0)) / counts.clip(1)

    excess, own = levels - left.floors - left.spots, left.lights[:, None, None] * left.details
    deviation, spot = mean_of(deviations), mean_of(left.leeways - SKIRT)
    errors = np.where(counts > 0, deviation / np.sqrt(counts.clip(1)), np.inf)
    place = np.mean(corners + left.places, axis=0) + scene.grid.half - grid.half
    # A pixel that is struck once is left out of its mean, and one that is always far off is not.
    is_always_off = mean_of(~left.kept) > 0.5
    usual = np.where(is_always_off, mean_of(excess), mean_of(excess * left.kept))
    beside = np.where(counts > 0, usual + mean_of(own), np.nan)
    fixed = _neighbours(grid, beside, errors, scene, place)
    lone = usual - fixed - despiked((usual - fixed).astype(np.float32))
    lone *= np.abs(lone) > _SIGNIFICANT * (errors + scene.noise.slope / counts.clip(1)) + spot / 4
    is_stuck = mean_of(levels**2) - mean_of(levels) ** 2 < (deviation / _SIGNIFICANT) ** 2
    is_stuck &= (counts >= _FEWEST_FRAMES) & (np.abs(usual) > _SIGNIFICANT * deviation)
    ceiling = (scene.units.saturation - scene.floor) / scene.scale
    is_dim = left.floors + 2 * left.spots < ceiling
    is_stuck |= (counts == 0) & (_on_detector(grid, corners, is_dim) >= _FEWEST_FRAMES)
    is_bad = is_stuck | (np.abs(lone) > _SIGNIFICANT * deviation)
    pattern = _pattern(usual - fixed - lone, errors, spot, (counts > 0) & ~is_bad)
    fixed = np.where(is_bad, np.nan, fixed + lone + pattern)
    x, y = (cuttings.middles.min(axis=0) - scene.grid.half).tolist()
    fixed = fixed if (fixed != 0).any() else np.zeros((0, 0))
    return replace(scene, fixed=fixed.astype(np.float32), fixed_from=(x, y))


def _pattern(means: Floats, errors: Floats, spot: Floats, is_known: Flags) -> Floats | float:
    """Each pixel's own offset, if those far from the spot show that they differ."""
    # A wrong picture is smooth, and drops out of the steps from one pixel to the next.
    is_far = is_known & (spot < errors)
    steps, is_far = np.diff(means) ** 2 / 2, is_far[:, 1:] & is_far[:, :-1]
    chance = np.maximum(errors[:, 1:], errors[:, :-1])[is_far] ** 2
    if not is_far.any() or np.median(steps[is_far] / chance) < _SIGNIFICANT * _MEDIAN_SQUARE / 2:
        return 0.0
    variance = float(np.median(steps[is_far])) / _MEDIAN_SQUARE
    is_known = is_known & (means**2 < _SIGNIFICANT**2 * variance)
    return is_known * means * variance / (variance + errors**2 + (SKIRT * spot) ** 2)


def with_flat(scene: FrameScene, cuttings: Cuttings, left: Residuals) -> FrameScene:
    """How the detector's response varies under the spot. Call `with_fixed_light` first."""
    grid, corners = _covering(scene.grid, cuttings.middles)
    weights = left.kept * left.spots / left.variances(scene)
    pull, worth = (
        _on_detector(grid, corners, weights * part) for part in (left.misses, left.spots)
    )
    # A tilt of the response would only move the spot, so the fits have hidden it. It is taken to
    # be none over a wider area than theirs, where fringes average out better.
    terms, roots = np.array([np.ones(grid.shape), *grid.offsets]), (worth + 1e-30) ** 0.25
    rows = (terms * roots).reshape(3, -1).T
    plane = np.linalg.lstsq(rows, (pull / roots**3).ravel(), rcond=None)[0]
    pull -= worth * np.tensordot(plane, terms, 1)
    variance = max(float(np.sum(pull**2 / (worth + 1e-300) - (worth > 0)) / worth.sum()), 1e-12)
    response = (1 + pull / (worth + 1 / variance)).clip(_DULLEST)
    return replace(scene, flat=(1 / response - 1).astype(np.float32))


def _covering(grid: Grid, middles: Ints) -> tuple[Grid, Ints]:
    """A grid that holds all the patches with these middles, and where each begins in it."""
    corners = middles - middles.min(axis=0)
    x, y = (grid.half + (corners.max(axis=0) + 1) // 2).tolist()
    return grid._replace(half=(x, y)), corners


def _on_detector(grid: Grid, corners: Ints, patches: Floats | Flags) -> Floats:
    rows, columns = np.indices(patches.shape[1:])
    cells = (corners @ (1, grid.shape[1]))[:, None] + (rows * grid.shape[1] + columns).ravel()
    total = np.bincount(cells.ravel(), patches.ravel(), math.prod(grid.shape))
    return np.asarray(total, float).reshape(grid.shape)


def _neighbours(
    grid: Grid, image: Floats, errors: Floats, scene: FrameScene, place: Floats
) -> Floats:
    """The light of a few compact spots in what the spot's own Gaussian leaves."""
    x, y = grid.offsets
    (a, b), (_, c) = np.linalg.inv(scene.spot)
    to_x, to_y, light = x - place[0], y - place[1], np.zeros(grid.shape)
    widths = np.sqrt(a * to_x**2 + 2 * b * to_x * to_y + c * to_y**2)
    smooth = despiked(np.nan_to_num(image).astype(np.float32)).astype(float)
    for _ in range(_MOST_NEIGHBOURS + 1):
        heights = (smooth - light) * (widths > _APART)
        at = np.unravel_index(np.argmax(heights - _SIGNIFICANT * errors), grid.shape)
        ring = np.abs(smooth - light)[(np.abs(widths - widths[at]) < 0.5) & np.isfinite(image)]
        if heights[at] < _SIGNIFICANT * errors[at] + 0.02 or heights[at] < 8 * np.median(ring):
            return light
        near = np.where(widths > _APART - 1, image - light, np.nan)
        blob = fit_gaussian(near, grid, Blob(heights[at], (x[at], y[at]), scene.spot))
        if blob is None or math.dist(blob.place, place) ** 2 < _APART**2 * scene.spot.max():
            return light
        light += blob.light(grid)
    return np.zeros(grid.shape)
