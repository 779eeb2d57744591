"""The spot as the first of many sources, which move and turn as one."""

import numpy as np

from ...core.arrays import Complexes, Floats, Ints, Point
from ...core.events import SECOND
from ..settings import SourceSettings


class SourceField:
    """Places are complex numbers, x + iy, from the middle of the detector."""

    def __init__(self, settings: SourceSettings, start: Point) -> None:
        simulation, detector = settings.simulation, settings.detector
        self._rng = np.random.default_rng([simulation.seed, 31])
        places = (self._rng.random((simulation.sources, 2)) - 0.5) * detector.size
        places[0] = np.subtract(start, detector.middle)
        self._places = places @ [1, 1j]
        self._shares = np.cumsum(np.arange(1.0, simulation.sources + 1) ** -simulation.falloff)
        self.light = float(self._shares[-1])
        """That of all of them, over the spot's."""
        turning = settings.motion.turning if simulation.turning is None else simulation.turning
        self._turning, self._t, self._angle = turning or 0.0, 0, 0.0

    def turn(self, times: Ints) -> Floats:
        """Draw the angle at these rising times. Returns how far that moves the spot."""
        seconds = np.diff(times, prepend=self._t) / SECOND
        angles = self._angle + self._turning * np.cumsum(self._rng.normal(0, np.sqrt(seconds)))
        self._times, self._turns = times, np.exp(1j * angles)
        self._t, self._angle = int(times[-1]), float(angles[-1])
        return _pairs(self._places[0] * (self._turns - 1))

    def offsets(self, times: Ints) -> Floats:
        """From the spot to the source of a photon at each of these times."""
        sources = self._shares.searchsorted(self._rng.random(len(times)) * self.light)
        turns = self._turns[self._times.searchsorted(times)]
        return _pairs((self._places[sources] - self._places[0]) * turns)


def _pairs(places: Complexes) -> Floats:
    return np.column_stack([np.real(places), np.imag(places)])
