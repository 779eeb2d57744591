"""The numbers that describe the light and its motion, whether given or learnt."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

PIXEL_VARIANCE = 1 / 12

_LOOSEST, _CLEAR_CONTRAST = 0.7, 20.0


def photon_variance(spot_variance: float, contrast: float) -> float:
    """Roughly how well one photon places the spot, with the background to tell it from."""
    return spot_variance * (1 + 3.5 / contrast)


@dataclass(frozen=True)
class Scene:
    signal_rate: float
    background_density: float
    """Events per second per pixel, at the spot."""
    spot: NDArray[np.float64]
    """The spot's 2×2 covariance, before rounding to pixels."""
    diffusion: float
    relaxation: float
    """1/τ, or 0 for none."""
    centre: tuple[float, float]

    def width(self, dims: int) -> float:
        """The spot's σ along its wider axis, as whole pixels show it."""
        return math.sqrt(self.spot.diagonal()[:dims].max() + PIXEL_VARIANCE)

    def contrast(self) -> float:
        """The spot's peak over the background."""
        peak = self.signal_rate / (2 * math.pi * self._variance())
        return peak / max(self.background_density, 1e-300)

    def photon_variance(self) -> float:
        return photon_variance(self._variance(), self.contrast())

    def looseness(self) -> float:
        """For a free wander, roughly the error's variance over the spot's."""
        error = self.diffusion * math.sqrt(self.photon_variance() / self.signal_rate)
        return error / self._variance()

    def liveliest(self) -> float:
        """With more diffusion the bank chases the background, and sees a spot wherever it goes."""
        loosest = _LOOSEST * (1 + self.contrast() / _CLEAR_CONTRAST)
        return loosest / replace(self, diffusion=1.0).looseness()

    def _variance(self) -> float:
        """That of a round spot of the same area."""
        (xx, xy), (_, yy) = self.spot.tolist()
        return math.sqrt((xx + PIXEL_VARIANCE) * (yy + PIXEL_VARIANCE) - xy * xy)
