"""Ordinary cameras, and the rival that a careful user would write for them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import ndtr

from photonlock.core import State, Tracker

from .scenes import _wander


@dataclass(frozen=True)
class Film:
    """Light is in photons a frame, and noise in electrons. The exposure is short."""

    size: tuple = (64, 64)
    rate: float = 200.0
    sigma: float = 3.0
    photons: float = 2e5
    glow: float = 2.0
    read_noise: float = 3.0
    gain: float = 0.25
    offset: float = 100.0
    full: int = 4095
    is_flat: bool = False
    fringes: float = 0.0
    slope: float = 0.0
    hot_pixels: int = 0
    flicker: float = 0.0
    jitter: float = 0.0
    is_multiplied: bool = False
    is_subtracted: bool = False

    def spot(self, place):
        if self.is_flat:
            y, x = np.indices(self.size[::-1]) - np.asarray(place)[::-1, None, None]
            light = np.exp(-((np.hypot(x, y) / (2 * self.sigma)) ** 8))
            return light / light.sum()
        across, down = (
            np.diff(ndtr((np.arange(side + 1) - 0.5 - at) / self.sigma))
            for side, at in zip(self.size, place, strict=True)
        )
        return np.outer(down, across)

    def run(self, count=1500, seed=0):
        """The times, the frames and the spot's places."""
        rng, t = np.random.default_rng(seed), (np.arange(count) + 0.5) / self.rate
        middle = np.array(self.size) / 2 + rng.uniform(-2, 1, 2)
        path = _wander(t, 2**0.5, 1.0, middle, middle, rng.standard_normal((count, 2)))
        path = path + self.jitter * rng.standard_normal((count, 2))
        y, x = np.indices(self.size[::-1])
        floor = self.glow + self.slope * x / (self.size[0] - 1)
        floor.flat[rng.choice(floor.size, self.hot_pixels, replace=False)] += (
            self.photons * self.spot(middle).max()
        )
        response = 1 + self.fringes * np.sin(0.9 * x + 0.5 * y)
        spread = np.sqrt(np.log1p(self.flicker**2))
        lights = self.photons * rng.lognormal(-(spread**2) / 2, spread, count)
        frames = np.empty((count, *x.shape), "f4" if self.is_subtracted else "u2")
        for frame, place, light in zip(frames, path, lights, strict=True):
            electrons = rng.poisson(response * (light * self.spot(place) + floor))
            electrons = rng.gamma(electrons, 1.0) if self.is_multiplied else electrons
            values = self.gain * (electrons + rng.normal(0, self.read_noise, x.shape))
            whole = np.rint(values + self.offset).clip(0, self.full)
            frame[:] = values - self.gain * floor if self.is_subtracted else whole
        return t, frames.astype("u1") if self.full == 255 else frames, path

    def ours(self, t, frames, **sections):
        detector = {"width": self.size[0], "height": self.size[1]}
        tracker = Tracker({"detector": detector} | sections)
        return tracker, np.concatenate([tracker.feed_frames(t, frames), tracker.finish()])

    def rival(self, frames, path):
        """The least error of a Gaussian fit and some centroids, with the best running mean."""
        tracks = [self._followed(frames, path[0], self._fitted, 1)]
        floor, peak = np.median(frames[:20]), self.gain * self.photons * self.spot(path[0]).max()
        for share in (0, 0.003, 0.01, 0.03, 0.1, 0.3):
            centroid = partial(_centroid, floor + share * peak)
            tracks.append(self._followed(frames, path[0], centroid, 0))
        return min(
            error(lfilter([gain], [1, gain - 1], track - path[0], axis=0) + path[0], path)
            for track in tracks
            for gain in np.geomspace(0.02, 1, 25)
        )

    def _followed(self, frames, place, measure, leaves_out_saturated):
        """`measure` is given a window about its own running mean."""
        reach, hot, track = int(4 * self.sigma + 3 * self.jitter) + 1, self._hot(frames), []
        for frame in frames:
            left, top = np.maximum(np.rint(place).astype(int) - reach, 0)
            window = np.s_[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
            values = frame[window].astype(float)
            y, x = np.nonzero(~hot[window] & (values < self.full + 1 - leaves_out_saturated))
            track.append(place + measure(values[y, x], x + left - place[0], y + top - place[1]))
            place = (place + 0.3 * (track[-1] - place)).clip(0, np.subtract(self.size, 1))
        return np.array(track)

    def _hot(self, frames):
        mean = frames[:200].mean(axis=0)
        excess = mean - (np.roll(mean, 1, 0) + np.roll(mean, -1, 0)) / 2
        peak = self.gain * self.photons / (2 * np.pi * self.sigma**2)
        return (excess > peak / 2) & (self.hot_pixels > 0)

    def _fitted(self, values, x, y):
        variance = self.sigma**2 * (1.4 if self.is_flat else 1) + 1 / 12

        def slopes(p):
            shape = np.exp(-((x - p[0]) ** 2 + (y - p[1]) ** 2) / (2 * variance))
            pull = p[2] * shape / variance
            return np.column_stack([pull * (x - p[0]), pull * (y - p[1]), shape, x * 0 + 1, x, y])

        start = np.r_[0, 0, np.linalg.lstsq(slopes(np.zeros(6))[:, 2:], values, rcond=None)[0]]
        fit = least_squares(
            lambda p: slopes(p)[:, 2:] @ p[2:] - values, start, slopes, method="lm", max_nfev=12
        )
        reach = 2 * self.sigma + 4 * self.jitter
        return fit.x[:2].clip(-reach, reach)

    def against_the_rival(self, seed=0, count=1500):
        """Our error over the rival's, our bar over our error, and the share that is locked."""
        t, frames, path = self.run(count, seed)
        rows = self.ours(t, frames)[1]
        half, ours = rows[count // 2 :], error(np.column_stack([rows["x"], rows["y"]]), path)
        bar = np.sqrt(np.nanmean([half["var_x"], half["var_y"]]))
        return ours / self.rival(frames, path), bar / ours, np.mean(half["state"] == State.LOCKED)


def _centroid(threshold, values, x, y):
    light = (values - threshold).clip(0) + 1e-12
    return np.array([light @ x, light @ y]) / light.sum()


def error(track, path):
    return float(np.sqrt(np.nanmean((track - path)[len(path) // 2 :] ** 2)))


LASER = Film()
_DIM = replace(LASER, sigma=1.3, photons=60, glow=0.2, read_noise=1.6, gain=2.1)
FILMS = {
    "laser": LASER,
    "clipped": replace(LASER, offset=8, full=255, gain=2.6 * 255 * 2 * np.pi * 9 / 2e5),
    "wide": replace(LASER, size=(320, 240), sigma=30, photons=2e7, rate=33),
    "flat top": replace(LASER, is_flat=True, sigma=6, photons=1e6),
    "fringes": replace(LASER, fringes=0.15),
    "stray light": replace(LASER, photons=2e4, glow=0, slope=400, hot_pixels=12),
    "shots": replace(LASER, photons=5e4, flicker=0.8, rate=120, jitter=1.5),
    "dim": _DIM,
    "EMCCD": replace(
        _DIM, photons=8, glow=0.01, read_noise=0.15, gain=30, offset=500, is_multiplied=True
    ),
    "subtracted": replace(LASER, sigma=2, photons=600, glow=20, read_noise=5, is_subtracted=True),
}


def random_film(seed):
    """From across the ranges of those ten, with a spot that one frame can place to its width."""
    rng = np.random.default_rng(seed)

    def between(least, most):
        return float(np.exp(rng.uniform(np.log(least), np.log(most))))

    sigma, glow, read_noise = between(0.8, 10), between(0.01, 50), between(0.15, 5)
    slope, gain = rng.choice([0, 0, between(10, 400)]), between(0.25, 30)
    faintest = 5 * np.sqrt(4 * np.pi * sigma**2 * (glow + slope / 2 + read_noise**2)) + 8
    photons, side = between(faintest, 3e4 * sigma**2), int(max(48, 9 * sigma))
    peak = gain * (photons / (2 * np.pi * sigma**2) + glow + slope)
    is_clipped = rng.random() < 0.15 and photons > 100 * faintest and not slope
    return Film(
        (side, side),
        between(33, 200),
        sigma,
        photons,
        glow,
        read_noise,
        gain * min(1, 2e4 / peak),
        rng.uniform(100, 500),
        int(500 + min(peak, 2e4) / 2) if is_clipped else 65535,
        is_flat=sigma > 2 and rng.random() < 0.15,
        fringes=rng.choice([0, 0, 0, 0.15 * rng.random()]) * (not slope),
        slope=slope,
        hot_pixels=rng.choice([0, 0, 12]) * (sigma > 1.5),
        flicker=rng.choice([0, 0, 0.8 * rng.random()]) * (photons > 10 * faintest),
        jitter=rng.choice([0, 0, 0, 1.5 * rng.random()]) * (photons > 10 * faintest),
        is_multiplied=rng.random() < 0.15,
        is_subtracted=rng.random() < 0.15 and not is_clipped,
    )
