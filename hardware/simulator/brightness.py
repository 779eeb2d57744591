"""When the simulated events come: steadily, or in pulses, twinkling, and in steps of level."""

import math

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..settings import SourceSettings

_DEFAULT_DUTY = 0.01
_STEPS_PER_TWINKLE = 10


class Brightness:
    def __init__(self, settings: SourceSettings, signal: float, background: float) -> None:
        simulation, spot = settings.simulation, settings.spot
        self._rates, self._twinkle = np.array([signal, background]), simulation.twinkle
        self._hertz = simulation.pulse_rate or spot.pulse_rate or 0.0
        width = simulation.pulse_width or spot.pulse_width
        self._duty = width * self._hertz if width else _DEFAULT_DUTY
        if not 0 < self._duty <= 1:
            raise PhotonlockError("simulation.pulse_width needs a pulse_rate, with room for it")
        self._levels = np.array([(-math.inf, 1.0, 1.0), *sorted(simulation.levels)])
        # A generator of its own, so that steady light has the same events with and without it.
        self._rng = np.random.default_rng([simulation.seed, 3])
        self._glints, self._first_glint = self._rng.standard_normal(1), 0
        self.most_rate = float((self._levels[:, 1:] @ self._rates).max())
        """Of events, and of whatever else has to be drawn."""
        if self._twinkle:
            self.most_rate += _STEPS_PER_TWINKLE / self._twinkle[1]

    def draw(self, rng: np.random.Generator, begin: int, end: int) -> tuple[Ints, Flags]:
        """Rising times, and which are the spot's. They are drawn at the peak rate, and thinned."""
        glints = self._glints_over(begin, end)
        peaks = self._levels[:, 1:].max(axis=0) * (glints.max(), 1.0)
        first, last = self._light_by(begin), self._light_by(end)
        signal, background = self._rates * peaks * ((last - first) / (end - begin), 1.0)
        rate = signal + background
        times = np.sort(rng.integers(begin, end, rng.poisson(rate * (end - begin) / SECOND)))
        is_signal = rng.random(len(times)) * rate < signal
        if self._hertz:
            light = first + (last - first) * self._rng.random(is_signal.sum())
            times[is_signal] = self._time_of(light).clip(begin, end - 1)
        level = self._levels[self._levels[:, 0].searchsorted(times / SECOND, "right") - 1]
        glint = glints[self._glint_at(times) - self._first_glint]
        chance = np.where(is_signal, level[:, 1] * glint / peaks[0], level[:, 2] / peaks[1])
        kept = np.flatnonzero(self._rng.random(len(times)) < chance)
        kept = kept[times[kept].argsort(kind="stable")]
        return times[kept], is_signal[kept]

    def _light_by(self, t: int) -> float:
        """The nanoseconds in which a steady spot would give as much."""
        if not self._hertz:
            return t
        pulses, phase = divmod(t * self._hertz / SECOND, 1)
        return (pulses + min(phase / self._duty, 1)) * SECOND / self._hertz

    def _time_of(self, light: Floats) -> Ints:
        pulses, share = np.divmod(light * self._hertz / SECOND, 1)
        return ((pulses + share * self._duty) * SECOND / self._hertz).astype(np.int64)

    def _glint_at(self, times: Ints) -> Ints:
        pace = _STEPS_PER_TWINKLE / self._twinkle[1] / SECOND if self._twinkle else 0.0
        return (times * pace).astype(np.int64)

    def _glints_over(self, begin: int, end: int) -> Floats:
        """The log-normal brightness of each short step, over its mean."""
        self._first_glint, last = self._glint_at(np.array([begin, end])).tolist()
        kept = math.exp(-1 / _STEPS_PER_TWINKLE)
        noise = self._rng.standard_normal(last - self._first_glint) * math.sqrt(1 - kept**2)
        self._glints = _autoregressed(self._glints[-1], kept, noise)
        variance = math.log1p(self._twinkle[0]) if self._twinkle else 0.0
        return np.exp(math.sqrt(variance) * self._glints - variance / 2)


def _autoregressed(first: float, kept: float, noise: Floats) -> Floats:
    """As a banded solve, since importing scipy.signal would add most of a second to each start."""
    from scipy.linalg import solve_banded

    bands = np.repeat([[1.0], [-kept]], len(noise) + 1, axis=1)
    return solve_banded((1, 0), bands, np.r_[first, noise]) if len(noise) else np.array([first])
