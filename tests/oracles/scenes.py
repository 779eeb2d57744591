"""Scenes with known truth, made without any of the product's code but the event record."""

from dataclasses import dataclass, replace

import numba
import numpy as np

from photonlock.core import make_events


@numba.njit(cache=True)
def _wander(t, diffusion, tau, start, centre, noise):
    path = np.empty((len(t), 2))
    position, before = start.copy(), 0.0
    for i in range(len(t)):
        gap, before = t[i] - before, t[i]
        decay, variance = 1.0, diffusion**2 * gap
        if tau < np.inf:
            decay = np.exp(-gap / tau)
            variance = diffusion**2 * tau / 2 * (1 - decay**2)
        for axis in range(2):
            position[axis] = centre[axis] + decay * (position[axis] - centre[axis])
            position[axis] += np.sqrt(variance) * noise[i, axis]
        path[i] = position
    return path


@dataclass(frozen=True)
class Run:
    events: np.ndarray
    is_signal: np.ndarray
    t: np.ndarray
    path: np.ndarray

    def truth(self, t_ns):
        return np.column_stack([np.interp(t_ns * 1e-9, self.t, axis) for axis in self.path.T])

    def errors(self, rows):
        return np.column_stack([rows["x"], rows["y"]]) - self.truth(rows["t"])

    def rms(self, rows):
        return np.sqrt(np.mean(self.errors(rows) ** 2))


@dataclass(frozen=True)
class Scene:
    sigma: float
    signal: float
    background: float
    diffusion: float
    tau: float = 1.0
    side: int = 64
    whole_pixels: bool = False
    place: tuple | None = None

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def centre(self):
        return np.array(self.place or [(self.side - 1) / 2] * 2, float)

    def settings(self, **tracker):
        motion = {"diffusion": self.diffusion}
        if np.isfinite(self.tau):
            motion |= {"tau": self.tau, "centre": self.centre.tolist()}
        return {
            "detector": {"width": self.side, "height": self.side},
            "spot": {"sigma": self.sigma, "rate": self.signal},
            "background": {"rate": self.background},
            "motion": motion,
            "tracker": {"start": self.centre.tolist(), "start_sigma": 0.5, **tracker},
        }

    def run(self, seconds, seed=0, offset=None, brightness=None, width=None):
        """`offset`, `brightness` (0 to 1) and `width` are optional functions of time."""
        rng = np.random.default_rng(seed)
        count = rng.poisson((self.signal + self.background) * seconds)
        t = np.sort(rng.uniform(0, seconds, count)).round(9)
        is_signal = rng.random(count) * (self.signal + self.background) < self.signal
        noise = rng.standard_normal((count, 2))
        path = _wander(t, float(self.diffusion), float(self.tau), self.centre, self.centre, noise)
        if offset:
            path += offset(t)
        sigma = width(t)[:, None] if width else self.sigma
        spot = path + sigma * rng.standard_normal((count, 2))
        place = np.where(is_signal[:, None], spot, rng.uniform(-0.5, self.side - 0.5, (count, 2)))
        seen = np.all((place > -0.5) & (place < self.side - 0.5), axis=1)
        if brightness:
            seen &= ~is_signal | (rng.random(count) < brightness(t))
        if self.whole_pixels:
            place = np.rint(place)
        return Run(make_events(t[seen], *place[seen].T), is_signal[seen], t, path)


BRIGHT = Scene(2, 1000, 1000, 6)
FAINT = Scene(2, 100, 10_000, 3)
FAST = Scene(1, 200, 2000, 8)
REFERENCE = {"bright": BRIGHT, "faint": FAINT, "fast": FAST}


def merged(*parts):
    events = np.concatenate(parts)
    return events[np.argsort(events["t"], kind="stable")]


def drawn_from(brightness, count, seed, seconds=10):
    rng = np.random.default_rng(seed)
    pixels = rng.choice(brightness.size, count, p=(brightness / brightness.sum()).ravel())
    t = np.sort(rng.uniform(0, seconds, count))
    return make_events(t, *np.divmod(pixels, brightness.shape[1]))


def hot_pixel(pixel, rate, seconds, since=0.0, seed=99):
    rng = np.random.default_rng(seed)
    count = rng.poisson(rate * (seconds - since))
    return make_events(np.sort(rng.uniform(since, seconds, count)), *pixel)
