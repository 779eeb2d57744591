"""Frames, told only the detector's size.

Errors are over the second half of 20 s, as the median of five seeds. The timed frames are 512×512
16-bit counts, with a spot of σ = 2 px on a floor of a tenth of a photon, or a hundred times both.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import center_of_mass

from photonlock.core import Tracker
from tests.oracles.frames import Camera, binned
from tests.oracles.scenes import REFERENCE, Scene

from .measuring import Row, at_most, fastest, peak_megabytes

_SEEDS, _FRAMES = range(5), 200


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

    def __init__(self, light: float) -> None:
        frames = Camera(1000 * light, 0.1 * light, side=512).run(_FRAMES // 2)[1]
        self.frames = np.concatenate([frames, frames[::-1]]).astype(np.uint16)
        self.tracker, self._count = _tracker(512, None), 0
        for _ in range(10):
            self.feed()

    def feed(self) -> None:
        self.tracker.feed_frames((self._count + np.arange(_FRAMES)) * 0.001, self.frames)
        self._count += _FRAMES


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
    dim, bright = _Locked(1), _Locked(100)
    centroid, ours, brighter = fastest(
        lambda: [center_of_mass(frame) for frame in dim.frames], dim.feed, bright.feed
    )
    detail = f"{ours / _FRAMES * 1e6:.0f} µs"
    yield at_most("a locked frame", ours / centroid, 0.25, "`center_of_mass`", detail)
    yield at_most("a hundred times the light", brighter / ours, 1.5, "that")
    with tempfile.TemporaryDirectory() as folder:
        _, few, many = (_memory(count, folder) for count in (100, 4000, 40_000))
    yield at_most("memory for 40,000 frames", many / few, 1.05, "4,000's", f"{many:.0f} MB")
