"""`Tracker.feed`, with checks, lock and learning on.

Each is timed on its best stretch of 32,768 events, which are in the CPU's cache as a socket's or a
file's would be. Errors are of rows on a grid, beside those of an update for each event.
"""

import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from photonlock.core import Tracker
from tests.oracles.scenes import BRIGHT, Scene

from .measuring import Row, at_most, cached, fastest, floor_on

_STRETCH = 2**15
# A hand-vectorised bank in C, which is not part of the repository.
_YARDSTICK = Path(os.environ.get("YARDSTICK", Path(__file__).parents[2] / "shared/yardstick.c"))


def cost(settings: dict[str, Any], events: Any) -> tuple[float, str]:
    tracker, floor, ours = Tracker(settings, None), math.inf, math.inf
    for start in range(0, len(events) - _STRETCH + 1, _STRETCH):
        stretch = cached(events[start : start + _STRETCH])
        ours = min(ours, *fastest(partial(tracker.feed, stretch), repeats=1))
        floor = min(floor, *fastest(floor_on(stretch), repeats=1))
    return ours / floor, f"{ours / _STRETCH * 1e9:.1f} ns; floor {floor / _STRETCH * 1e9:.1f}"


def all_in_the_gate(seconds: float = 3000) -> Any:
    run = BRIGHT.run(seconds)
    return run.events[run.is_signal]


def row(what: str, limit: float, settings: dict[str, Any], events: Any) -> Row:
    ratio, detail = cost(settings, events)
    return at_most(what, ratio, limit, "floor", detail)


def _default_bank() -> Iterator[Row]:
    """The two take turns, since a busy neighbour slows either more than it does the floor."""
    events, costs, yardsticks = all_in_the_gate(1000), [], []
    with tempfile.TemporaryDirectory() as folder:
        if _YARDSTICK.exists():
            processor = os.environ.get("NUMBA_CPU_NAME", "native")
            options = "-O3", f"-march={processor}", "-ffast-math", "-DBITS=64"
            subprocess.check_call(["cc", *options, _YARDSTICK, "-lm", "-o", f"{folder}/bank"])
        for _ in range(8):
            costs.append(cost(BRIGHT.settings(), events))
            if _YARDSTICK.exists():
                words = subprocess.check_output([f"{folder}/bank"], text=True).split()
                yardsticks.append(float(words[4].strip("x;")))
    ratio, detail = min(costs)
    yield Row("default bank, every event inside the gate", f"{ratio:.2f} × floor ({detail})")
    if yardsticks:
        yield at_most("the same", ratio / min(yardsticks), 1.3, "a bare bank hand-vectorised in C")


def _blocks(what: str, scene: Scene, limits: tuple[float, float], **sections: Any) -> Iterator[Row]:
    run, settings = scene.run(0.5), scene.settings(block="auto") | sections
    yield row(what, limits[0], settings, run.events)
    each, blocks = (
        run.rms(Tracker(scene.settings(block=block) | sections, 1e-5).feed(run.events)[5000:])
        for block in (1, "auto")
    )
    yield Row(
        "their error", f"{blocks / each:.3f} ×", f"≤ {limits[1]} ×", blocks < limits[1] * each
    )


def measure() -> Iterator[Row]:
    yield from _default_bank()
    ratio, detail = cost(BRIGHT.settings(bare=True), all_in_the_gate(1000))
    yield Row("all eight hypotheses at every event, `bare`", f"{ratio:.2f} × floor ({detail})")
    sparse = BRIGHT.but(side=256, background=10_000)
    yield row("ten background events to one", 0.7, sparse.settings(), sparse.run(600).events)
    yield from _blocks("`auto` blocks at 10⁷ photons/s", Scene(2, 1e7, 1e6, 6), (0.35, 1.01))
    cell, layout = Scene(0.33, 1e7, 1e5, 0.5, 0.1, 2, whole_pixels=True), {"layout": "quadrant"}
    yield from _blocks("`auto` on a quadrant cell at 10⁷/s", cell, (2, 1.02), detector=layout)
