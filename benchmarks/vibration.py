"""Beams that vibrate or sweep, given only the detector's size.

Unless a row says otherwise: 64×64 whole pixels, σ = 2 px, 2,000 signal and 4,000 background
events/s, and a wander of 1 px/√s with τ = 2 s. Errors are RMS per axis over the second half of
60 s, as the median of five seeds. The *told* filter is one Kalman filter over every mode, with the
true values. The *centroid* is a running mean within a window, with the best of 216 gains and radii.

- *hum* has a line of 1 px at 50 Hz, with a damping ratio of 0.001.
- *pumps* has 5,000 photons/s, and lines of 0.8, 0.8 and 0.5 px at 18, 47 and 123 Hz.
- *sweep* has 300 photons/s, and sines of 20 px with periods of 7 and 9.9 s.
- *Keck* is 20 s of that telescope's image motion, scaled to 2 px, at 50,000 photons/s. The path is
  from Aditya Sengupta's tip-tilt-control, and is read from `PHOTONLOCK_TEST_DATA`.
- The random beams have 3,000 to 30,000 photons/s, and one to three lines of 10 to 300 Hz, 0.2 to
  0.7 σ and damping 0.001 to 0.005.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from photonlock.core import Tracker
from photonlock.service.studies.centroid import running_centroid, running_tunings
from tests.conftest import RECORDINGS
from tests.oracles import beams
from tests.oracles.beams import EVERY, HUM, KECK, PUMPS, SWEEP
from tests.oracles.scenes import REFERENCE, Run

from .kernel import cost
from .measuring import Row, at_most

_SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
_SEEDS, _RANDOM_BEAMS = range(5), 40

_Reference = Callable[[Run, Any], float]


def measure() -> Iterator[Row]:
    for name, beam in (("hum", HUM), ("pumps", PUMPS)):
        yield from _named(name, partial(beam.run, 60), beam.told_error, "the told filter's", 1.08)
    sweep = partial(SWEEP.run, 60, offset=beams.sweep)
    tuned = partial(beams.best_velocity_error, SWEEP)
    yield from _named("sweep", sweep, tuned, "the best `velocity` filter's", 1.08)
    if RECORDINGS.is_dir():
        keck = partial(KECK.run, 20, offset=beams.keck_path(RECORDINGS))
        linear = partial(beams.best_linear_error, KECK)
        yield from _named("Keck", keck, linear, "the best linear filter's", 1.04)
    steady = np.array([_error(HUM.run(60, seed)) for seed in _SEEDS])
    changing = {
        "drifts by 2% a minute": {"drift": 0.02 / 60},
        "starts at 20 s": {"during": (20, 60)},
    }
    for what, change in changing.items():
        errors = [_error(HUM.but(**change).run(60, seed)) for seed in _SEEDS]
        yield at_most(f"a hum that {what}", np.median(errors / steady), 1.2, "the steady one's")
    ratios = np.array(Parallel(n_jobs=2)(map(delayed(_random_ratio), range(_RANDOM_BEAMS))))
    near, spread = np.sum(ratios <= 1.15), f"median {np.median(ratios):.2f}, most {max(ratios):.2f}"
    what = "random beams within 1.15 × the told filter's error"
    yield Row(what, f"{near} of {len(ratios)} ({spread})", "36", near >= 36)
    found = sum(map(_seconds_with_a_line, REFERENCE))
    yield Row("seconds with a line, in an hour of each reference scene", str(found), "0", not found)
    none, three = (cost(_SIZE_ONLY, each.run(300).events) for each in (PUMPS.scene, PUMPS))
    yield at_most("an event of pumps", three[0] / none[0], 1.5, "one with no lines", three[1])


def _named(
    name: str, make: Callable[[int], Run], reference: _Reference, of: str, limit: float
) -> Iterator[Row]:
    outcomes = []
    for run in map(make, _SEEDS):
        rows = _second_half(run)
        error, claimed = run.rms(rows), np.mean([rows["var_x"], rows["var_y"]])
        rivals = reference(run, rows["t"]), _centroid_error(run, rows["t"])
        outcomes.append([error, error / rivals[0], error**2 / claimed, rivals[1] / error])
    error, ratio, honesty, centroid = np.median(outcomes, axis=0)
    yield at_most(f"{name}: error", ratio, limit, of, f"{error:.3f} px")
    is_honest = 0.8 <= honesty <= 1.25
    yield Row("squared error over claimed variance", f"{honesty:.2f}", "0.8 to 1.25", is_honest)
    yield Row("the centroid's error", f"{centroid:.2f} × ours")


def _second_half(run: Run) -> Any:
    rows = Tracker(_SIZE_ONLY, EVERY).feed(run.events)
    return rows[len(rows) // 2 :]


def _error(run: Run) -> float:
    return run.rms(_second_half(run))


def _centroid_error(run: Run, times: Any) -> float:
    events, truth = run.events, run.truth(times)
    given = (
        run.path[0],
        events["t"] * 1e-9,
        np.column_stack([events["x"], events["y"]]).astype(float),
    )
    tracks = (running_centroid(*given, times * 1e-9, *tuning) for tuning in running_tunings(2.0))
    return min(np.sqrt(np.mean((track - truth) ** 2)) for track in tracks)


def _random_ratio(seed: int) -> float:
    beam = beams.random_beam(np.random.default_rng(seed))
    rows = _second_half(run := beam.run(60, seed))
    return run.rms(rows) / beam.told_error(run, rows["t"])


def _seconds_with_a_line(name: str) -> int:
    tracker, events = Tracker(_SIZE_ONLY, None), REFERENCE[name].run(3600).events
    found = 0
    for second in np.array_split(events, 3600):
        tracker.feed(second)
        found += bool(tracker.bank.lines)
    return found
