"""Thirty seeded runs of 4 s, with a mirror 2.5 to 6 times stronger than `control.matrix`.

The spot gives 2,000 photons/s, wanders, and starts 7 px off target. A run ends well if the spot is
on target to within 1 px RMS, or if the loop has opened and the spot is on the detector.
"""

from collections.abc import Iterator

import numpy as np

from tests.oracles.bench import run_in_batches
from tests.oracles.plant import Plant
from tests.oracles.scenes import Scene

from .measuring import Row

_SCENE = Scene(2, 2000, 2000, 3, tau=5, whole_pixels=True)
_RUNS, _SECONDS = 30, 4


def measure() -> Iterator[Row]:
    for milliseconds in (1, 33):
        held, opened = 0, []
        for seed, gain in enumerate(np.linspace(2.5, 6, _RUNS)):
            plant = Plant(_SCENE, _SECONDS, seed, gain * np.eye(2), offset=_off_target)
            size = {"detector": {"width": 64, "height": 64}}
            outcome = run_in_batches(plant, size, milliseconds, uneven=milliseconds > 1)
            is_in_view = np.abs(plant.truth[len(outcome.sent) - 1] - 31.5).max() < 32
            if outcome.opened_at is None:
                held += plant.residual(_SECONDS - 1) < 1
            elif is_in_view and outcome.controller.fault_reason == "too_strong":
                opened.append(outcome.opened_at)
        when = f"after a median {np.median(opened):.1f} s, at most {max(opened):.1f} s"
        yield Row(
            f"batches of {milliseconds} ms",
            f"{held} on target; {len(opened)} opened as too strong, {when}",
            f"{_RUNS} end well",
            held + len(opened) == _RUNS,
        )


def _off_target(t: np.ndarray) -> np.ndarray:
    return np.outer(np.ones(len(t)), [6.5, -3.5])
