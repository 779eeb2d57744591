"""A point source seen through frozen layers of von Kármán turbulence that blow across a pupil.

The spot's true place is the wavefront's least-squares tilt. What is left of the wavefront breaks
its image into speckles about that place.
"""

import math

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.events import SECOND
from ..settings import Simulation

# In diameters of the pupil. A layer repeats itself after its length.
_OUTER_SCALE, _LENGTH, _WIDTH = 40, 128, 16
_FEWEST_SAMPLES, _SAMPLES_PER_R0 = 32, 3
# An image has this many samples to a λ/D.
_PADDING = 3


class Turbulence:
    def __init__(self, simulation: Simulation) -> None:
        strength, self._scale = simulation.turbulence, simulation.diffraction
        self._side = side = max(_FEWEST_SAMPLES, 8 * math.ceil(_SAMPLES_PER_R0 * strength / 8))
        self._speeds = side * np.atleast_1d(simulation.wind) / SECOND
        across = (np.arange(side) + 0.5) / side - 0.5
        self._pupil = np.hypot(across, across[:, None]) < 0.5
        self._ramps = np.array(np.meshgrid(across, across, indexing="ij")) * self._pupil
        # A generator of its own, so that the rest of a scene is the same with and without it.
        rng, share = np.random.default_rng([simulation.seed, 2]), len(self._speeds) ** -0.6
        self._layers = [self._layer(rng, share * strength) for _ in self._speeds]
        self._tilts = [self._tilts_along(layer) for layer in self._layers]

    def tilts(self, times: Ints) -> Floats:
        """In pixels, shaped (n, 2)."""
        total, places = np.zeros((len(times), 2)), np.arange(length := _LENGTH * self._side)
        for number, (tilts, speed) in enumerate(zip(self._tilts, self._speeds, strict=True)):
            for axis in range(2):
                along = np.interp(times * speed, places, tilts[axis], period=length)
                total[:, (axis + number) % 2] += along
        return self._scale * total

    def offsets(self, rng: np.random.Generator, times: Ints) -> Floats:
        """Where photons at these times, which are in order, fall about the true place."""
        size, fastest = _PADDING * self._side, self._speeds.max()
        steps, firsts = np.unique(np.rint(times * fastest), return_index=True)
        shares, cells = rng.random(len(times)), np.zeros(len(times), int)
        for step, first, end in zip(steps, firsts, [*firsts[1:], len(times)], strict=False):
            light = np.cumsum(self._image(step / fastest, size), dtype=float)
            cells[first:end] = light.searchsorted(shares[first:end] * light[-1])
        samples = (np.transpose(np.divmod(cells, size)) + size // 2) % size - size // 2
        return (samples + rng.random(samples.shape) - 0.5) * (self._scale / _PADDING)

    def _image(self, t: float, size: int) -> Floats:
        """Every other layer blows along y."""
        phase = np.zeros((self._side, self._side))
        for number, (layer, tilts) in enumerate(zip(self._layers, self._tilts, strict=True)):
            place = round(t * self._speeds[number]) % tilts.shape[1]
            flat = (
                layer[place : place + self._side] - math.tau * (self._ramps.T @ tilts[:, place]).T
            )
            phase += flat.T if number % 2 else flat
        field = (self._pupil * np.exp(1j * phase)).astype(np.complex64)
        return np.abs(np.fft.fft2(field, (size, size))) ** 2

    def _layer(self, rng: np.random.Generator, strength: float) -> Floats:
        """Its phase in radians, along the wind and across, with its start repeated at its end."""
        side = self._side
        along, across = (np.fft.fftfreq(n * side, 1 / side) for n in (_LENGTH, _WIDTH))
        squared = along[:, None] ** 2 + across**2 + _OUTER_SCALE**-2
        power = 0.023 * strength ** (5 / 3) * squared ** (-11 / 6) / (_LENGTH * _WIDTH)
        waves = rng.standard_normal((*power.shape, 2), np.float32).view(np.complex64)[..., 0]
        strip = np.fft.fft(waves * np.sqrt(power).astype(np.float32), axis=1)[:, :side]
        phase = np.fft.fft(strip, axis=0).real.astype(float)
        return np.concatenate([phase, phase[:side]])

    def _tilts_along(self, layer: Floats) -> Floats:
        """In λ/D, by axis and then by how far the layer has blown."""
        views = np.lib.stride_tricks.sliding_window_view(layer[:-1], self._side, axis=0)
        sums = np.einsum("nji,aij->an", views, self._ramps)
        return sums / (math.tau * np.sum(self._ramps[0] ** 2))
