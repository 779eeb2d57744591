"""Random scenes with whole pixels and a hot pixel, given only the detector's size.

Each number is drawn evenly in its logarithm: σ from 0.7 to 4 px, 40 to 1,000 photons/s, a peak of 1
to 100 times the background, τ from 0.3 to 10 s, and motion that leaves a Bayes error of up to σ.
The dim and restless scenes are the hardest corner of that: a peak of up to 4 times the background,
and an error of over about 0.6 σ. The faintest of those give under 80 photons/s, with a peak under
1.7 times the background. The extreme is one scene at the limits: σ = 2 px, 40 photons/s, a peak
equal to the background, and a Bayes error of 0.9 σ. The optimum is a particle filter that is told
every setting and starts on the spot. Errors count from the first lock.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from photonlock.core import State, Tracker
from tests.oracles.particles import bayes_error, bayes_evidence
from tests.oracles.scenes import Run, Scene, hot_pixel, merged
from tests.oracles.untold import untold_error

from .measuring import Row

_SIDE = 64
_ALL = np.log([(0.7, 4), (40, 1000), (1, 100), (0.3, 10), (0.15, 1)])
_DIM_AND_RESTLESS = np.log([(0.7, 4), (40, 1000), (1, 4), (0.3, 10), (0.6, 1)])
_FAINTEST = np.log([(0.7, 4), (40, 80), (1, 1.7), (0.3, 10), (0.6, 0.9)])
_EXTREME = Scene(2, 40, 40 / (8 * math.pi) * _SIDE**2, 3, 2, _SIDE, whole_pixels=True)
# Ten hours hold this many stretches of 5 s, of which none may give a false lock.
_LEAST_ODDS_TO_LOCK = 7200
_MOST_BACKGROUND = 150_000
# The optimum is told the centre. Past this share of the spot's own scatter, that is most of what it
# knows.
_BARELY_SEEN = 0.7


class _Outcome(NamedTuple):
    scene: Scene
    locked_after: float
    share_locked: float
    error: float
    overconfidence: float
    best: float
    best_untold: float

    @property
    def is_barely_moving(self) -> bool:
        return self.best > _BARELY_SEEN * self.scene.diffusion * math.sqrt(self.scene.tau / 2)


def measure() -> Iterator[Row]:
    samples = {name: _sample(scenes) for name, scenes in scenes_by_group().items()}
    for name, outcomes in samples.items():
        yield _at_most(f"{name}: locked within 5 s", [o.locked_after for o in outcomes], 5, " s")
        held = sum(outcome.share_locked >= 0.98 for outcome in outcomes)
        yield Row("locked 98% of the time after that", f"{held} of {len(outcomes)}")
        ratios = [outcome.error / outcome.best for outcome in outcomes]
        yield _at_most("within 15% of the Bayes error, over the first minute", ratios, 1.15, " ×")
        low, high = np.percentile([outcome.overconfidence for outcome in outcomes], [5, 95])
        yield Row("squared error over claimed variance", f"{low:.2f} to {high:.2f} in nine of ten")
    still = [outcome for outcome in samples["all scenes"] if outcome.is_barely_moving]
    ratios = [outcome.error / outcome.best for outcome in still]
    yield Row("of all scenes, those that barely move: within 15%", _count(ratios, 1.15, " ×"))
    ratios = [outcome.best_untold / outcome.best for outcome in still]
    yield Row("the optimum itself on those, if not told the centre", _count(ratios, 1.15, " ×"))
    found: Any = Parallel(n_jobs=2)(delayed(_search)(_EXTREME, seed) for seed in range(100))
    waits, evidences = zip(*found, strict=True)
    yield Row("the extreme: locked within 5 s", _count(list(waits), 5, " s"))
    sure = sum(evidence > math.log(_LEAST_ODDS_TO_LOCK) for evidence in evidences)
    what = f"the optimum's odds by then exceed {_LEAST_ODDS_TO_LOCK:,}, for one false lock in 10 h"
    yield Row(what, f"{sure} of {len(waits)}")


def scenes_by_group() -> dict[str, list[Scene]]:
    return {
        "all scenes": list(itertools.islice(_scenes(_ALL, seed=3), 220)),
        "dim and restless": list(itertools.islice(_scenes(_DIM_AND_RESTLESS, seed=4), 80)),
        "the faintest": list(itertools.islice(_scenes(_FAINTEST, seed=5), 160)),
    }


def _sample(scenes: list[Scene]) -> list[_Outcome]:
    outcomes = _outcomes(scenes, 60)
    return [outcome for outcome in outcomes if outcome.best <= outcome.scene.sigma]


def _outcomes(scenes: Iterable[Scene], seconds: float) -> Any:
    jobs = (delayed(_outcome)(scene, seconds, seed) for seed, scene in enumerate(scenes))
    return Parallel(n_jobs=2)(jobs)


def _scenes(ranges: np.ndarray, seed: int) -> Iterator[Scene]:
    rng = np.random.default_rng(seed)
    while True:
        sigma, signal, contrast, tau, looseness = np.exp(rng.uniform(*ranges.T)).tolist()
        diffusion = looseness**2 * sigma * math.sqrt(signal * contrast / (contrast + 3.5))
        background = signal / (2 * math.pi * sigma**2) * _SIDE**2 / contrast
        stays_on = 3 * diffusion * math.sqrt(tau / 2) + 2 * sigma < _SIDE / 2
        if stays_on and background < _MOST_BACKGROUND:
            yield Scene(sigma, signal, background, diffusion, tau, _SIDE, whole_pixels=True)


def _track(scene: Scene, seconds: float, seed: int) -> tuple[Run, np.ndarray]:
    run, side = scene.run(seconds, seed), scene.side
    hot = hot_pixel((side // 2 + 3, side // 2 - 4), 10 * scene.signal, seconds)
    tracker = Tracker({"detector": {"width": side, "height": side}}, 0.02)
    return run, tracker.feed(merged(run.events, hot))


def _search(scene: Scene, seed: int) -> tuple[float, float]:
    """When it locked, and the optimum's evidence after 5 s."""
    run, rows = _track(scene, 15, seed)
    locked = rows["t"][rows["state"] == State.LOCKED] * 1e-9
    early = replace(run, events=run.events[run.events["t"] < 5e9], t=run.t[run.t < 5])
    return min(locked, default=math.inf), bayes_evidence(scene, early, particles=500)


def _outcome(scene: Scene, seconds: float, seed: int) -> _Outcome:
    run, rows = _track(scene, seconds, seed)
    rows = rows[np.argmax(rows["state"] == State.LOCKED) :]
    placed, times = rows[rows["state"] != State.SEARCHING], rows["t"]
    best = bayes_error(scene, run, times, particles=500), untold_error(scene, run, times)
    if not len(placed):
        return _Outcome(scene, math.inf, 0.0, math.inf, math.inf, *best)
    error, claimed = run.rms(placed), np.mean(placed["var_x"] + placed["var_y"]) / 2
    share = np.mean(rows["state"] == State.LOCKED)
    return _Outcome(scene, times[0] * 1e-9, share, error, error**2 / claimed, *best)


def _count(values: list[float], limit: float, unit: str) -> str:
    if not values:
        return "none"
    spread = f"median {np.median(values):.2f}{unit}, most {max(values):.2f}{unit}"
    return f"{sum(value <= limit for value in values)} of {len(values)} ({spread})"


def _at_most(what: str, values: list[float], limit: float, unit: str) -> Row:
    is_met = np.mean(np.array(values) <= limit) >= 0.9
    return Row(what, _count(values, limit, unit), "90%", bool(is_met))
