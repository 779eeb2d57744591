"""The background that stands still on the detector, beyond its flat floor."""

import math

import numpy as np

from ..arrays import Singles
from ..compiler.jit import inlined
from ..events import Event, Events
from .mask import pixels_of

_ITERATIONS = 8


class NoiseMap:
    """Events per second and pixel. Like the mask, it has a spare row and column."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.stripes = np.zeros((2, max(size) + 1), np.float32)
        """For each noisy column, and then for each noisy row."""
        self.dark = np.zeros((0, 0), np.float32)
        self.dark_stripes = [np.zeros(side) for side in size]
        """The dark map's events per second in each whole column, and in each row."""
        self._size = size

    def use_dark(self, dark: Singles) -> None:
        """It is indexed by y, then x."""
        self.dark = np.pad(dark, (0, 1), "edge")
        self.dark_stripes = [dark.sum(axis, np.float64) for axis in range(2)]

    @property
    def rate(self) -> float:
        """Over the whole detector."""
        return float(self.dark_stripes[0].sum() + self.stripes.sum(axis=1) @ self._size[::-1])

    def floor_under(self, densities: Singles, seconds: float) -> float:
        """The likeliest flat density, for events over this time at which the map has these."""
        volume = math.prod(self._size) * seconds
        floor = (len(densities) + 1) / volume
        for _ in range(_ITERATIONS):
            floor = (float(np.sum(floor / (floor + densities))) + 1) / volume
        return floor

    def at(self, events: Events) -> Singles:
        x, y = pixels_of(events)
        return self.stripes[0, x] + self.stripes[1, y] + (self.dark[y, x] if len(self.dark) else 0)


@inlined
def noise_at(arrays: tuple[Singles, Singles], event: Event) -> float:
    stripes, dark = arrays
    x, y = np.uint64(np.float64(event.x) + 0.5), np.uint64(np.float64(event.y) + 0.5)
    return stripes[0, x] + stripes[1, y] + (dark[y, x] if len(dark) else np.float32(0))
