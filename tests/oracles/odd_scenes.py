"""Seeded scenes that no sane bench would make, to be run with numba's bounds checks on.

There is no right answer to any of them, but each must be tracked to its end. To repeat one:

    NUMBA_BOUNDSCHECK=1 python -m tests.oracles.odd_scenes SEED
"""

import logging
import sys
import traceback
import warnings

import numpy as np

from photonlock.core import Controller, State, Tracker, make_events

SIZES = [(48, 48), (48, 48), (33, 17), (200, 150), (2, 2), (3, 5), (9, 8), (64, 2), (2, 64)]
LINES = [(1, 1), (3, 1), (100, 1)]
STEPS = {
    "even": lambda rng, count: np.ones(count),
    "uneven": lambda rng, count: rng.uniform(0.05, 2, count),
    "wild": lambda rng, count: rng.lognormal(-1, 2, count),
    "repeated": lambda rng, count: 3.0 * (rng.random(count) < 1 / 3),
    "bursts": lambda rng, count: np.where(np.arange(count) % 20, 1e-4, 20),
    "disordered": lambda rng, count: np.diff(np.arange(count + 1) + rng.normal(0, 1, count + 1)),
    "jumps": lambda rng, count: rng.choice([1, 1e5, -1e3], count, p=[0.98, 0.01, 0.01]),
}
LIGHTS = "steady", "steady", "blinking", "darkness", "flood", "leaping", "hot pixel"
TURNS = 160
# So many seeds in a row try each timing with events and frames, in an open and a closed loop.
KINDS = 6 * len(STEPS)
FIRST_FIELD = 1000
"""From this seed on, the spot is one of several, and `spot.field` is set."""


class OddScene:
    """Each of its turns is a frame or a batch of events."""

    def __init__(self, seed):
        self._rng = rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        self.has_frames, self.is_closed = seed % 2 == 0, seed // 2 % 3 == 0
        self.timing, self.light = list(STEPS)[seed % len(STEPS)], pick(*LIGHTS)
        self.size = pick(*SIZES, *LINES)
        self.corner = pick(None, None, (0, 0), (1, 1), (0, 1), (1, 0.5))
        self.sigma, self.wander = pick(0.05, 0.7, 2, 2, 6), pick(0, 0.03, 0.3)
        self.photons, self.noise = pick(3, 30, 300, 1000), pick(0, 0.1, 1, 10)
        self.period, self.began = pick(1e-6, 1e-3, 0.02, 0.02, 5), pick(0, -3, 1e5)
        self.is_whole, self.is_masked = pick(True, False), pick(True, False, False)
        self.sources = pick(2, 3, 10) if seed >= FIRST_FIELD else 1
        self._others = rng.uniform(-0.5, 0.5, (self.sources - 1, 2)) * self.size

    def __str__(self):
        return ", ".join(f"{key}={value}" for key, value in vars(self).items() if key[0] != "_")

    def track(self):
        """Returns whether it was ever locked."""
        rng, (width, height) = self._rng, self.size
        detector = {"width": width, "height": height}
        if self.is_masked and width > 1:
            detector["mask"] = [(width - 1, height - 1)]
        control = {"mode": "closed" if self.is_closed else "advise"}
        tracker = Tracker(
            {"detector": detector, "control": control, "spot": {"field": self.sources > 1}},
            (None, 0.0, 30 * self.period)[rng.integers(3)],
        )
        controller, shift, has_locked = Controller(tracker), np.zeros(2), False
        steps = self.period * STEPS[self.timing](rng, TURNS)
        place = (np.array(self.size) - 1.0) * (self.corner or rng.uniform(0.3, 0.7, 2))
        for turn, (t, step) in enumerate(zip(self.began + steps.cumsum(), steps, strict=True)):
            place += rng.normal(0, self.wander, 2)
            if self.light == "leaping" and turn % 40 == 39:
                place = rng.uniform(-2, np.add(self.size, 1))
            x, y = self._light_at(turn, place + shift)
            if self.has_frames:
                pixels = np.rint(y).astype(int) * width + np.rint(x).astype(int)
                frame = np.bincount(pixels, minlength=width * height).reshape(height, width)
                tracker.feed_frames(t, frame)
            else:
                is_spread = self.timing != "repeated"
                times = t - min(step, self.period) * is_spread * np.sort(rng.random(len(x)))[::-1]
                tracker.feed(make_events(times, *(np.rint([x, y]) if self.is_whole else (x, y))))
            if tracker.newest is not None:
                has_locked |= _is_soundly_locked(tracker)
                command = controller.command(tracker.newest)
                shift = np.array(command[:2]) if command and command.apply else shift
        tracker.finish()
        return has_locked

    def _light_at(self, turn, place):
        rng, size = self._rng, np.array(self.size)
        photons = self.photons if self.has_frames else min(self.photons, 50)
        noise, is_odd_spell = min(photons * self.noise, 1000), turn // 30 % 3 == 2
        if is_odd_spell and self.light in ("blinking", "darkness"):
            photons, noise = 0, noise * (self.light == "blinking")
        if self.light == "flood" and turn % 60 >= 58:
            noise = 10_000
        spot = rng.normal(place, self.sigma, (rng.poisson(photons), 2))
        others = [rng.normal(place + at, self.sigma, (photons // 2, 2)) for at in self._others]
        spot = np.concatenate([spot, *others])
        spot[:, 1] *= size[1] > 1
        parts = [spot, rng.uniform(-0.5, size - 0.5, (rng.poisson(noise), 2))]
        if self.light == "hot pixel":
            parts.append(np.tile(size - 1, (rng.poisson(photons), 1)))
        places = np.concatenate(parts)
        places = places[np.all((places > -0.5) & (places < size - 0.5), axis=1)]
        return places[rng.permutation(len(places))].T


def _is_soundly_locked(tracker):
    """Times out of order and NaN are what lead to a wild index, and show long before one does."""
    assert (np.diff(tracker.recent(2**15)["t"]) >= 0).all()
    if (row := tracker.estimate())["state"] != State.LOCKED:
        return False
    assert np.isfinite([row["x"], row["y"]]).all() and 0 < row["var_x"] < np.inf, row
    return True


class _Tracebacks(logging.Handler):
    """A fit that raises is logged, and the tracker goes on."""

    def __init__(self):
        super().__init__()
        self.texts = []

    def emit(self, record):
        if "Traceback" in (text := self.format(record)):
            self.texts.append(text)


def main(seeds):
    """Print each scene as it starts, so that a crash names it. Returns whether any failed."""
    warnings.simplefilter("error")
    logging.getLogger("photonlock").addHandler(faults := _Tracebacks())
    for seed in seeds:
        scene, known = OddScene(seed), len(faults.texts)
        print(f"seed {seed}: {scene}", flush=True)
        try:
            if scene.track():
                print("locked")
        except Exception:
            faults.texts.append(traceback.format_exc())
        for text in faults.texts[known:]:
            print(f"seed {seed}: {scene}\n{text}", file=sys.stderr, flush=True)
    return bool(faults.texts)


if __name__ == "__main__":
    sys.exit(main(map(int, sys.argv[1:])))
