"""Light in a frame that is not to be believed: a cosmic ray, its streak, or a flash.

Along any line through a pixel, a spot of variance σ² gives one of the two neighbours at least
exp(−d² / 2σ²) of that pixel's light, with d their distance. That holds wherever the spot is and
however bright, so the test for a ray does not mistake a spot that has jumped.
"""

import math

import numpy as np

from ..arrays import Bits, Singles
from ..compiler.jit import in_python, inlined, kernel
from ..model.mixture import XX, YY
from ..model.parameters import Model
from .sampling import is_masked_at

# For a spot that is sharper or brighter than it is thought to be.
_MARGIN = 2.0
# The root of a Poisson count has a standard deviation of a half, so this is six of them.
_ROOTS_OF_CHANCE = 3.0
_FRAMES_REMEMBERED, _MOST_FRAMES_WITH_RAYS = 32, 0.25
_LEAST_VARIANCE = 0.01


class Flashes:
    """A flash has far more light than any recent frame. If the light stays, only one is lost."""

    def __init__(self) -> None:
        self._most = math.nan

    def forget(self) -> None:
        self._most = math.nan

    def is_flash(self, photons: float, is_coasting: bool) -> bool:
        # The spot's return after a fade, however long, is no flash.
        most = self._most * (1 if is_coasting else 1 - 1 / _FRAMES_REMEMBERED)
        self._most = most if most > photons else photons
        return in_python(_is_beyond_chance)(photons, _MARGIN * most)


class Rays:
    """Lone pixels that turn up all over, frame after frame, are photons at an untold gain."""

    def __init__(self) -> None:
        self._share_of_frames, self._last_place = 0.0, (-1, -1)

    def removed(
        self, photons: Singles, foreign: Singles, corner: tuple[int, int], bits: Bits, model: Model
    ) -> Singles:
        """The frame, in which a pixel that its neighbours do not bear out has their light."""
        steepest = _MARGIN * math.exp(0.5 / _narrowest_variance(model, len(photons) > 1))
        mended, is_new = photons.copy(), False
        if _mend(photons, foreign, corner, bits, steepest, mended):
            y, x = divmod(int(np.argmax(photons - mended)), photons.shape[1])
            place = corner[0] + x, corner[1] + y
            is_new, self._last_place = place != self._last_place, place
        self._share_of_frames += (is_new - self._share_of_frames) / _FRAMES_REMEMBERED
        return mended if self._share_of_frames < _MOST_FRAMES_WITH_RAYS else photons


def _narrowest_variance(model: Model, is_planar: bool) -> float:
    xx, xy, yy = model.optical_spot.tolist()
    variance = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy) if is_planar else xx
    if count := model.picture.count:
        variance = min(variance, float(model.picture.blobs[[XX, YY], :count].min()))
    return max(variance, _LEAST_VARIANCE)


@kernel
def _mend(
    photons: Singles,
    foreign: Singles,
    corner: tuple[int, int],
    bits: Bits,
    steepest: float,
    mended: Singles,
) -> bool:
    (left, top), (height, width), has_any = corner, photons.shape, False
    for y in range(height):
        for x in range(width):
            if photons[y, x] <= _ROOTS_OF_CHANCE**2:
                continue
            known = foreign[y, x] if len(foreign) else 0.0
            for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
                if not (dx <= x < width - dx and abs(dy) <= y < height - abs(dy)):
                    continue
                beside = max(photons[y - dy, x - dx], photons[y + dy, x + dx])
                most = beside * steepest * (steepest if dx and dy else 1.0) + _MARGIN * known
                if _is_beyond_chance(photons[y, x], most) and not (
                    is_masked_at(bits, left + x - dx, top + y - dy)
                    or is_masked_at(bits, left + x + dx, top + y + dy)
                ):
                    mended[y, x], has_any = min(mended[y, x], beside + known), True
    return has_any


@inlined
def _is_beyond_chance(count: float, due: float) -> bool:
    return count > due and math.sqrt(count) > math.sqrt(due) + _ROOTS_OF_CHANCE
