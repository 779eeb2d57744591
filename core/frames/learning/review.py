"""Learns a better scene from patches, by fitting them and its parts in turn."""

import math
from dataclasses import replace

import numpy as np

from ...settings import Settings
from ..scene import FrameScene, Grid, Noise
from .camera import with_camera
from .fixed_light import with_fixed_light, with_flat
from .picture import unless_a_clump, with_picture
from .residuals import Cuttings, Residuals, refitted

_ROUNDS, _FEW_PATCHES = 2, 4
# A patch's reach may be off by this factor before it is cut anew.
_SAME_REACH = 1.2
_SAME_PICTURE, _SAME_ERROR = 0.01, 0.1
_LEAST_VARIANCE = 0.1


class _NoPicture(Exception):
    """The patches do not show the spot."""


def reviewed(
    scene: FrameScene, cuttings: Cuttings, settings: Settings, has_picture: bool, is_first: bool
) -> FrameScene | None:
    """`has_picture` says that the user gave it. None if the patches do not show the spot."""
    review = _Review(scene, cuttings, settings, has_picture)
    try:
        for _ in range(_ROUNDS + (len(cuttings.values) < _FEW_PATCHES)):
            before, has_fringes = review.scene, review.improve()
            if _is_settled(before, review.scene) and not has_fringes:
                break
        else:
            review.learn_any_flat()
    except _NoPicture:
        return None
    is_guessed = is_first and settings.spot.gaussian is None and not has_picture
    return _regridded(
        unless_a_clump(review.scene, len(cuttings.values)) if is_guessed else review.scene
    )


class _Review:
    def __init__(
        self, scene: FrameScene, cuttings: Cuttings, settings: Settings, has_picture: bool
    ) -> None:
        self.scene, self._cuttings = replace(scene, flat=scene.flat[:0]), cuttings
        self._camera, spot, self._has_fringes = settings.input, settings.spot, False
        self._learns = spot.gaussian is None and not has_picture, spot.shape == "auto"

    def improve(self) -> bool:
        """True if the picture misses something that stays with the detector."""
        left, had_fixed_light = self._refitted(), self.scene.fixed.size
        self.scene = with_camera(self.scene, self._cuttings, left, self._camera)
        self.scene = with_fixed_light(self.scene, self._cuttings, left)
        left = self._refitted() if self.scene.fixed.size or had_fixed_light else left
        scene, self._has_fringes = with_picture(
            self.scene, left, self._cuttings.middles, *self._learns
        )
        dims, reach = scene.grid.dims, 2 * max(scene.grid.half)
        variances = np.linalg.eigvalsh(scene.spot[:dims, :dims])
        if not (_LEAST_VARIANCE < variances[0] <= variances[-1] < reach**2 and scene.total > 0):
            raise _NoPicture
        self.scene = scene.tabulated()
        return self._has_fringes

    def learn_any_flat(self) -> None:
        if self._has_fringes:
            left = self._refitted()
            self.scene = with_fixed_light(self.scene, self._cuttings, left)
            self.scene = with_flat(self.scene, self._cuttings, left)
            self.improve()

    def _refitted(self) -> Residuals:
        count = len(self._cuttings.values)
        self._cuttings, left = refitted(self.scene, self._cuttings)
        if left is None:
            raise _NoPicture
        # The flat shares its origin with the fixed light, which other patches would move.
        if len(self._cuttings.values) < count:
            self.scene = replace(self.scene, flat=self.scene.flat[:0])
        return left


def _is_settled(before: FrameScene, scene: FrameScene) -> bool:
    """Whether the patches, fitted again, would come out the same."""
    change = float(np.abs(scene.picture - before.picture).max())
    error = math.log(before.place_variance / scene.place_variance) / 2
    return change < _SAME_PICTURE and abs(error) < _SAME_ERROR


def _regridded(scene: FrameScene) -> FrameScene:
    """A spot that has outgrown its patch, or shrunk in it, begins again as a Gaussian."""
    old, grid = scene.grid, Grid.about(scene.covariance, scene.grid.dims)
    reaches = [(np.array(each.half) + 1) * each.cell for each in (old, grid)]
    if np.abs(np.log(reaches[1] / reaches[0])).max() < math.log(_SAME_REACH):
        return scene
    ratio = np.divide(old.cell, grid.cell)
    floor, slope, bend = np.multiply(scene.noise[:3], ratio.prod()).tolist()
    noise = Noise(floor, slope, bend, scene.noise.dispersion)
    spot, tilt = scene.spot * np.outer(ratio, ratio), tuple(np.divide(scene.tilt, ratio))
    misfit = scene.misfit + (0.0 if scene.detail is None else float(np.mean(scene.detail**2)))
    numbers = scene.floor, scene.scale, tilt, noise, scene.units, misfit
    bowl = np.divide(scene.bowl, [ratio[0] ** 2, ratio.prod(), ratio[1] ** 2])
    return FrameScene(grid, spot, *numbers, tuple(bowl)).tabulated()
