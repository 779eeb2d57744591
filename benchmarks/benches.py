"""Benches of 32×32 cameras at 100 frames/s. Each figure is the median of five seeds.

The stepper's rival is a centroid and integrator with a dead band, with the best of twelve tunings.
"""

from collections.abc import Iterator

import numpy as np

from tests.oracles import benches
from tests.oracles.benches import hold, rms, shaken, staged_bench, two_mirrors

from .measuring import Row, at_most

_SEEDS, _SETTLED = range(5), 400


def measure() -> Iterator[Row]:
    coupled, apart = (
        np.median([rms(hold(*two_mirrors(matrix), shaken(s), s)[1][_SETTLED:]) for s in _SEEDS])
        for matrix in (benches.COUPLED, np.eye(2))
    )
    yield at_most("two coupled mirrors", coupled / apart, 1.1, "uncoupled", f"{coupled:.3f} px")
    (drifting, used), (still, _) = (
        np.median([_staged(s, drift) for s in _SEEDS], axis=0) for drift in (60, 0)
    )
    yield at_most("a drift of ten ranges", drifting / still, 1.25, "no drift", f"{drifting:.3f} px")
    yield at_most("the fast mirror's largest command", used, 0.99, "its limit")
    for backlash in 0, 10, 40:
        yield from _stepper(backlash)


def _staged(seed: int, drift: float) -> tuple[float, float]:
    settings, actuators, beam = staged_bench(seed, drift)
    offsets = hold(settings, actuators, beam, seed)[1]
    limit = settings["mirrors"]["fast"]["limit"]
    return rms(offsets[_SETTLED:]), np.abs(actuators["fast"].sent[_SETTLED:]).max() / limit


def _stepper(backlash: int) -> Iterator[Row]:
    error, steps = np.median([benches.by_photonlock(backlash, s)[:2] for s in _SEEDS], axis=0)
    its_error, its_steps = min(
        np.median(
            [benches.by_an_integrator(backlash, s, gain, band) for s in _SEEDS], axis=0
        ).tolist()
        for gain in (0.5, 0.7, 1.0)
        for band in (0.03, 0.05, 0.1, 0.15)
    )
    what = f"a stepper with {backlash} steps of backlash"
    yield at_most(what, error / its_error, 1, "the rival's error", f"{error:.3f} px")
    yield at_most("its steps", steps / its_steps, 1, "the rival's")
