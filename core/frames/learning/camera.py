"""Learns the camera from patches: how its noise follows the light, and so its units.

Noise is what changes from one frame to the next, so a wrong picture, a warm pixel and the spot's
own motion add nothing to it. Photons of gain g on a floor of b give a slope of g, and a third
cumulant of g³b, which tells the floor's light from the read noise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...settings import Camera
from ..scene import FEWEST_PHOTONS, FrameScene, Noise, Units
from .residuals import Cuttings, Residuals

_ROUNDS, _SIGNIFICANT = 3, 4.0
_MOST_CELLS, _FEWEST_PATCHES = 2**16, 8
# No floor is quieter than this share of the peak.
_QUIETEST = 1e-4
# A gain is known to this share, and is 1 if it is this near.
_KNOWN, _NEAR = 0.2, 0.1
_FEWEST_SATURATED = 4
# A one-bit pixel's variance is p − p², but the picture does not give p well enough for all of that.
_BEND_OF_A_BIT = -0.75


def saturation_of(pixels: Any, given: Camera) -> float:
    """The highest value, if pixels pile up there."""
    if given.saturation is not None:
        return given.saturation
    values, counts = np.unique(pixels[np.isfinite(pixels)], return_counts=True)
    if len(values) > 2 and counts[-1] >= max(_FEWEST_SATURATED, 2 * counts[-9:-1].max() + 1):
        return float(values[-1])
    return float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "iu" else math.inf


def with_camera(
    scene: FrameScene, cuttings: Cuttings, left: Residuals, given: Camera
) -> FrameScene:
    count = max(_MOST_CELLS // math.prod(scene.grid.shape) // 2 * 2, _FEWEST_PATCHES)
    left, numbers, middles = (
        left.newest(count),
        cuttings.numbers[-count:],
        cuttings.middles[-count:],
    )
    variances = left.variances(scene)
    ceiling = (scene.units.saturation - scene.floor) / scene.scale
    # Beside saturation, only the low half of the noise is seen.
    kept = left.kept & (left.floors + left.spots + 3 * np.sqrt(variances) < ceiling)
    misses, leverages, modes = _projected(scene, left, left.kept / variances)
    spots, free = left.expected, (1 - leverages).clip(0.05)
    terms = np.array([np.ones(free.shape), left.usual_floors + spots, spots**2]) * free
    firsts = np.flatnonzero(np.diff(numbers) == 1)
    misses = np.where(kept, misses, np.nan)
    squares, columns = _changes(misses, terms, middles, firsts)
    if not len(squares):
        squares, columns = _roughness(np.where(kept, left.misses, np.nan), terms / free)
    if not len(squares):
        return scene
    is_one_bit = bool(np.isin(cuttings.pixels, (0, 1)).all())
    noise, slope_error = _law(squares, columns, scene.noise, len(firsts) > 0)
    per_value = scene.scale * math.prod(scene.grid.cell)
    skew = _third_cumulant(left, kept, noise.floor) * scene.scale * per_value**2
    if is_one_bit:
        floor = max(scene.floor, 0.0) / scene.scale / per_value
        noise = Noise(floor, 1 / per_value, _BEND_OF_A_BIT / math.prod(scene.grid.cell))
    least = max(_QUIETEST**2, FEWEST_PHOTONS * noise.slope**2 / math.prod(scene.grid.cell))
    noise = noise._replace(floor=max(noise.floor, least))
    if len(firsts):
        ratio = float(
            np.mean(noise.variance(left.usual_floors, spots) / variances * spots) / spots.mean()
        )
        noise = noise._replace(dispersion=_dispersion(modes[firsts + 1] - modes[firsts], ratio))
    scene = replace(scene, noise=noise)
    units = _units(scene, slope_error * per_value, skew, cuttings.pixels, given)
    saturation = min(scene.units.saturation, saturation_of(cuttings.pixels, given))
    if np.nanmax(cuttings.pixels, initial=0) > saturation and given.saturation is None:
        saturation = saturation_of(cuttings.pixels, given)
    return replace(scene, units=units._replace(saturation=saturation))


def _projected(scene: FrameScene, left: Residuals, weights: Floats) -> tuple[Floats, ...]:
    """What a free fit leaves, how much of each cell's noise it takes, and the third-order modes.

    Speckle moves those as it moves the place, but the beam's own motion does not.
    """
    (a, _), (b, c) = np.linalg.cholesky(np.linalg.inv(scene.spot))
    u, v, p, dims = a * left.x + b * left.y, c * left.y, left.pictures, scene.grid.dims
    fitted = [np.ones(p.shape), p, p * u, p * v][: 2 + dims]
    cubes = [p * u * u * u, p * v * v * v, p * u * u * v, p * u * v * v][: 3 * dims - 2]
    roots = np.sqrt(weights).reshape(len(p), 1, -1)
    columns = np.stack(fitted + cubes, axis=1).reshape(len(p), len(fitted + cubes), -1) * roots
    gram = columns @ columns.transpose(0, 2, 1)
    gram += (1e-9 * gram + 1e-30) * np.eye(len(fitted + cubes))
    columns = np.linalg.inv(np.linalg.cholesky(gram)) @ columns
    modes = columns @ (left.misses.reshape(roots.shape) * roots).transpose(0, 2, 1)
    own, count = columns[:, : len(fitted)], len(fitted)
    taken = (modes[:, :count].transpose(0, 2, 1) @ own / roots.clip(1e-30)).reshape(p.shape)
    return left.misses - taken, (own**2).sum(axis=1).reshape(p.shape), modes[:, count:, 0]


def _changes(misses: Floats, terms: Floats, middles: Ints, firsts: Ints) -> tuple[Floats, Floats]:
    """Each cell's squared change from one frame to the next, and the terms of its variance."""
    squares, columns = [np.zeros(0)], [np.zeros((3, 0))]
    for first in firsts.tolist():
        by = (middles[first + 1] - middles[first])[::-1].tolist()
        here, there = (
            tuple(slice(max(way * step, 0), min(way * step, 0) or None) for step in by)
            for way in (1, -1)
        )
        change = misses[first][here] - misses[first + 1][there]
        is_known = np.isfinite(change)
        squares.append(change[is_known] ** 2 / 2)
        columns.append(
            (terms[:, first][:, *here] + terms[:, first + 1][:, *there])[:, is_known] / 2
        )
    return np.concatenate(squares), np.concatenate(columns, axis=1)


def _roughness(misses: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """The same from lone frames, by second differences from cell to cell."""
    for axis in (1, 2):
        if misses.shape[axis] > 2:
            misses = np.diff(misses, 2, axis) / math.sqrt(6)
            terms = np.moveaxis(terms, axis + 1, 0)
            terms = np.moveaxis((terms[:-2] + 4 * terms[1:-1] + terms[2:]) / 6, 0, axis + 1)
    return misses[np.isfinite(misses)] ** 2, terms[:, np.isfinite(misses)]


def _law(squares: Floats, columns: Floats, noise: Noise, may_bend: bool) -> tuple[Noise, float]:
    """By reweighted least squares, with no term that is not borne out. Also the slope's error."""
    values, errors = np.array([noise.floor, noise.slope, noise.bend]).clip(0), np.full(3, np.inf)
    for number in range(_ROUNDS):
        expected = np.maximum(values @ columns, values[0] * columns[0] / 2) + _QUIETEST**2
        # At first the old law may be far too quiet, and a few cells would have all the weight.
        expected += 0 if number else np.median(squares)
        scaled, ratios = columns / expected, squares / expected
        gram, pulls = scaled @ scaled.T, scaled @ ratios
        scatter = (scaled * np.maximum((ratios - 1) ** 2, 1.0)) @ scaled.T
        for used in (3, 2, 1)[not may_bend :]:
            inverse = np.linalg.pinv(gram[:used, :used], 1e-14, hermitian=True)
            values, errors = np.zeros(3), np.full(3, np.inf)
            values[:used] = inverse @ pulls[:used]
            errors[:used] = np.sqrt(np.abs((inverse @ scatter[:used, :used] @ inverse).diagonal()))
            if values[used - 1] > (_SIGNIFICANT * errors[2] if used == 3 else 0.0):
                break
        values = values.clip(0)
    return Noise(*values.tolist()), float(errors[1])


def _third_cumulant(left: Residuals, kept: Flags, floor: float) -> float:
    """Of the floor, or 0 if it does not show."""
    misses = left.misses[kept & (left.spots**2 < 0.1 * floor)]
    cubes = misses * misses * misses
    is_shown = len(cubes) > 1 and cubes.mean() > 2 * cubes.std() / math.sqrt(len(cubes))
    return float(cubes.mean()) if is_shown else 0.0


def _dispersion(changes: Floats, expected: float) -> float:
    ratio = float(np.mean(changes**2)) / 2 / max(expected, 1e-30)
    return ratio if ratio > 1 + _SIGNIFICANT * math.sqrt(2 / changes.size) else 1.0


def _units(scene: FrameScene, error: float, skew: float, pixels: Any, given: Camera) -> Units:
    per_value = scene.scale * math.prod(scene.grid.cell)
    slope, variance = scene.noise.slope * per_value, scene.noise.floor * scene.scale * per_value
    known = given.model_dump(exclude_none=True)
    pixels = pixels[np.isfinite(pixels)].astype(float)
    is_whole = bool(len(pixels) and pixels.min() >= 0 and not (pixels % 1).any())
    is_poisson = abs(variance - scene.floor) < 3 * _NEAR * scene.floor + _NEAR
    is_poisson &= abs(slope - 1) < max(_NEAR, _SIGNIFICANT * error)
    if is_whole and is_poisson and known.get("gain", 1) == 1 and not known.get("offset"):
        return Units(0.0, 1.0, known.get("read_noise", 0.0))
    gain = known.get("gain", slope if error < _KNOWN * slope else None)
    if gain is None:
        return Units(known.get("offset", scene.floor), None, known.get("read_noise", variance**0.5))
    slope = slope if error < _KNOWN * slope else gain
    above = min(skew / slope**2, variance / slope)
    if "read_noise" in known:
        above = max(variance - known["read_noise"] ** 2, 0.0) / slope
    offset = known.get("offset", scene.floor - above)
    read_noise = math.sqrt(max(variance - slope * max(scene.floor - offset, 0.0), 0.0))
    return Units(offset, gain, known.get("read_noise", read_noise))
