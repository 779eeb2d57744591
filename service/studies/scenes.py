"""A wandering spot on an even background, recorded with its truth and each event's label."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.compiler.jit import compiled, inlined
from ...core.events import SECOND, Events, make_events

Floats = NDArray[np.float64]


class Belief(NamedTuple):
    """What a filter is told about the spot at time 0."""

    place: tuple[float, ...]
    variance: float


class Track(NamedTuple):
    """A filter's estimates and the variances that it claims, both shaped (times, dims)."""

    places: Floats
    variances: Floats


@dataclass(frozen=True)
class Recording:
    events: Events
    is_signal: NDArray[np.bool_]
    truth: Floats
    """The spot's place at the times asked for, shaped (times, dims)."""

    def squared_error(self, places: Floats) -> float:
        """The mean over times and axes."""
        return float(np.mean((places - self.truth) ** 2))


@dataclass(frozen=True)
class WanderScene:
    """Positions are continuous, and the spot relaxes to the middle of the detector."""

    sigma: float
    signal_rate: float
    background_rate: float
    diffusion: float
    tau: float = 1.0
    size: tuple[int, int] = (64, 64)
    lines: tuple[tuple[float, float, float], ...] = ()
    """Vibrations on top, as hertz, RMS and damping ratio. `settings` leaves them out."""

    @property
    def dims(self) -> int:
        return 1 if self.size[1] == 1 else 2

    @property
    def centre(self) -> Floats:
        return (np.array(self.size[: self.dims]) - 1) / 2

    @property
    def background_density(self) -> float:
        return self.background_rate / math.prod(self.size)

    def settings(self) -> dict[str, dict[str, Any]]:
        """The true values, laid out like a settings file."""
        return {
            "detector": {"width": self.size[0], "height": self.size[1], "whole_pixels": False},
            "spot": {"sigma": self.sigma, "rate": self.signal_rate},
            "background": {"rate": self.background_rate},
            "motion": {"diffusion": self.diffusion, "tau": self.tau, "centre": self.centre},
        }

    def record(self, start: Floats, times: Floats, rng: np.random.Generator) -> Recording:
        """From `start` at time 0 until the last of the rising `times`, in seconds."""
        # Separate streams keep the signal the same when only the background is varied.
        light, dark = rng.spawn(2)
        size = np.array(self.size[: self.dims])
        signal_times = _arrivals(self.signal_rate, times[-1], light)
        path_times = np.sort(np.concatenate([signal_times, times]))
        draws = light.standard_normal((len(path_times), self.dims))
        path = self.centre + _wander(
            start - self.centre, path_times, draws, float(self.diffusion), float(self.tau)
        )
        for hertz, rms, damping in self.lines:
            # Its amplitude's two parts wander.
            tau, turns = (
                1 / (2 * math.pi * hertz * damping),
                2 * np.pi * hertz * path_times[:, None],
            )
            for wave in (np.cos(turns), np.sin(turns)):
                first, draws = light.normal(0, rms, self.dims), light.standard_normal(draws.shape)
                path += wave * _wander(first, path_times, draws, rms * math.sqrt(2 / tau), tau)
        signal = light.normal(path[np.searchsorted(path_times, signal_times)], self.sigma)
        dark_times = _arrivals(self.background_rate, times[-1], dark)
        background = dark.random((len(dark_times), self.dims)) * size - 0.5

        t, places = np.concatenate([signal_times, dark_times]), np.concatenate([signal, background])
        stored = places.astype(np.float32)
        seen = np.flatnonzero(np.all((stored > -0.5) & (stored < size - 0.5), axis=1))
        order = seen[np.argsort(t[seen], kind="stable")]
        return Recording(
            make_events(t[order], *places[order].T),
            order < len(signal_times),
            path[np.searchsorted(path_times, times)],
        )

    def unpack(self, events: Events) -> tuple[Floats, Floats]:
        """Times in seconds, and places from the centre shaped (events, dims)."""
        places = np.column_stack([events[axis] for axis in "xy"[: self.dims]])
        return events["t"] / SECOND, places - self.centre


REFERENCE_SCENES = {
    "bright": WanderScene(sigma=2, signal_rate=1000, background_rate=1000, diffusion=6),
    "faint": WanderScene(sigma=2, signal_rate=100, background_rate=10_000, diffusion=3),
    "fast": WanderScene(sigma=1, signal_rate=200, background_rate=2000, diffusion=8),
}
VIBRATING_SCENES = {
    "hum": WanderScene(2, 2000, 4000, 1, tau=2, lines=((50, 1, 0.001),)),
    "pumps": WanderScene(
        2, 5000, 4000, 1, tau=2, lines=((18, 0.8, 0.005), (47, 0.8, 0.002), (123, 0.5, 0.002))
    ),
}


@inlined
def wander_over(gap: float, diffusion: float, tau: float) -> tuple[float, float]:
    """The factor by which an offset from the centre decays, and the variance that it gains."""
    return math.exp(-gap / tau), -(diffusion**2) * tau / 2 * math.expm1(-2 * gap / tau)


@compiled
def predicted(offset: Floats, variance: float, gap: float, diffusion: float, tau: float) -> Any:
    """A Gaussian's offset from the centre and its variance, `gap` seconds later."""
    decay, gained = wander_over(gap, diffusion, tau)
    return decay * offset, decay**2 * variance + gained


def _arrivals(rate: float, seconds: float, rng: np.random.Generator) -> Floats:
    return np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds)))


@compiled
def _wander(start: Floats, times: Floats, draws: Floats, diffusion: float, tau: float) -> Floats:
    path, offset, before = np.empty_like(draws), start.copy(), 0.0
    for index in range(len(times)):
        decay, gained = wander_over(times[index] - before, diffusion, tau)
        for axis in range(len(offset)):
            offset[axis] = decay * offset[axis] + math.sqrt(gained) * draws[index, axis]
            path[index, axis] = offset[axis]
        before = times[index]
    return path
