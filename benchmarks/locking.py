"""What search, lock and learning cost, and how they hold up over long runs.

The cost per event is over 24 million events, after the first 20,000 photons. A run too short
to meet a routine refit is charged its share of one, priced as all the refits of a young lock.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from photonlock.core import State, Tracker, make_events
from photonlock.core.evidence.window import LONGEST_INTERVAL
from tests.oracles.scenes import REFERENCE, Scene, hot_pixel, merged

from .measuring import Row, at_most, cached, fastest, peak_megabytes

_DETECTOR = {"width": 64, "height": 64}
_SIZE_ONLY = {"detector": _DETECTOR}
_EVENTS, _YOUNG_PHOTONS = 24e6, 20_000
_BARELY_MOVING, _RESTLESS = Scene(2, 1000, 1000, 0.3), Scene(2, 150, 12_000, 6.5, tau=2)
_HOT_PIXELS = {(5, 5): 1000, (40, 9): 50, (20, 20): 5, (33, 60): 1}
_LARGEST_SEARCH = """
from photonlock.core import Tracker
from tests.oracles.scenes import Scene
tracker = Tracker({"detector": {"width": 16384, "height": 16384, "mask": [[0, 0, 0, 16383]]}}, None)
for second in range(30):
    events = Scene(2, 0, 1e5, 0, side=16384).run(1, second).events
    events["t"] += second * 10**9
    tracker.feed(events)
"""


def measure() -> Iterator[Row]:
    yield from _overhead()
    peak = peak_megabytes(_LARGEST_SEARCH)
    yield Row("memory to search 16,384² for 3 M events", f"{peak:.0f} MB", "< 500 MB", peak < 500)
    yield _false_locks(_SIZE_ONLY, "")
    yield _false_locks(_SIZE_ONLY | {"spot": {"pulse_rate": 1e4}}, ", with a `pulse_rate`")
    yield _endurance()


def _overhead() -> Iterator[Row]:
    for name, scene in (REFERENCE | {"barely moving": _BARELY_MOVING}).items():
        ratio, detail, once = _costs(scene)
        yield at_most(f"lock and learning, {name} scene", ratio, 1.3, "the bare bank", detail)
        yield Row("and once, to find and learn that spot", f"{once * 1e3:.0f} ms")
    ratio, detail, _ = _costs(_RESTLESS)
    what = "the same with rescues, on a dim scene that the bare bank loses"
    yield at_most(what, ratio, 4, "the bare bank", detail)
    dead = np.random.default_rng(0).integers(0, 64, (40, 2)).tolist()
    ratio, detail, _ = _costs(REFERENCE["bright"], {"detector": _DETECTOR | {"mask": dead}})
    what = "the bright scene with 1% of the pixels masked, which the bare bank does not allow for"
    yield at_most(what, ratio, 1.4, "the bare bank", detail)


def _costs(scene: Scene, settings: dict[str, Any] = _SIZE_ONLY) -> tuple[float, str, float]:
    """The two take the same stretches in turns, and every stretch counts, refits and all."""
    seconds = _EVENTS / (scene.signal + scene.background)
    events = scene.but(whole_pixels=True).run(seconds).events
    stretches = np.array_split(events, len(events) // 2**15)
    best = np.full((len(stretches), 2), np.inf)
    for _ in range(5):
        trackers = Tracker(scene.settings(bare=True), None), Tracker(settings, None)
        for times, stretch in zip(best, map(cached, stretches), strict=True):
            jobs = [partial(tracker.feed, stretch) for tracker in trackers]
            np.minimum(times, fastest(*jobs, repeats=1), out=times)
    photons = scene.signal * seconds
    young = math.ceil(len(stretches) * _YOUNG_PHOTONS / photons)
    (bare, unaided), once = best[young:].sum(axis=0), np.diff(best[:young]).sum()
    if photons < LONGEST_INTERVAL:
        unaided += once * photons / LONGEST_INTERVAL
    return unaided / bare, f"{unaided / sum(map(len, stretches[young:])) * 1e9:.1f} ns", once


def _false_locks(settings: dict[str, Any], how: str, hours: int = 10, seconds: int = 600) -> Row:
    tracker = Tracker(settings, None)
    for part in range(hours * 3600 // seconds):
        hot = [hot_pixel(at, rate, seconds, seed=[part, *at]) for at, rate in _HOT_PIXELS.items()]
        events = merged(Scene(2, 0, 2000, 0, whole_pixels=True).run(seconds, part).events, *hot)
        events["t"] += part * seconds * 10**9
        tracker.feed(events)
    locks, count = tracker.supervisor.locks, tracker.processed + tracker.dropped["masked"]
    what = f"false locks in {hours} h of background and hot pixels{how}"
    return Row(what, f"{locks} in {count:,} events", "0", locks == 0)


def _endurance(parts: int = 100) -> Row:
    scene = Scene(1, 1000, 0, 0.001, side=512)
    tracker, sound = Tracker(scene.settings(), 1), True
    events = merged(scene.run(1001).events, make_events([500.0], 355.5, 255.5))
    for _ in range(parts):
        rows = tracker.feed(events)
        events["t"] += 1001 * 10**9
        definite = (rows["var_x"] > 0) & (rows["var_x"] * rows["var_y"] > rows["cov_xy"] ** 2)
        sound &= bool(np.all(definite & (rows["state"] == State.LOCKED)))
    what = f"{tracker.processed:,} updates with no background, some events 100 σ away"
    return Row(what, "locked, positive definite" if sound else "broke down", "no breakdown", sound)
