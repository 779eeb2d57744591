"""Speckled beams, slopes and a lopsided spot, given only the detector's size.

Errors are RMS per axis over the second half, as the median of five seeds.

- Two layers of turbulence blow across the pupil at 10 and 19 diameters a second, for 4 s. The array
  is 40×40, with 1.7 px to a λ/D and 20,000 background events/s. The truth is the wavefront's tilt.
  The *centroid* runs in a round window, with the best of 56 tunings.
- The loop has 1,000 commands/s and 2 ms of delay. The integrator has the best of 55 tunings.
- The slope rises twentyfold across 48 px. The level floor is as bright as the slope at the spot.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from tests.oracles import uneven
from tests.oracles.turbulence import Turbulent, against_the_centroid, simulated

from .measuring import Row, at_most

_RATES = 20_000, 400_000


def measure() -> Iterator[Row]:
    for strength, rate in itertools.product((2, 5, 10), _RATES):
        error, ratio, bar, locked = _median(_open_loop, strength, rate)
        detail = f"{error:.3f} px; the bar is {bar:.2f} of that; locked {locked:.1%}"
        limit = 1.0 if strength == 2 else 1.2
        yield at_most(f"D/r₀ = {strength}, {rate:,}/s", ratio, limit, "the centroid's", detail)
    for beam in itertools.starmap(Turbulent, itertools.product((5, 10), _RATES)):
        residual, ratio, opened = _median(beam.against_the_integrator, 4)
        what = f"D/r₀ = {beam.strength}, {beam.rate:,}/s, closed loop"
        yield at_most(what, ratio, 1.1, "the integrator's", f"{residual:.3f} px; opened {opened:g}")
    for name, track in (("events", uneven.track_events), ("frames", uneven.track_frames)):
        error, ratio, bar = _median(uneven.on_the_slope, track)
        detail = f"{error:.3f} px; the bar is {bar:.2f} of that"
        yield at_most(f"a steep slope, as {name}", ratio, 1.1, "a level floor's", detail)
    step, bars = _median(_largest_step)
    measured = f"{step:.3f} px, which is {bars:.1f} bars"
    yield Row("a still, lopsided spot's largest step", measured, "0.15 px", step < 0.15)


def _median(function: Callable[..., Any], *case: Any) -> Any:
    return np.median(Parallel(n_jobs=2)(delayed(function)(*case, seed) for seed in range(5)), 0)


def _open_loop(strength: float, rate: float, seed: int) -> Any:
    return against_the_centroid(simulated(strength, rate, 4, seed))


def _largest_step(seed: int) -> tuple[float, float]:
    rows = uneven.track_frames(uneven.lopsided(seed)[0])[1]
    at = np.nanargmax(steps := np.abs(np.diff(rows["x"])))
    return steps[at], steps[at] / np.sqrt(rows["var_x"][at : at + 2].sum())
