"""The numbers that describe the light and its motion, whether given or learnt."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

PIXEL_VARIANCE = 1 / 12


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

    def photon_variance(self) -> float:
        """Roughly how well one photon places the spot, with the background to tell it from."""
        spot = float(self.spot[0, 0]) + PIXEL_VARIANCE
        peak = self.signal_rate / (2 * math.pi * spot)
        return spot * (1 + 3.5 * self.background_density / peak)

    def looseness(self) -> float:
        """For a free wander, roughly the error's variance over the spot's."""
        spot = float(self.spot[0, 0]) + PIXEL_VARIANCE
        return self.diffusion * math.sqrt(self.photon_variance() / self.signal_rate) / spot
