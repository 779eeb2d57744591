"""The loop on the beams of `vibration`, told only the detector's size and the mirror.

There are 1,000 commands/s and 2 ms of delay. Residuals are RMS per axis over the second half of
60 s, sampled ten times to a command, as the median of five seeds. The *reference* is the told
filter with a perfect mirror, predicting to the middle of each command's stay. Each row with
several mirrors gives the worst.

- The resonances are at 60, 200 and 400 Hz, with damping ratios of 0.02 and 0.1. The loop is given
  what `calibrate` measured on the same beam.
- The hysteresis follows Rayleigh's law, and is 10% of a swing of ±4 px.
- The integrator takes a windowed centroid each millisecond, with the best of 24 tunings.
- The live run is 20 s of the service, with events in 2 ms batches and a UDP mirror.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from tests.conftest import RECORDINGS
from tests.oracles.beams import HUM, KECK, PUMPS, Beam, keck_path
from tests.oracles.live_bench import cancel_a_hum
from tests.oracles.rig import RealMirror, Rig
from tests.service.test_calibrate import SimulatedRig

from .measuring import Row, at_most

_SEEDS, _BEAMS = range(5), {"hum": HUM, "pumps": PUMPS}
_RESONANCES = list(itertools.product((60, 200, 400), (0.02, 0.1)))

# The true mirror, and the settings that differ from it.
_Case = tuple[RealMirror, dict[str, Any]]


def measure() -> Iterator[Row]:
    errors = []
    for name, beam in _BEAMS.items():
        yield _worst(f"{name}, perfect mirror", beam, 1.12, [(RealMirror(), {})])
        found = _in_parallel(_calibrated, [beam], _RESONANCES, _SEEDS)
        truths = [hertz for hertz, _ in _RESONANCES for _ in _SEEDS]
        errors += [
            abs(each["resonance"][0] / at - 1) for each, at in zip(found, truths, strict=True)
        ]
        cases = list(zip(map(RealMirror, _RESONANCES), found[:: len(_SEEDS)], strict=True))
        yield _worst(f"{name}, through a resonance", beam, 1.25, cases)
        cases = [(RealMirror(each, hysteresis=0.1), {}) for each in (None, *_RESONANCES)]
        yield _worst(f"{name}, with hysteresis too", beam, 1.5, cases)
        cases = [
            (RealMirror((factor * hertz, damping)), {"resonance": (hertz, damping)})
            for (hertz, damping), factor in itertools.product(_RESONANCES, (0.95, 1.05))
        ]
        yield _worst(f"{name}, with the resonance 5% off", beam, 1.5, cases)
    near = int(np.sum(np.array(errors) < 0.02))
    measured = f"{near} of {len(errors)} (at most {max(errors):.2%} off)"
    yield Row("resonances calibrated to 2%", measured, "nine in ten", near >= 0.9 * len(errors))
    if RECORDINGS.is_dir():
        ratio, residual = np.median(_in_parallel(_keck, _SEEDS), axis=0)
        yield at_most("Keck", ratio, 0.95, "the best integrator's", f"{residual:.3f} px")
    held, loose = np.median([cancel_a_hum(20, seed) for seed in _SEEDS], axis=0)
    yield at_most("hum, live", held / loose, 0.5, "the open loop's", f"{held:.2f} px")


def _in_parallel(function: Any, *choices: Any) -> Any:
    return Parallel(n_jobs=2)(itertools.starmap(delayed(function), itertools.product(*choices)))


def _worst(what: str, beam: Beam, limit: float, cases: list[_Case]) -> Row:
    outcomes = np.reshape(_in_parallel(_held, [beam], cases, _SEEDS), (len(cases), -1, 3))
    ratio, residual, _ = max(np.median(outcomes, axis=1).tolist())
    opened = int(outcomes[..., 2].sum())
    row = at_most(
        what, ratio, limit, "the reference's", f"{residual:.3f} px; opened {opened} times"
    )
    return Row(row.what, row.measured, row.target, row.met and not opened)


def _held(beam: Beam, case: _Case, seed: int) -> tuple[float, float, int]:
    rig = Rig(beam, 60, seed, case[0]).close_loop(**case[1])
    return rig.residual() / rig.reference(), rig.residual(), rig.controller.faults


def _calibrated(beam: Beam, resonance: tuple[float, float], seed: int) -> dict[str, Any]:
    rates = {"signal_rate": beam.scene.signal, "background_rate": beam.scene.background}
    motion = {"diffusion": beam.scene.diffusion, "lines": beam.lines, "seed": seed}
    found = SimulatedRig(
        matrix=np.eye(2), mirror_resonance=resonance, **rates, **motion
    ).calibrate()
    figures = (
        found.matrix,
        found.delay,
        (np.nan, np.nan) if found.resonance is None else found.resonance,
    )
    return dict(
        zip(("matrix", "delay", "resonance"), (np.array(f).tolist() for f in figures), strict=True)
    )


def _keck(seed: int) -> tuple[float, float]:
    rig = Rig(KECK, 20, seed, offset=keck_path(RECORDINGS)).close_loop()
    return rig.residual() / rig.best_integrator(), rig.residual()
