"""Frames, told only the detector's size.

Errors are over the second half of 20 s, as the median of five seeds. The timed frames are a CMOS
camera's, fed one at a time with a row for each, over 20 turns after a first that finds the spot.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import center_of_mass

from photonlock.core import Tracker
from tests.oracles.cameras import FILMS, LASER, Film
from tests.oracles.frames import Camera, binned
from tests.oracles.scenes import REFERENCE, Scene

from .measuring import Row, at_most, fastest, peak_megabytes

_SEEDS, _TURNS = range(5), 20


def _tracker(side: int = 64, every: float | None = 0.0) -> Tracker:
    return Tracker({"detector": {"width": side, "height": side}}, every)


def _binned_over_events(scene: Scene, seed: int) -> float:
    run, tracker = scene.but(whole_pixels=True).run(20, seed), _tracker(every=0.002)
    rows = np.concatenate([tracker.feed_frames(*part) for part in binned(run.events, 0.001)])
    return run.rms(rows[-5000:]) / run.rms(_tracker(every=0.002).feed(run.events)[-5000:])


def _one_bit_over_told(seed: int) -> float:
    camera = Camera(17.7, 0.002)
    t, frames, run = camera.run(20_000, seed)
    rows = _tracker().feed_frames(t, frames := frames > 0)
    told = camera.told_track(frames, is_one_bit=True) - run.truth(rows["t"])
    return run.rms(rows[10_000:]) / np.sqrt(np.mean(told[10_000:] ** 2))


class _Locked:
    """Plays the same frames to and fro, so that the spot never jumps."""

    def __init__(self, film: Film, count: int) -> None:
        frames, self._count = film.run(count // 2)[1], 0
        self.frames, self.tracker = np.concatenate([frames, frames[::-1]]), _tracker(film.size[0])

    def feed(self) -> None:
        for frame in self.frames:
            self.tracker.feed_frames(self._count * 0.005, frame)
            self._count += 1


def _cost(what: str, film: Film, count: int, limit: float) -> Row:
    """The whole run counts, so the learning does too."""
    ours, seconds = _Locked(film, count), np.zeros(2)
    for turn in range(_TURNS + 1):
        times = fastest(ours.feed, lambda: list(map(center_of_mass, ours.frames)), repeats=1)
        seconds += np.multiply(times, turn > 0)
    detail = f"{seconds[0] / _TURNS / count * 1e6:.0f} µs"
    return at_most(what, seconds[0] / seconds[1], limit, "`center_of_mass`", detail)


def _memory(count: int, folder: str) -> float:
    path, frames = Path(folder, "a.tif"), Camera(300, 0.1, 0.1, side=128).run(100)[1].astype("u2")
    with tifffile.TiffWriter(path) as file:
        for number in range(count):
            file.write(frames[number % 100], metadata=None)
    words = ["track", str(path), "-o", f"{path}.csv", "--set", "input.frame_time=0.001"]
    return peak_megabytes(
        f"import sys, contextlib; sys.argv[1:] = {words}\n"
        "from photonlock.service.cli import main\n"
        "with contextlib.suppress(SystemExit): main()"
    )


def measure() -> Iterator[Row]:
    for name, scene in REFERENCE.items():
        ratio = np.median([_binned_over_events(scene, seed) for seed in _SEEDS])
        yield at_most(f"error in frames of 1 ms, {name}", float(ratio), 1.05, "the events'")
    ratio = float(np.median([_one_bit_over_told(seed) for seed in _SEEDS]))
    yield at_most("one-bit pixels, the brightest firing half the time", ratio, 1.05, "told")
    large = replace(LASER, size=(1024, 1024))
    yield _cost("a locked 64×64 frame", LASER, 1000, 1)
    yield _cost("the same, with a flat top that fills it", FILMS["flat top"], 1000, 1)
    yield _cost("a locked 1024×1024 frame", large, 40, 1)
    yield _cost("the same, with σ = 100 px", replace(large, sigma=100, photons=2e8), 40, 1)
    yield _cost("a 64×64 frame with no spot", replace(LASER, photons=1e-9), 200, 10)
    yield _cost("a 1024×1024 frame with no spot", replace(large, photons=1e-9), 40, 10)
    with tempfile.TemporaryDirectory() as folder:
        _, few, many = (_memory(count, folder) for count in (100, 4000, 40_000))
    yield at_most("memory for 40,000 frames", many / few, 1.05, "4,000's", f"{many:.0f} MB")
