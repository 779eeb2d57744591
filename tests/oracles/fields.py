"""Fields of sources that move as one, and a joint Kalman filter that is told all of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from scipy.signal import lfilter

from photonlock.core import State, Tracker, make_events

STEP = 1e-3


@dataclass(frozen=True)
class Field:
    count: int = 30
    rate: float = 100.0
    falloff: float = 0.5
    background: float = 5000.0
    diffusion: float = 2.0
    tau: float = 5.0
    turning: float = 0.0
    sigma: float = 1.5
    size: int = 256
    seconds: float = 120.0
    drift: tuple[float, float] = (0.0, 0.0)
    unruly: float = 0.0
    """The share of the sources that wander by themselves or blink, in turns."""
    hot_pixels: int = 0

    def record(self, seed):
        return Recording(self, seed)

    def settings(self, **sections):
        detector = {"width": self.size, "height": self.size}
        return {
            "detector": detector,
            **sections,
            "spot": {"field": True} | sections.get("spot", {}),
        }


STARS = Field()
FIELDS = {
    "stars": STARS,
    "turning": replace(STARS, turning=0.01),
    "crowd": Field(150, 12.0, 0.2, 3000.0, 1.5),
}
UNRULY = replace(STARS, unruly=0.2, hot_pixels=10)


def _wander(rng, steps, diffusion, tau=math.inf):
    kicks = rng.normal(0, diffusion * STEP**0.5, steps)
    return lfilter([1], [1, -math.exp(-STEP / tau)], kicks)


class Recording:
    """`places` are from the detector's middle. `owner` is each event's source, or −1."""

    def __init__(self, field, seed):
        self.field, self.rng = field, (rng := np.random.default_rng(seed))
        self.middle, steps = (field.size - 1) / 2, round(field.seconds / STEP) + 1
        self.times = np.arange(steps) * STEP
        self.shift = np.array([_wander(rng, steps, field.diffusion, field.tau) for _ in "xy"])
        self.shift += np.outer(field.drift, self.times)
        self.angle = _wander(rng, steps, field.turning)
        travel = np.multiply(field.drift, field.seconds)
        low, high = -self.middle - travel.clip(0), self.middle - travel.clip(None, 0)
        self.places = rng.uniform(low, high, (field.count, 2))
        self.places[0] = rng.uniform(-0.7, 0.7, 2) * self.middle
        self.rates = field.rate / np.arange(1, field.count + 1) ** field.falloff
        unruly = 1 + rng.permutation(field.count - 1)[: round(field.unruly * field.count)]
        self.is_ruly = ~np.isin(np.arange(field.count), unruly)
        parts = [self._source(k, k in unruly[::2], k in unruly[1::2]) for k in range(field.count)]
        dark = rng.uniform(0, field.seconds, rng.poisson(field.background * field.seconds))
        parts.append([dark, *rng.uniform(-0.5, field.size - 0.5, (2, len(dark))), dark * 0 - 1])
        self.hot = rng.integers(0, field.size, (field.hot_pixels, 2))
        for x, y in self.hot:
            t = rng.uniform(0, field.seconds, rng.poisson(field.rate * field.seconds))
            parts.append([t, t * 0 + x, t * 0 + y, t * 0 - 2])
        self.t = self.x = self.y = self.owner = np.zeros(0)
        self.add(*np.concatenate(parts, axis=1))

    def _source(self, k, is_loose, blinks):
        rng, field = self.rng, self.field
        t = rng.uniform(0, field.seconds, rng.poisson(self.rates[k] * field.seconds))
        if blinks:
            t = t[np.searchsorted(rng.exponential(3.0, 1000).cumsum(), t) % 2 == 0]
        place = self.place_of(self.places[k], t) + rng.normal(0, field.sigma, (2, len(t)))
        if is_loose:
            own = [_wander(rng, len(self.times), field.diffusion / 2) for _ in "xy"]
            place += np.array(own)[:, np.rint(t / STEP).astype(int)]
        return [t, *place, np.full(len(t), k)]

    def add(self, t, x, y, owner):
        old = self.t, self.x, self.y, self.owner
        columns = np.concatenate([old, [t, np.rint(x), np.rint(y), owner]], axis=1)
        columns = columns[:, (np.abs(columns[1:3] - self.middle) <= self.middle).all(axis=0)]
        self.t, self.x, self.y, self.owner = columns[:, columns[0].argsort(kind="stable")]

    def keep(self, is_kept):
        self.t, self.x, self.y, self.owner = (
            a[is_kept] for a in (self.t, self.x, self.y, self.owner)
        )

    def place_of(self, place, t):
        at = np.rint(np.asarray(t) / STEP).astype(int)
        cos, sin = np.cos(self.angle[at]), np.sin(self.angle[at])
        turned = np.array([cos * place[0] - sin * place[1], sin * place[0] + cos * place[1]])
        return self.middle + turned + self.shift[:, at]

    @cached_property
    def events(self):
        return make_events(self.t, self.x, self.y)

    def frames(self, rate, gain=1, offset=0, read_noise=0.0):
        """The middle of each exposure, and its frame."""
        size, count = self.field.size, round(self.field.seconds * rate)
        ends, pixels = np.searchsorted(self.t, np.arange(count + 1) / rate), self.y * size + self.x
        for number in range(count):
            counts = np.bincount(pixels[ends[number] : ends[number + 1]].astype(int), None, size**2)
            noise = read_noise and read_noise * self.rng.standard_normal(size**2, np.float32)
            frame = np.rint(counts * gain + offset + noise).astype(np.uint16)
            yield (number + 0.5) / rate, frame.reshape(size, size)

    def track(self, frame_rate=None, camera=(), **sections):
        """The tracker and its rows, which are 20 ms apart or one to a frame."""
        tracker = Tracker(self.field.settings(**sections), every=0 if frame_rate else 0.02)
        if frame_rate:
            rows = [tracker.feed_frames(*each) for each in self.frames(frame_rate, *camera)]
        else:
            rows = [tracker.feed(self.events)]
        return tracker, np.concatenate([*rows, tracker.finish()])

    def followed(self, rows):
        """The source that the first of these rows is nearest to."""
        places = self.place_of(self.places.T, [rows["t"][0] * 1e-9])
        return int(np.hypot(*(places.T - [rows["x"][0], rows["y"][0]]).T).argmin())

    def told(self, t, k, frame_rate=None):
        """The filter's place of source k at the times `t`, and its angle."""
        field, seen = self.field, self.owner > -2
        times = (np.floor(self.t * frame_rate) + 0.5) / frame_rate if frame_rate else self.t
        events = np.array([times, self.x - self.middle, self.y - self.middle])[:, seen]
        odds = (self.rates * field.size**2 / field.background)[self.is_ruly]
        motion = field.diffusion, field.tau, field.turning, field.sigma**2 + 1 / 12
        x, y, angle = _filter(events, self.places[self.is_ruly], odds, motion, t + 1e-9).T
        cos, sin, (across, down) = np.cos(angle), np.sin(angle), self.places[k]
        return self.middle + np.array(
            [x + cos * across - sin * down, y + sin * across + cos * down]
        ), angle

    def score(self, rows, frame_rate=None, after=0.25):
        """Errors less their mean offsets, over the rows after that share of the recording."""
        rows = rows[rows["t"] > after * self.field.seconds * 1e9]
        locked, rows = np.mean(rows["state"] == State.LOCKED), rows[np.isfinite(rows["x"])]
        t, k = rows["t"] * 1e-9, self.followed(rows)
        truth, angle = self.place_of(self.places[k], t), self.angle[np.rint(t / STEP).astype(int)]
        error = (np.array([rows["x"], rows["y"]]) - truth).var(axis=1).mean() ** 0.5
        told = (self.told(t, k, frame_rate)[0] - truth).var(axis=1).mean() ** 0.5
        bar = np.mean(rows["var_x"] + rows["var_y"]) ** 0.5 / 2**0.5
        angle_bar = np.mean(rows["var_angle"]) ** 0.5 / (np.std(rows["angle"] - angle) or 1)
        return {
            "error": error,
            "ratio": error / told,
            "bar": bar / error,
            "angle_bar": angle_bar,
            "locked": locked,
        }


@numba.njit(cache=True)
def _filter(events, places, odds, motion, times):
    """The shift and the angle as one state, closed by its exact moments after each event."""
    diffusion, tau, turning, spot = motion
    mean, cov, before, row = np.zeros(3), np.diag(np.array([0.01, 0.01, 0.0])), 0.0, 0
    out, slope, bend = np.zeros((len(times), 3)), np.zeros(3), np.zeros((3, 3))
    for t, x, y in events.T:
        while row < len(times) and times[row] < t:
            out[row], row = mean, row + 1
        gap, before = t - before, t
        for axis in range(2):
            mean[axis] *= 1 - gap / tau
            cov[axis, axis] += gap * (diffusion**2 - 2 * cov[axis, axis] / tau)
        cov[2, 2] += gap * turning**2
        cos, sin, total = math.cos(mean[2]), math.sin(mean[2]), 1.0
        slope[:], bend[:] = 0.0, 0.0
        for k in range(len(places)):
            a, b = cos * places[k, 0] - sin * places[k, 1], sin * places[k, 0] + cos * places[k, 1]
            ex, ey = x - mean[0] - a, y - mean[1] - b
            if ex * ex + ey * ey < 30 * spot:
                seen = np.array([[1.0, 0.0, -b], [0.0, 1.0, a]])
                inverse = np.linalg.inv(seen @ cov @ seen.T + spot * np.eye(2))
                error = np.array([ex, ey])
                density = math.exp(-0.5 * error @ inverse @ error) * np.linalg.det(inverse) ** 0.5
                weight, pull = odds[k] * density / (2 * math.pi), seen.T @ inverse @ error
                slope += weight * pull
                bend += weight * (np.outer(pull, pull) - seen.T @ inverse @ seen)
                total += weight
        if total > 1:
            step = slope / total
            mean, cov = mean + cov @ step, cov + cov @ (bend / total - np.outer(step, step)) @ cov
    out[row:] = mean
    return out
