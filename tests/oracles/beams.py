"""Beams that vibrate or sweep, and the references for them. None uses the product's code."""

from dataclasses import dataclass, replace

import numba
import numpy as np

from .scenes import Scene

PLAIN = Scene(2, 2000, 4000, 1, tau=2, whole_pixels=True)
EVERY = 0.002


@numba.njit(cache=True)
def _shake(t, hertz, rms, damping, drift, noise):
    shift, before = np.empty(len(t)), 0.0
    amplitude = rms * noise[-1]
    for i in range(len(t)):
        decay = np.exp(-damping * 2 * np.pi * hertz * (t[i] - before))
        amplitude = decay * amplitude + rms * np.sqrt(1 - decay**2) * noise[i]
        turns, before = hertz * t[i] * (1 + drift * t[i] / 2), t[i]
        shift[i] = (amplitude * np.exp(2j * np.pi * turns)).real
    return shift


@dataclass(frozen=True)
class Beam:
    """`lines` are (hertz, RMS, damping ratio). They drift by a share a second, and shake `axes`."""

    scene: Scene
    lines: tuple = ()
    drift: float = 0.0
    during: tuple = (0, np.inf)
    axes: tuple = (1, 1)

    def but(self, **changes):
        return replace(self, **changes)

    def run(self, seconds, seed=0, **options):
        def offset(t):
            rng, shift = np.random.default_rng([seed, 1]), np.zeros((len(t), 2))
            for line in self.lines:
                for axis in range(2):
                    noise = rng.standard_normal((len(t) + 1, 2)) @ [1, 1j]
                    shift[:, axis] += _shake(t, *map(float, line), self.drift, noise)
            return shift * np.outer((t >= self.during[0]) & (t < self.during[1]), self.axes)

        return self.scene.run(seconds, seed, offset=offset, **options)

    def told_error(self, run, t_ns):
        return np.sqrt(np.mean((self.told_track(run.events, t_ns) - run.truth(t_ns)) ** 2))

    def told_track(self, events, t_ns, lead=0.0):
        """One Kalman filter over every mode, which weighs each event by its signal odds.

        From the events before each of `t_ns`, it predicts `lead` seconds beyond.
        """
        modes = [(-1 / self.scene.tau, self.scene.diffusion**2)]
        for hertz, rms, damping in self.lines:
            turn = 2 * np.pi * hertz
            modes.append((complex(-damping * turn, turn), 2 * damping * turn * rms**2))
        poles, noises = np.array(modes).T
        return _track(self.scene, events, t_ns, poles, noises.real, False, lead)


HUM = Beam(PLAIN, ((50, 1, 0.001),))
PUMPS = Beam(PLAIN.but(signal=5000), ((18, 0.8, 0.005), (47, 0.8, 0.002), (123, 0.5, 0.002)))
SWEEP = PLAIN.but(signal=300, diffusion=0.05)
KECK = PLAIN.but(signal=50_000, diffusion=0)


def sweep(t):
    return 20 * np.sin(2 * np.pi * t[:, None] / [7, 9.9])


def keck_path(recordings):
    path = np.loadtxt(recordings / "keck-tip-tilt.txt")
    path = path - path.mean(axis=0)
    path *= 2 / np.sqrt(np.mean(path**2))
    return lambda t: np.column_stack([np.interp(t, np.arange(len(path)) / 1e3, a) for a in path.T])


def random_beam(rng):
    def drawn(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    count = rng.integers(1, 4)
    lines = [(drawn(10, 300), rng.uniform(0.4, 1.4), drawn(0.001, 0.005)) for _ in range(count)]
    return Beam(PLAIN.but(signal=drawn(3000, 30_000)), tuple(lines))


def best_velocity_error(scene, run, t_ns):
    """Of the filters whose velocity diffuses."""
    poles = np.zeros(1, complex)
    tried = np.geomspace(5, 80, 13) ** 2
    tracks = (_track(scene, run.events, t_ns, poles, np.array([noise]), True) for noise in tried)
    return min(np.sqrt(np.mean((track - run.truth(t_ns)) ** 2)) for track in tracks)


def best_linear_error(scene, run, t_ns, taps=100):
    """Of any filter of the last centroids of 1 ms, whose taps are fitted to the truth."""
    events, truth = run.events, run.truth(t_ns)
    places, frames = np.column_stack([events["x"], events["y"]]), events["t"] // 10**6
    near = np.hypot(*(places - run.truth(events["t"])).T) < 3.5 * scene.sigma
    counts, squares = np.bincount(frames[near]), []
    for axis in range(2):
        centroids = np.bincount(frames[near], places[near, axis]) / np.maximum(counts, 1)
        past = centroids[t_ns[:, None] // 10**6 - 1 - np.arange(taps)] - scene.centre[axis]
        wanted = truth[:, axis] - scene.centre[axis]
        squares.append(np.linalg.lstsq(past, wanted)[1][0] / (len(past) - taps))
    return np.sqrt(np.mean(squares))


def _track(scene, events, t_ns, poles, noises, is_velocity, lead=0.0):
    variance = scene.sigma**2 + scene.whole_pixels / 12
    places = np.column_stack([events["x"], events["y"]]) - scene.centre
    odds = scene.signal * scene.side**2 / (2 * np.pi * scene.background)
    model = poles, noises, is_velocity, variance, odds
    return scene.centre + _joint_filter(events["t"] * 1e-9, places, t_ns * 1e-9, lead, *model)


@numba.njit(cache=True)
def _joint_filter(t, places, grid, lead, poles, noises, is_velocity, variance, peak):
    """Each mode is a pair of states. The two axes share one covariance."""
    size, out = 2 * len(poles), np.zeros((len(grid), 2))
    mean, cov, then, row = np.zeros((2, size)), np.eye(size), 0.0, 0
    step, noise = np.zeros((size, size)), np.zeros((size, size))
    seen = (np.arange(size) % 2 == 0) * 1.0
    cov[1, 1] += 400.0 * is_velocity
    for i in range(len(t)):
        while True:
            is_row = row < len(grid) and grid[row] < t[i]
            gap = (grid[row] + lead if is_row else t[i]) - then
            for k in range(0, size, 2):
                turn = np.exp(poles[k // 2] * gap)
                step[k, k] = step[k + 1, k + 1] = turn.real
                step[k, k + 1], step[k + 1, k] = -turn.imag, turn.imag
                noise[k, k] = noise[k + 1, k + 1] = noises[k // 2] * gap
            if is_velocity:
                step[0, 1], noise[0, 0] = gap, noises[0] * gap**3 / 3
                noise[0, 1] = noise[1, 0] = noises[0] * gap**2 / 2
            ahead = mean @ step.T
            if not is_row:
                break
            out[row], row = ahead @ seen, row + 1
        error = places[i] - ahead @ seen
        if error @ error > 60 * variance:
            continue
        cov, then = step @ cov @ step.T + noise, t[i]
        cross = cov @ seen
        total = cross @ seen + variance
        odds = peak / total * np.exp(-0.5 * (error @ error) / total)
        chance = odds / (1 + odds)
        mean = ahead + np.outer(error, cross) * (chance / total)
        doubt = chance * (1 - chance) * (error @ error) / 2 / total
        cov -= np.outer(cross, cross) * ((chance - doubt) / total)
    return out
