"""The picture of a spot that is no Gaussian, as the estimator reads it."""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from .mixture import LIGHT, MOST_BLOBS, XX, XY, YY, Mixture, X, Y

# A wide, faint blob says so little of the position that its outer photons are not worth weighing.
_FAINT_ODDS = 0.02


class Picture(Record):
    count: int
    """Of its blobs. 0 while the spot is taken for a Gaussian."""
    blobs: Annotated[Floats, (6, MOST_BLOBS)]
    """A column for each, as the pixels show it. Their light sums to 1."""
    variance: Annotated[Floats, 2]
    """That of a Gaussian with no background whose photons would say as much, along each axis."""
    focus_scale: float
    """It makes the score for a change of focus as noisy as a Gaussian's."""

    @classmethod
    def packed(cls, mixture: Mixture | None, floor: float = 0.0, blur: float = 0.0) -> bytes:
        """`floor` is the background per pixel and photon, and `blur` the estimate's variance."""
        picture = (pictures := cls.zeros())[0]
        if mixture is not None:
            mixture, picture.count = mixture.with_light(1.0), len(mixture)
            picture.blobs[:] = np.c_[[0.0, 0.0, 0.0, 1.0, 0.0, 1.0]]
            picture.blobs[:, : len(mixture)] = mixture.blobs.T
            information, focus = mixture.blurred(blur).information(floor)
            picture.variance[:] = [max(1 / each - blur, 0.5 / each) for each in information]
            picture.focus_scale = math.sqrt(2 * mixture.dims / focus)
        return np.asarray(pictures).tobytes()

    def mixture(self, dims: int) -> Mixture | None:
        return Mixture(self.blobs[:, : self.count].T.copy(), dims) if self.count else None


@inlined
def picture_reach(picture: Picture, dims: int, signal_to_noise: float) -> float:
    """How far from the spot, along either axis, an event could be signal."""
    blobs, reach = picture.blobs, 0.0
    for blob in range(picture.count):
        xx, xy, yy = blobs[XX, blob], blobs[XY, blob], blobs[YY, blob]
        peak = signal_to_noise * blobs[LIGHT, blob] / (2 * math.pi * math.sqrt(xx * yy - xy * xy))
        squared_widths = 2 * math.log(max(peak / _FAINT_ODDS, 10.0))
        reach = max(reach, abs(blobs[X, blob]) + math.sqrt(squared_widths * xx))
        reach = max(reach, (abs(blobs[Y, blob]) + math.sqrt(squared_widths * yy)) * (dims - 1))
    return reach
