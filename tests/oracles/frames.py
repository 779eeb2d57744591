"""Frames, binned from events or drawn pixel by pixel, and the filter that is told everything."""

import numpy as np
from scipy.special import ndtr

from .scenes import Run, _wander


def binned(events, frame_time, side=64):
    """Mid-exposures and frames, a thousand at a time."""
    numbers = (events["t"] // round(frame_time * 1e9)).astype(int)
    pixels = np.rint(events["y"]).astype(int) * side + np.rint(events["x"]).astype(int)
    for first in range(0, numbers[-1] + 1, 1000):
        count, part = (
            min(1000, numbers[-1] + 1 - first),
            slice(*np.searchsorted(numbers, [first, first + 1000])),
        )
        counts = np.bincount(
            (numbers[part] - first) * side**2 + pixels[part], minlength=count * side**2
        )
        yield (
            (first + np.arange(count) + 0.5) * frame_time,
            counts.astype(np.uint16).reshape(-1, side, side),
        )


class Camera:
    """A wandering Gaussian spot. `signal` is in photons a frame, and `floor` per pixel too."""

    PARTS = 16

    def __init__(self, signal, floor, diffusion=3.0, sigma=2.0, side=64, frame_time=0.001):
        self.signal, self.floor, self.diffusion, self.sigma = signal, floor, diffusion, sigma
        self.side, self.frame_time = side, frame_time

    def profile(self, places):
        edges = np.arange(self.side + 1) - 0.5
        return np.diff(ndtr((edges - np.asarray(places)[..., None]) / self.sigma))

    def expected(self, places):
        """For a spot that is at each of `places` for an equal part of the exposure."""
        across, down = self.profile(places[:, 0]), self.profile(places[:, 1])
        return self.floor + self.signal / len(places) * down.T @ across

    def run(self, count, seed=0, offset=None):
        """The mid-exposures, the frames, and the truth."""
        rng, middle = np.random.default_rng(seed), np.full(2, (self.side - 1) / 2)
        t = np.arange(2 * self.PARTS * count) * (self.frame_time / 2 / self.PARTS)
        path = _wander(t, self.diffusion, 2.0, middle, middle, rng.standard_normal((len(t), 2)))
        path += offset(t) if offset else 0
        exposures = path[1::2].reshape(count, self.PARTS, 2)
        frames = np.array(
            [rng.poisson(self.expected(each)).astype(np.uint32) for each in exposures]
        )
        return t[self.PARTS :: 2 * self.PARTS], frames, Run(None, None, t, path)

    def told_track(self, frames, is_one_bit=False):
        """An iterated Kalman filter on the exact likelihood."""
        mean, cov, track = np.full(2, (self.side - 1) / 2), np.eye(2) * 0.1, []
        wander, step = self.diffusion**2 * self.frame_time, 1e-4
        for frame in frames:
            cov, place = cov + wander * np.eye(2), mean
            for _ in range(3):
                due = self.expected(place[None])
                slopes = (
                    np.array([self.expected(place[None] + step * e) - due for e in np.eye(2)])
                    / step
                )
                chance = -np.expm1(-due) if is_one_bit else due
                weights = (1 - chance * is_one_bit) / chance
                noise = np.linalg.inv(np.einsum("ayx,byx->ab", slopes * weights, slopes))
                seen = place + noise @ np.sum(slopes * (frame / chance - 1), axis=(1, 2))
                gain = cov @ np.linalg.inv(cov + noise + wander / 12 * np.eye(2))
                place = mean + gain @ (seen - mean)
            mean, cov = place, cov - gain @ cov
            track.append(mean)
        return np.array(track)
