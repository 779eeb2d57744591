"""Learns the spot's picture from patches: a Gaussian, and the detail that they bear out.

Each band of spatial frequency is kept as far as it stands above the frames' scatter. Fringes and
dust stay with the detector, and a picture that held them would follow them and not the beam. So a
band is dropped if it adds up better on the detector than on the spot, and fine detail is kept only
once the spot has been seen to carry it along.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Complexes, Flags, Floats, Ints
from ..scene import FrameScene, Grid, gaussian
from .gaussians import Blob, fit_gaussian
from .residuals import Residuals

# In standard errors: of the patches' light, to fit a shape at all, and of a band.
_TO_FIT, _TO_BELIEVE = 10.0, 4.5
# In radians to a width. Finer detail is not taken on trust.
_FINE = 4.0
# The variance of the places, over their own errors', beyond which the spot has moved.
_MOVED = 9.0
# In widths, each way: the cells whose best Gaussian gives the point that `x, y` means.
_CORE = 2.5
_USUAL_WIDTH = 1.5


class _Mean(NamedTuple):
    """Of the patches, about the spot and less what stays with the detector."""

    image: Floats
    spread: Floats
    """Over this, its noise is about white."""
    bands: Ints
    chance: Floats
    """The power that noise gives each term of that."""
    is_carried: Flags
    is_fixed: Flags


def with_picture(
    scene: FrameScene, left: Residuals, middles: Ints, learns_shape: bool, learns_detail: bool
) -> tuple[FrameScene, bool]:
    """Also returns whether some of what the picture misses stays with the detector."""
    level, *tilt = np.mean(left.planes, axis=0).tolist()
    scene, light = replace(_refloored(scene, level), tilt=tuple(tilt)), float(np.mean(left.lights))
    if not _shows_a_shape(scene, light, len(middles)):
        return replace(scene, misfit=0.0), False
    mean, grid = _mean_of(scene, left, middles, light), scene.grid
    if not learns_shape:
        missed = _split(mean, Blob(1.0, (0, 0), scene.spot), grid, False)[1]
        missed -= 0 if scene.detail is None else scene.detail
        misfit = float(np.average(missed**2, weights=mean.image.clip(0)))
        return _rescaled(replace(scene, misfit=misfit), light), False
    blob = fit_gaussian(_within(grid, mean.image, grid.half), grid, Blob(1.0, (0, 0), scene.spot))
    if blob is None or np.abs(blob.place).max() > 2 * np.sqrt(scene.spot.max()):
        return scene, False
    detail, missed = _split(mean, blob, grid, learns_detail)
    misfit = float(np.average(missed**2, weights=mean.image.clip(0)))
    scene = replace(_rescaled(scene, light * blob.peak), spot=blob.spot, detail=None, misfit=misfit)
    if detail.any():
        scene = _with_detail(scene, blob._replace(peak=1.0), detail, mean.image / blob.peak)
    return scene, bool(mean.is_fixed.any())


def _shows_a_shape(scene: FrameScene, light: float, patches: int) -> bool:
    spot = light * scene.picture
    return bool(patches * np.sum(spot**2 / scene.noise.variance(0.0, spot)) >= _TO_FIT**2)


def unless_a_clump(scene: FrameScene, patches: int) -> FrameScene:
    """A faint spot's first fit is often to a chance clump of its photons, and would stay so narrow.

    It is given the usual width instead, until more frames show its own.
    """
    usual = _USUAL_WIDTH**2 * np.eye(2)
    is_narrow = scene.grid.dims == 2 and np.linalg.eigvalsh(scene.covariance)[0] < usual[0, 0] / 2
    if not is_narrow or scene.grid.cell != (1, 1) or _shows_a_shape(scene, 1.0, patches):
        return scene
    peak = 2 * float(np.linalg.det(scene.spot) / np.linalg.det(scene.spot + usual)) ** 0.5
    return replace(_rescaled(scene, min(peak, 1.0)), spot=usual, detail=None).tabulated()


def _mean_of(scene: FrameScene, left: Residuals, middles: Ints, light: float) -> _Mean:
    grid, noise, weights = scene.grid, scene.weights, left.lights**2 / left.light_variances
    weights, smooth = weights / weights.sum(), gaussian(scene.spot, *grid.offsets)
    spread = np.sqrt(noise.variance(0.0, light * smooth)) / light
    misses = (left.misses / left.lights[:, None, None] + left.details) * light
    spectra = np.fft.fft2(
        misses / np.sqrt(noise.variance(0, light * (left.pictures - left.details)))
    )
    on_spot = _mean_moved(grid, spectra, weights, -left.places)
    on_detector = _mean_moved(grid, spectra, weights, middles - middles[0])
    bands, share = _bands(grid, scene.spot), float(weights @ weights)
    power = np.sum(scene.noise.variance(0.0, light * scene.picture) / (light * spread) ** 2)
    chance = np.full(grid.shape, power * share * max(float(left.kept.mean()), 0.5))
    if len(weights) > 2:
        # Speckle is far from white.
        steadiest = np.maximum(*(_summed(bands, np.abs(m) ** 2) for m in (on_spot, on_detector)))
        scatter = _summed(bands, np.tensordot(weights, np.abs(spectra) ** 2, 1)) - steadiest
        scatter *= share / max(1 - share, 0.1) / _summed(bands, np.ones(grid.shape))
        chance = np.maximum(chance, scatter)
    lead = np.zeros(grid.shape)
    if np.var(middles + left.places, axis=0).sum() > _MOVED * grid.dims * left.noises.mean():
        gained = _summed(bands, np.abs(on_spot) ** 2 - np.abs(on_detector) ** 2)
        apart = _summed(bands, np.abs(on_spot - on_detector) ** 2)
        lead = gained / (2 * np.sqrt(chance * apart) + 1e-300)
    image = smooth + spread * np.fft.ifft2(on_spot * (lead > -_TO_BELIEVE)).real
    return _Mean(image, spread, bands, chance, lead > _TO_BELIEVE, lead <= -_TO_BELIEVE)


def _split(mean: _Mean, blob: Blob, grid: Grid, learns_detail: bool) -> tuple[Floats, Floats]:
    """What the Gaussian leaves, over its peak: the part to keep, and the rest that is real."""
    spectrum = np.fft.fft2((mean.image - blob.light(grid)) / mean.spread)
    counts = _summed(mean.bands, np.ones(grid.shape))
    power = _summed(mean.bands, np.abs(spectrum) ** 2) / (counts * mean.chance)
    is_real = (power > 1 + _TO_BELIEVE * (np.sqrt(2 / counts) + 2 / counts)) & ~mean.is_fixed
    is_kept = is_real & learns_detail & ((mean.bands < 2 * _FINE) | mean.is_carried)
    detail, whole = (
        mean.spread / blob.peak * np.fft.ifft2(spectrum * is_in * (1 - 1 / power.clip(1))).real
        for is_in in (is_kept, is_real)
    )
    # Near the cells' own frequency, a ripple cannot be moved by part of a cell.
    across, down = (np.clip(4 * (0.95 - np.abs(turns) / np.pi), 0, 1) for turns in grid.turns)
    detail = np.fft.ifft2(np.fft.fft2(detail) * across * down).real
    return detail, whole - detail


def _with_detail(scene: FrameScene, blob: Blob, detail: Floats, image: Floats) -> FrameScene:
    """What lies far out is the floor's. The picture is centred on its core's best Gaussian."""
    grid, smooth = scene.grid, scene.picture
    terms, is_far = np.array([np.ones(grid.shape), *grid.offsets]), smooth <= np.median(smooth)
    plane = np.linalg.lstsq(terms[:, is_far].T, detail[is_far], rcond=None)[0]
    floor = np.tensordot(plane, terms, 1)
    scene = _refloored(replace(scene, tilt=tuple(np.add(scene.tilt, plane[1:]))), float(plane[0]))
    seen = np.minimum(image - floor, (scene.units.saturation - scene.floor) / scene.scale)
    core = _within(grid, seen, np.minimum(_CORE * np.sqrt(scene.spot.diagonal()) + 0.5, grid.half))
    start = blob._replace(plane=(0.0, 0.0, 0.0))
    x, y = (fit_gaussian(core, grid, start, degree=0) or blob).place
    if max(abs(x), abs(y)) > 2 * np.sqrt(scene.spot.max()):
        x, y = blob.place
    moved = blob._replace(place=(blob.place[0] - x, blob.place[1] - y)).light(grid)
    return replace(scene, detail=moved - smooth + grid.moved(detail - floor, (-x, -y)))


def _within(grid: Grid, image: Floats, reach: Floats | tuple[int, int]) -> Floats:
    """As far to each side, since a lopsided window would pull a spot that is no Gaussian."""
    is_in = np.less_equal(np.abs(grid.offsets), np.reshape(reach, (2, 1, 1))).all(axis=0)
    return np.where(is_in, image, np.nan)


def _refloored(scene: FrameScene, level: float) -> FrameScene:
    """So that what was this level is 0."""
    noise = scene.noise._replace(floor=float(scene.noise.variance(level, np.zeros(()))))
    return replace(scene, floor=scene.floor + level * scene.scale, noise=noise)


def _rescaled(scene: FrameScene, light: float) -> FrameScene:
    """So that what was this light is 1."""
    noise = scene.noise._replace(
        floor=scene.noise.floor / light**2, slope=scene.noise.slope / light
    )
    tilt, fixed = (scene.tilt[0] / light, scene.tilt[1] / light), scene.fixed / np.float32(light)
    bowl = tuple(term / light for term in scene.bowl)
    return replace(scene, scale=scene.scale * light, bowl=bowl, tilt=tilt, noise=noise, fixed=fixed)


def _mean_moved(grid: Grid, spectra: Complexes, weights: Floats, by: Floats | Ints) -> Complexes:
    across, down = grid.turns
    turns = np.exp(-1j * across * by[:, :1, None]) * np.exp(-1j * down * by[:, 1:, None])
    return np.tensordot(weights, spectra * turns, 1)


def _bands(grid: Grid, spot: Floats) -> Ints:
    """Each term's band, which is half a radian to a width across."""
    across, down = grid.turns
    turns = np.sqrt(spot[0, 0] * across**2 + 2 * spot[0, 1] * across * down + spot[1, 1] * down**2)
    return np.maximum(2 * turns, 2).astype(int)


def _summed(bands: Ints, terms: Floats) -> Floats:
    """For each term, the sum over its band."""
    return np.asarray(np.bincount(bands.ravel(), terms.ravel()), float)[bands]
