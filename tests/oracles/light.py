"""Spots that are no Gaussian, pulses and other light, with the filter that is told everything.

None of it uses the product's code but the event record.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.optimize import minimize
from scipy.special import j1

from photonlock.core import State, Tracker, make_events

from .scenes import Run, Scene, _wander, merged

SIDE, EVERY = 64, 0.002
SIZE_ONLY = {"width": SIDE, "height": SIDE}
PLAIN = Scene(2, 1000, 4000, 3, tau=2)
_STEP, _REACH = 0.125, 40
_AXIS = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
_X, _Y = np.meshgrid(_AXIS, _AXIS, indexing="ij")
_R = np.hypot(_X, _Y)


def gaussian(sigma, x=0.0, y=0.0):
    return np.exp(-0.5 * ((_X - x) ** 2 + (_Y - y) ** 2) / sigma**2) / sigma**2


def _airy(scale=1.1, hole=0.35):
    v = _R * scale + 1e-9
    return (j1(v) / v - hole * j1(hole * v) / v) ** 2 * (_R < 20)


SHAPES = {
    "gaussian": gaussian(2),
    "airy": _airy(),
    "halo": 0.3 * gaussian(1) + 0.7 * gaussian(5),
    "doughnut": _R**2 * np.exp(-(_R**2) / 8),
    "ring": np.exp(-0.5 * ((_R - 6) / 1.2) ** 2),
    "lopsided": 0.4 * gaussian(1) + 0.3 * gaussian(1.8, 2, 0.7) + 0.3 * gaussian(3, 4.5, 1.5),
    "glow": gaussian(1) + 10 * gaussian(10),
}


def likeliest_middle(image, x, y):
    def surprise(values):
        at_x, at_y, tilt, (across, down, peak, floor) = *values[:3], np.exp(values[3:])
        u, v = (x - at_x) / across, (y - at_y - tilt * (x - at_x)) / down
        due = floor + peak * np.exp(-(u * u + v * v) / 2)
        return np.sum(due - image * np.log(due)) / image.sum()

    top = np.unravel_index(image.argmax(), image.shape)
    start = [x[top], y[top], 0, *np.log([2, 2, image.max(), image.min()])]
    return minimize(surprise, start).x[:2]


@dataclass(frozen=True)
class Light:
    """`pulses` are (hertz, duty). `twinkle` is (scintillation index, seconds)."""

    shape: str = "gaussian"
    scene: Scene = PLAIN
    pulses: tuple | None = None
    twinkle: tuple | None = None

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def density(self):
        return SHAPES[self.shape] / (SHAPES[self.shape].sum() * _STEP**2)

    @cached_property
    def centre(self):
        """The middle of the Gaussian on a floor that is likeliest for the light."""
        if self.shape != "lopsided":
            return np.zeros(2)
        image = (
            uniform_filter(self.density, 9) * self.scene.signal + self.scene.background / SIDE**2
        )
        near = np.s_[192:449:4, 192:449:4]
        return likeliest_middle(image[near], _X[near], _Y[near])

    def settings(self):
        nominal = {"pulse_rate": round(self.pulses[0], -3)} if self.pulses else {}
        return {"detector": SIZE_ONLY, "spot": nominal}

    def brightness(self, t, seed):
        """Over its mean."""
        if self.pulses:
            hertz, duty = self.pulses
            return ((t * hertz + 0.37 * seed) % 1 < duty) / duty
        if self.twinkle:
            index, time = self.twinkle
            grid, spread = np.arange(0, t.max() + time, time / 10), np.log1p(index) ** 0.5
            noise = np.random.default_rng([seed, 7]).standard_normal((len(grid), 2))
            level = _wander(grid, (2 / time) ** 0.5, time, np.zeros(2), np.zeros(2), noise)[:, 0]
            return np.minimum(np.exp(spread * np.interp(t, grid, level) - spread**2 / 2), 40)
        return np.ones(len(t))

    def run(self, seconds, seed=0, lit=None):
        """`lit` is an optional function of time."""
        rng, scene = np.random.default_rng([seed, 5]), self.scene
        peak = 1 / self.pulses[1] if self.pulses else 40 if self.twinkle else 1
        t = np.sort(rng.uniform(0, seconds, rng.poisson(scene.signal * peak * seconds))).round(9)
        t = t[rng.random(len(t)) * peak < self.brightness(np.append(t, seconds), seed)[:-1]]
        t = t[lit(t)] if lit else t
        times = np.union1d(t, np.arange(0, seconds + EVERY, EVERY))
        noise = rng.standard_normal((len(times), 2))
        path = _wander(times, float(scene.diffusion), scene.tau, scene.centre, scene.centre, noise)
        cells = np.searchsorted(np.cumsum(self.density) * _STEP**2, rng.random(len(t)))
        offsets = np.c_[_X.ravel()[cells], _Y.ravel()[cells]]
        offsets += rng.uniform(-_STEP / 2, _STEP / 2, offsets.shape)
        spot = on_pixels(t, *(path[np.searchsorted(times, t)] + offsets).T)
        events = merged(spot, flat(scene.background, 0, seconds, [seed, 6]))
        return Run(events, np.zeros(0, bool), times, path + self.centre)

    def told_error(self, run, t_ns, seed=0):
        """That of a particle filter that is told the picture, the timing and the motion."""
        scene, events = self.scene, run.events
        t = events["t"] * 1e-9
        gain = self.brightness(np.append(t, run.t[-1]), seed)[:-1]
        places = np.c_[events["x"], events["y"]] - scene.centre
        table = uniform_filter(self.density, 9) * scene.signal * SIDE**2 / scene.background
        wide = gaussian_filter(table, 8)
        near = np.rint((places + scene.centre + self.centre - run.truth(events["t"])) / _STEP)
        near = (near + _REACH / _STEP).clip(0, len(_AXIS) - 1).astype(int)
        used = gain * wide[near[:, 0], near[:, 1]] > 1e-3
        # The share on the detector, by the spot's distance from the middle along an axis.
        profile = self.density.sum(axis=1) * _STEP**2
        seen = np.array([profile[np.abs(_AXIS + x) < SIDE / 2].sum() for x in _AXIS])
        motion = scene.diffusion, scene.tau, scene.signal
        means = _particles(t[used], places[used], gain[used], t_ns * 1e-9, table, seen, motion)
        return np.sqrt(np.mean((means + scene.centre + self.centre - run.truth(t_ns)) ** 2))


@numba.njit(cache=True)
def _particles(t, places, gain, grid, table, seen, motion, count=300):
    np.random.seed(0)
    diffusion, tau, rate = motion
    cloud, weights = 0.3 * np.random.randn(count, 2), np.full(count, 1 / count)
    out, row, then, last = np.zeros((len(grid), 2)), 0, 0.0, len(table) - 1
    for i in range(len(t)):
        while row < len(grid) and grid[row] < t[i]:
            for axis in range(2):
                out[row, axis] = np.sum(weights * cloud[:, axis]) * np.exp((then - grid[row]) / tau)
            row += 1
        gap, then = t[i] - then, t[i]
        decay, step = np.exp(-gap / tau), diffusion * np.sqrt(gap)
        for k in range(count):
            x = cloud[k, 0] = cloud[k, 0] * decay + step * np.random.randn()
            y = cloud[k, 1] = cloud[k, 1] * decay + step * np.random.randn()
            a = min(max(int((places[i, 0] - x + _REACH) / _STEP + 0.5), 0), last)
            b = min(max(int((places[i, 1] - y + _REACH) / _STEP + 0.5), 0), last)
            visible = seen[int((x + _REACH) / _STEP)] * seen[int((y + _REACH) / _STEP)]
            weights[k] *= (1 + gain[i] * table[a, b]) * (1 + rate * gap * (1 - visible))
        weights /= weights.sum()
        if np.sum(weights**2) > 2 / count:
            steps = (np.arange(count) + np.random.rand()) / count
            cloud = cloud[np.minimum(np.searchsorted(np.cumsum(weights), steps), count - 1)]
            weights[:] = 1 / count
    out[row:] = out[max(row - 1, 0)]
    return out


def on_pixels(t, x, y):
    x, y = np.rint(np.broadcast_arrays(x, y, t)[:2])
    seen = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < SIDE)
    return make_events(t[seen], x[seen], y[seen])


def _times(rng, rate, since, until):
    return np.sort(rng.uniform(since, until, rng.poisson(rate * (until - since))))


def flat(rate, since, until, seed):
    rng = np.random.default_rng(seed)
    t = _times(rng, rate, since, until)
    return on_pixels(t, *rng.uniform(-0.5, SIDE - 0.5, (2, len(t))))


def noisy_line(axis, at, rate, since, until, seed):
    rng = np.random.default_rng([seed, 8])
    t = _times(rng, rate, since, until)
    return on_pixels(t, *(at, rng.integers(0, SIDE, len(t)))[:: 1 - 2 * axis])


def other_spot(place, rate, since, until, seed, sigma=2.0):
    """`place` is a pair, or a function of time."""
    rng = np.random.default_rng([seed, 9])
    t = _times(rng, rate, since, until)
    return on_pixels(
        t, *rng.normal(place(t) if callable(place) else np.c_[list(place)], sigma, (2, len(t)))
    )


def track(events, settings=None, every=EVERY):
    tracker = Tracker(settings or {"detector": SIZE_ONLY}, every)
    return tracker, np.concatenate([tracker.feed(events), tracker.finish()])


def honesty(run, rows, lit=None):
    """The share of rows that are wrongly `locked`, and that of lit rows that are rightly so."""
    is_lit = lit(rows["t"] * 1e-9) if lit else np.ones(len(rows), bool)
    sigmas = np.hypot(*(run.errors(rows) / np.sqrt(np.c_[rows["var_x"], rows["var_y"]])).T)
    is_locked, is_on = rows["state"] == State.LOCKED, is_lit & (sigmas < 5)
    return np.mean(is_locked & ~is_on), np.mean((is_locked & is_on)[is_lit])


def calibration(run, rows):
    """Squared error over claimed variance."""
    return np.mean(run.errors(rows) ** 2) / np.mean([rows["var_x"], rows["var_y"]])


FAINT_BEACON = Scene(2, 60, 60_000, 1.5, tau=2)
SHAPED = {name: Light(name) for name in ("airy", "halo", "doughnut", "ring", "lopsided")}
SHAPED["twinkle"] = Light(twinkle=(1.5, 0.02))
PULSED = {
    "10 kHz, 1% duty": Light(scene=FAINT_BEACON, pulses=(10_000.37, 0.01)),
    "1 MHz, 5% duty": Light(scene=FAINT_BEACON, pulses=(1_000_037.0, 0.05)),
}
GLOW = Light("glow", Scene(1, 3300, 4000, 1, tau=2))
STEADY = Light(scene=Scene(2, 1000, 2000, 1, tau=2))


def intrusions(seconds):
    """By name: the other light as a function of the seed, and when the spot is lit."""
    half, middle = seconds / 2, 31.5

    def blinks(t):
        return (t < half) | (t > half + 1)

    def passing(speed, miss):
        return lambda t: np.array([middle + speed * (t - half), middle + miss + 0 * t])

    cases = {}
    for axis, at, rate, since in [
        (0, 36, 2000, 0),
        (1, 27, 1000, 0),
        (0, 36, 4000, 2),
        (1, 44, 4000, 0),
    ]:
        name = f"a {('column', 'row')[axis]} of {rate}/s at {at}, from {since} s"
        cases[name] = (
            (lambda seed, a=(axis, at, rate, since): noisy_line(*a, seconds, seed)),
            blinks,
        )
    for gap, share, since in [(9, 0.3, 0), (9, 0.6, 0), (9, 0.9, 0), (12, 0.9, 0), (9, 0.9, 2)]:
        name = f"a neighbour of {share} at {gap / 2} σ, from {since} s"
        a = (middle + 0.8 * gap, middle + 0.6 * gap), 1000 * share, since, seconds
        cases[name] = (lambda seed, a=a: other_spot(*a, seed)), blinks
    for times, speed, miss in [
        (1, 15, 2),
        (3, 15, 2),
        (5, 15, 0),
        (5, 15, 6),
        (5, 60, 2),
        (5, 8, 2),
    ]:
        name = f"a passer-by of {times} × at {speed} px/s, {miss} px off"
        a = passing(speed, miss), 1000 * times, 1, seconds
        cases[name] = (lambda seed, a=a: other_spot(*a, seed)), None
    for factor in (10, 50):
        a = 2000 * (factor - 1), half, seconds
        cases[f"dark as the background rises {factor}-fold"] = (
            (lambda seed, a=a: flat(*a, [seed, 10])),
            lambda t: t < half,
        )
    return cases
