"""Kept patches, fitted again with a scene, and what that leaves."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints, Singles
from ..fitting import OUTLIER, SKIRT, Fit, fit_patch
from ..patch import Arrays, Patch
from ..scene import FrameScene, gaussian

# A frame that places the spot worse than this many widths leaves it where the loop put it.
_PLACED = 0.1
# In levels. A fit with a larger number has run away.
_WILDEST = 1e4
_NO_MASK, _NO_DARK = np.zeros((0, 1), np.uint8), np.zeros((0, 0), np.float32)


class Cuttings(NamedTuple):
    """The patches of some frames, in the order in which they came."""

    values: Floats
    middles: Ints
    places: Floats
    """Of the spot, in cells from each one's middle."""
    numbers: Ints
    pixels: Any
    """Some of the newest frame's own."""


class Residuals(NamedTuple):
    """In the scene's levels, by frame. Cells that are not `kept` hold 0."""

    places: Floats
    lights: Floats
    planes: Floats
    noises: Floats
    """The variance of each place."""
    light_variances: Floats
    x: Floats
    y: Floats
    """Each cell's offset from the spot."""
    floors: Floats
    pictures: Floats
    details: Floats
    leeways: Floats
    """How wrong a picture may be in each cell, up to a factor."""
    misses: Floats
    kept: Flags

    def newest(self, count: int) -> "Residuals":
        return Residuals._make(part[-count:] for part in self)

    @property
    def spots(self) -> Floats:
        return self.lights[:, None, None] * self.pictures

    @property
    def expected(self) -> Floats:
        """The spots with only as much flicker as is real, so that they owe nothing to the noise."""
        spread = float(self.lights.var())
        share = max(1 - self.light_variances.mean() / spread, 0.0) if spread else 0.0
        lights = self.lights.mean() + share * (self.lights - self.lights.mean())
        return (lights[:, None, None] * self.pictures).clip(0)

    @property
    def usual_floors(self) -> Floats:
        level, across, down = self.planes.mean(axis=0)
        return level + across * self.x + down * self.y

    def variances(self, scene: FrameScene) -> Floats:
        return scene.noise.variance(self.usual_floors, self.expected)


def levels_of(scene: FrameScene, cuttings: Cuttings) -> Floats:
    levels = (cuttings.values - scene.floor) / scene.scale
    return levels * (1 + _under(scene, scene.flat, cuttings.middles))


def _under(scene: FrameScene, image: Singles, middles: Ints) -> Floats | float:
    """The parts of one of the scene's maps that lie under the patches with these middles."""
    if not image.size:
        return 0.0
    x, y = (
        offsets.astype(int) + (middles[:, axis] - scene.fixed_from[axis] + 1)[:, None, None]
        for axis, offsets in enumerate(scene.grid.offsets)
    )
    padded = np.pad(image.astype(float), 1)
    return padded[y.clip(0, len(image) + 1), x.clip(0, image.shape[1] + 1)]


def refitted(scene: FrameScene, cuttings: Cuttings) -> tuple[Cuttings, Residuals | None]:
    """The patches that can be fitted, with their new places, and what the fits leave of them."""
    fits, grid = _fits(scene, cuttings), scene.grid
    places = (fits["place"] - cuttings.middles).astype(float) * [1, grid.dims - 1]
    is_sound = (np.abs(places) <= np.add(grid.half, 1) / 2).all(axis=1) & (fits["left_out"] < 0.5)
    is_sound &= (np.abs(fits["plane"]).max(axis=1) < _WILDEST) & (fits["light_variance"] < _WILDEST)
    is_sound &= (fits["light"] > 1 / _WILDEST) & (np.abs(fits["seen_light"]) < _WILDEST)
    values, middles, _, numbers, pixels = cuttings
    kept = Cuttings._make(
        [*(part[is_sound] for part in (values, middles, places, numbers)), pixels]
    )
    return kept, _residuals(scene, kept, fits[is_sound]) if is_sound.any() else None


def _fits(scene: FrameScene, cuttings: Cuttings) -> Any:
    grid, patches, fits = scene.grid, Patch.zeros(), Fit.zeros(2)
    patches[0].describe(replace(scene, grid=grid._replace(cell=(1, 1))))
    patches[0].extent[:], patches[0].saturation = grid.shape[::-1], np.inf
    arrays = tuple(Arrays.of(scene, pixels := np.empty(grid.shape), _NO_MASK, _NO_DARK))
    information = np.sum(scene.picture**2 / scene.noise.variance(0.0, scene.picture))
    spread = float(scene.spot[0, 0]) if information * _PLACED**2 > 2 else 1e-12
    results = np.zeros(len(cuttings.values), Fit.DTYPE)
    for number, (values, middle, place) in enumerate(zip(*cuttings[:3], strict=True)):
        pixels[:], patches[0].corner[:] = values, middle - grid.half
        fits[0].expect(middle + place, 1.0, (0.0, *scene.tilt))
        fit_patch(patches, arrays, fits, (spread, 0.0, spread))
        results[number] = fits[1]
    return results


def _residuals(scene: FrameScene, cuttings: Cuttings, fits: Any) -> Residuals:
    grid, weights, places, planes = scene.grid, scene.weights, cuttings.places, fits["plane"]
    x, y = (offsets - places[:, axis, None, None] for axis, offsets in enumerate(grid.offsets))
    details = np.zeros((len(places), 1, 1))
    if scene.detail is not None:
        details = grid.moved(scene.detail, (places[:, :1, None], places[:, 1:, None]))
    pictures = gaussian(scene.spot, x, y) + details
    floors = planes[:, :1, None] + planes[:, 1:2, None] * x + planes[:, 2:, None] * y
    if any(scene.bowl):
        floors += scene.bowl[0] * x * x + scene.bowl[1] * x * y + scene.bowl[2] * y * y
    lights = np.maximum(fits["seen_light"], 1 / _WILDEST)
    levels = levels_of(scene, cuttings) - _under(scene, scene.fixed, cuttings.middles)
    misses = levels - floors - (spots := lights[:, None, None] * pictures)
    leeways = np.abs(pictures) + SKIRT
    for axis in range(grid.dims):
        leeways += np.sqrt(scene.spot[axis, axis]) * np.abs(np.gradient(pictures, axis=2 - axis))
    by_noise = np.sqrt(scene.noise.variance(floors, spots) + scene.misfit) + weights.slope
    kept = np.abs(misses) < OUTLIER * np.maximum(by_noise, fits["misfit"][:, None, None] * leeways)
    noises = weights.dispersion / fits["information"][:, 0].clip(1e-9)
    of_fits = places, lights, planes, noises, fits["light_variance"]
    of_cells = x, y, floors, pictures, details, leeways, np.where(kept, misses, 0.0), kept
    return Residuals(*of_fits, *of_cells)
