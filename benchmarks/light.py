"""Spots that are no Gaussian, pulses and other light, given only the detector's size.

The detector has 64×64 whole pixels. Errors are RMS per axis over the second half of 60 s, as the
median of five seeds. The *told* filter is a particle filter with the true picture, timing and
motion. *Creep* is how far the mean error moves from the second minute to the tenth.

- The shapes have 1,000 signal and 4,000 background events/s, and a wander of 3 px/√s. *airy* has a
  35% obstruction and a core of σ = 1.2. *halo* has 30% in σ = 1 and the rest in σ = 5. *ring* has a
  radius of 6. *twinkle* is a Gaussian with a scintillation index of 1.5 and a memory of 20 ms.
- *glow* is a source of σ = 1 and 300/s, in a glow ten times as wide and as bright.
- The pulsed beacons give 60 photons/s among 60,000 events/s. The nominal rate is given too.
- The intrusions last 12 s, beside a spot of σ = 2 and 1,000/s. Beside a line or a neighbour, the
  spot goes dark for a second. A row is *wrong* if it says `locked` while the spot is dark or over
  five of its own sigmas away.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from photonlock.core import State
from tests.oracles import light
from tests.oracles.light import GLOW, PULSED, SHAPED, SIZE_ONLY, STEADY, Light, track
from tests.oracles.scenes import merged

from .kernel import cost
from .measuring import Row, at_most

_SEEDS, _INTRUSION_SECONDS = range(5), 12


def measure() -> Iterator[Row]:
    for name, beam in (SHAPED | {"glow": GLOW} | PULSED).items():
        error, ratio, honesty, locked_at = _median(_against_the_told_filter, beam)
        limit = 1.2 if beam is GLOW else 1.1 if beam.pulses else 1.08
        detail = f"{error:.3f} px; error²/variance {honesty:.2f}; locked at {locked_at:.1f} s"
        row = at_most(name, ratio, limit, "the told filter's error", detail)
        yield Row(row.what, row.measured, row.target, row.met and 0.8 <= honesty <= 1.25)
    creeps = {name: _median(_creep, beam) for name, beam in SHAPED.items()}
    worst = max(creeps, key=lambda name: creeps[name])
    measured = f"{creeps[worst]:.3f} px ({worst})"
    yield Row("the most that a shape creeps", measured, "< 0.1 px", creeps[worst] < 0.1)
    for name in light.intrusions(_INTRUSION_SECONDS):
        wrong, right = _median(_intrusion, name)
        measured = f"{wrong:.1%} wrong; {right:.1%} of lit rows on the spot"
        yield Row(name, measured, "< 2%; ≥ 85%", wrong < 0.02 and right >= 0.85)
    for name in ("halo", "ring"):
        events = SHAPED[name].run(600).events
        learnt, plain = (
            cost({"detector": SIZE_ONLY, "spot": {"shape": shape}}, events)
            for shape in ("auto", "gaussian")
        )
        yield at_most(f"an event of {name}", learnt[0] / plain[0], 2, "a Gaussian's", learnt[1])


def _median(measure: Any, case: Any) -> Any:
    return np.median(Parallel(n_jobs=2)(delayed(measure)(case, seed) for seed in _SEEDS), axis=0)


def _against_the_told_filter(beam: Light, seed: int) -> tuple[float, ...]:
    rows = track((run := beam.run(60, seed)).events, beam.settings())[1]
    locked_at = rows["t"][np.argmax(rows["state"] == State.LOCKED)] * 1e-9
    rows = rows[len(rows) // 2 :]
    error, told = run.rms(rows), beam.told_error(run, rows["t"], seed)
    return error, error / told, light.calibration(run, rows), locked_at


def _creep(beam: Light, seed: int) -> float:
    rows = track((run := beam.run(600, seed)).events, every=0.01)[1]
    means = [np.nanmean(run.errors(minute), axis=0) for minute in np.array_split(rows, 10)]
    return float(np.hypot(*(means[-1] - means[1])))


def _intrusion(name: str, seed: int) -> tuple[float, float]:
    other, lit = light.intrusions(_INTRUSION_SECONDS)[name]
    run = STEADY.run(_INTRUSION_SECONDS, seed, lit)
    return light.honesty(run, track(merged(run.events, other(seed)))[1], lit)
