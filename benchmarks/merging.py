"""What it costs in error to keep a tight estimate as one hypothesis.

Each scene is tracked twice with its true settings: by default, and by the whole bank, which any
other `fold_above` asks for. A scene whose optimum is never tight gives the same rows both times.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from photonlock.core import State, Tracker
from tests.oracles.scenes import REFERENCE, Scene

from .measuring import Row
from .unaided import scenes_by_group

_PHOTONS, _MOST_EVENTS = 20_000, 2e6


def measure() -> Iterator[Row]:
    groups = {"reference": list(REFERENCE.values()), "unaided": scenes_by_group()["all scenes"]}
    for name, scenes in groups.items():
        jobs = (delayed(_ratio)(scene, seed) for seed, scene in enumerate(scenes))
        ratios: Any = Parallel(n_jobs=2)(jobs)
        measured = f"median {np.median(ratios):.4f} ×, most {max(ratios):.4f} ×"
        yield Row(f"{len(scenes)} {name} scenes", measured, "< 1.005 ×", max(ratios) < 1.005)


def _ratio(scene: Scene, seed: int) -> float:
    seconds = min(_PHOTONS / scene.signal, _MOST_EVENTS / scene.background)
    run, every = scene.run(seconds, seed), 2 / scene.signal
    default, whole = (
        Tracker(scene.settings(fold_above=above), every).feed(run.events)
        for above in (0.001, math.nextafter(0.001, 1))
    )
    is_placed = (default["state"] != State.SEARCHING) & (whole["state"] != State.SEARCHING)
    return run.rms(default[is_placed]) / run.rms(whole[is_placed])
