"""Both banks against tuned centroids and the Bayes optimum, on the reference scenes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from . import Study
from .banks import DEFAULT_BANK, PUBLISHED_BANK, bank_track
from .centroid import centroid_tracks, running_centroid, running_tunings, tuning_grid
from .monte_carlo import MonteCarlo
from .particles import particle_track
from .results import Measured, Quantity, Sweep, mean, ratio
from .scenes import REFERENCE_SCENES, Belief, Floats, WanderScene

_SECONDS = 10.0
_SETTLING_SECONDS = 0.5
_SCORED_TIMES = 1000
_START_VARIANCE = 0.25
_BAYES = "Bayes optimum"
_BANKS = {"default bank": DEFAULT_BANK, "published bank": PUBLISHED_BANK}
_FILTERS = (*_BANKS, _BAYES)
_GAINS = (1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05)


def _trial(scene: WanderScene, rng: np.random.Generator) -> Floats:
    """Each filter's squared error, then each one's claimed variance, then each tuning's error."""
    # Regular times could fall in step with a centroid's bins, and always find it fresh.
    times = np.sort(rng.uniform(_SETTLING_SECONDS, _SECONDS, _SCORED_TIMES))
    recording = scene.record(scene.centre, times, rng)
    given = scene, Belief(tuple(scene.centre), _START_VARIANCE), recording.events, times
    tracks = [bank_track(*given, tracking) for tracking in _BANKS.values()]
    tracks.append(particle_track(*given, rng))
    centroids = centroid_tracks(*given, tuning_grid(scene, _GAINS))
    start, (t, places) = np.zeros(scene.dims), scene.unpack(recording.events)
    running = [
        scene.centre + running_centroid(start, t, places, times, *tuning)
        for tuning in running_tunings(scene.sigma)
    ]
    return np.array(
        [recording.squared_error(track.places) for track in tracks]
        + [track.variances.mean() for track in tracks]
        + [recording.squared_error(track) for track in (*centroids, *running)]
    )


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    outcomes = monte_carlo.repeat("comparison", _trial, list(REFERENCE_SCENES.values()))
    errors, ratios, honesty = (defaultdict[str, list[Measured]](list) for _ in range(3))
    notes = []
    for (name, scene), outcome in zip(REFERENCE_SCENES.items(), outcomes, strict=True):
        tunings, count = tuning_grid(scene, _GAINS), len(_FILTERS)
        filters, claimed, centroids, running = np.split(
            outcome.T, np.cumsum([count, count, len(tunings)])
        )
        squared = dict(zip(_FILTERS, filters, strict=True))
        for method, variances in zip(_FILTERS, claimed, strict=True):
            honesty[method].append(ratio(squared[method], variances))
        ranking = np.argsort(centroids.mean(axis=1))
        best_plain = next(index for index in ranking if tunings[index].gain == 1)
        for method, best in (("centroid", best_plain), ("smoothed centroid", ranking[0])):
            squared[method] = centroids[best]
            notes.append(f"Best {method} on {name}: {tunings[best]}.")
        best = int(running.mean(axis=1).argmin())
        squared["running centroid"], (gain, radius) = (
            running[best],
            running_tunings(scene.sigma)[best],
        )
        notes.append(f"Best running centroid on {name}: radius {radius:g} px, gain {gain:g}.")
        for method, per_run in squared.items():
            errors[method].append(mean(per_run).root())
            if method != _BAYES:
                ratios[method].append(ratio(per_run, squared[_BAYES]).root())
    yield Sweep(
        "comparison",
        "Estimators on the reference scenes",
        "scene",
        list(REFERENCE_SCENES),
        [
            Quantity("RMS error (px)", errors),
            Quantity("error / Bayes error", ratios, ideal=1),
            Quantity("squared error / claimed variance", honesty, ideal=1),
        ],
        notes=notes,
    )


STUDY = Study(sweeps, default_runs=20)
