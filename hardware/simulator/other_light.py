"""What shines on the simulated array besides the spot and the flat background."""

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.events import SECOND
from ..settings import Simulation


class OtherLight:
    def __init__(self, simulation: Simulation) -> None:
        self._spots = np.array([(*spot, 0, 0)[:6] for spot in simulation.others]).reshape(-1, 6)
        self._noisy = np.array(simulation.noisy).reshape(-1, 5)
        self._rng = np.random.default_rng([simulation.seed, 4])
        self.rate = float(self._spots[:, 2].sum() + self._noisy[:, 4].sum())

    def draw(self, begin: int, end: int) -> tuple[Ints, Floats, Flags]:
        """Unsorted times, their places, and which of them the mirror moves."""
        rng, seconds = self._rng, (end - begin) / SECOND
        spots = self._spots.repeat(rng.poisson(self._spots[:, 2] * seconds), axis=0)
        noisy = self._noisy.repeat(rng.poisson(self._noisy[:, 4] * seconds), axis=0)
        times = rng.integers(begin, end, len(spots) + len(noisy))
        middles = spots[:, :2] + spots[:, 4:] * times[: len(spots), None] / SECOND
        places = np.r_[
            rng.normal(middles, spots[:, 3:4]), rng.uniform(noisy[:, :2] - 0.5, noisy[:, 2:4] + 0.5)
        ]
        return times, places, np.arange(len(times)) < len(spots)
