"""Where the simulated spot's photons fall about its position."""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from ..pictures import read_picture
from ..settings import SourceSettings

_RADII = np.linspace(1e-9, 25, 5001)
_OBSTRUCTION, _AIRY_SCALE = 0.35, 1.32


def _airy(radius: Floats) -> Floats:
    from scipy.special import j1

    v = _AIRY_SCALE * radius
    return ((j1(v) - _OBSTRUCTION * j1(_OBSTRUCTION * v)) / v) ** 2


# The brightness at a radius in units of σ.
_PROFILES: dict[str, Callable[[Floats], Floats]] = {
    "airy": _airy,
    "halo": lambda radius: 0.3 * np.exp(-(radius**2) / 2) + 0.7 / 25 * np.exp(-(radius**2) / 50),
    "doughnut": lambda radius: radius**2 * np.exp(-(radius**2) / 2),
    "ring": lambda radius: np.exp(-((radius - 5) ** 2) / 2),
}


class Shape:
    def __init__(self, settings: SourceSettings, covariance: Floats) -> None:
        self._name = settings.simulation.shape or settings.spot.picture or "gaussian"
        self._stretch = np.linalg.cholesky(covariance).T
        if self._name in _PROFILES:
            self._shares = np.cumsum(_RADII * _PROFILES[self._name](_RADII))
        elif self._name != "gaussian":
            picture = read_picture(self._name, settings.detector.dims)
            self._shares, self._sides = np.cumsum(picture), picture.shape

    def offsets(self, rng: np.random.Generator, count: int) -> Floats:
        """Shaped (count, 2)."""
        if self._name == "gaussian":
            return rng.standard_normal((count, 2)) @ self._stretch
        shares = rng.random(count) * self._shares[-1]
        if self._name in _PROFILES:
            places = np.interp(shares, self._shares, _RADII) * np.exp(
                2j * np.pi * rng.random(count)
            )
            return np.c_[places.real, places.imag] @ self._stretch
        pixels = np.unravel_index(self._shares.searchsorted(shares, "right"), self._sides)
        return (np.transpose(pixels) + rng.random((count, 2)) - np.divide(self._sides, 2))[:, ::-1]
