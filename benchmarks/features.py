"""The cost per event of each option, on the bright scene, which is half signal."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray
from photonlock.service.cli import app
from tests.oracles.scenes import BRIGHT
from tests.running import flags

from .kernel import cost
from .measuring import Row, at_most, fastest, floor_on

_SPRING = {
    "model": "linear",
    "diffusion": None,
    "tau": None,
    "F": [[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]],
    "G": [[6, 0], [0, 6], [1, 0], [0, 1]],
    "H": [[1, 0, 0, 0], [0, 1, 0, 0]],
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "depth 1": {"tracker": {"depth": 1}},
    "depth 5": {"tracker": {"depth": 5}},
    "`velocity`": {"motion": {"model": "velocity", "diffusion": 600, "tau": 0.01}},
    "`linear`, four states": {"motion": _SPRING},
}
_AT_MOST_TWICE: dict[str, dict[str, Any]] = {
    "knocks": {"motion": {"knock_rate": 1}},
    "fading": {"spot": {"fading_time": 0.1}},
}


def measure() -> Iterator[Row]:
    events, given = BRIGHT.run(300).events, BRIGHT.settings()

    def cost_with(changes: dict[str, Any]) -> tuple[float, str]:
        return cost({name: given[name] | changes.get(name, {}) for name in given}, events)

    for what, changes in _OPTIONS.items():
        yield Row(what, "{:.1f} × floor ({})".format(*cost_with(changes)))
    for what, changes in _AT_MOST_TWICE.items():
        turns = [(cost_with(changes), cost_with({})) for _ in range(8)]
        (ratio, detail), (default, _) = map(min, zip(*turns, strict=True))
        yield at_most(what, ratio / default, 2, "the default", detail)
    yield _smoothing(events)
    for layout in ("quadrant", "hexagonal"):
        yield _ensemble(layout)


def _smoothing(events: Any) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "run.npy"), events)
        track = ["track", str(file), "-o", f"{file}.csv", "--every", "1", *flags(BRIGHT.settings())]
        jobs = [partial(app, track + more, standalone_mode=False) for more in ([], ["--smooth"])]
        floor, plain, smooth = fastest(floor_on(events), *jobs, repeats=3)
    extra = smooth - plain
    detail = f"{extra / len(events) * 1e9:.0f} ns"
    return at_most("added by `--smooth`", extra / floor, 25, "floor", detail)


def _ensemble(layout: str) -> Row:
    settings = {
        "detector": {"layout": layout},
        "spot": {"sigma": 0.33, "rate": 1000},
        "background": {"rate": 1000},
        "motion": {"diffusion": 0.5, "tau": 0.1},
        "tracker": {"estimator": "ensemble"},
    }
    ratio, detail = cost(settings, SimulatedArray(SourceSettings.parse(settings)).advance(10**11))
    return Row(f"`ensemble`, {layout}", f"{ratio:,.0f} × floor ({detail})")
