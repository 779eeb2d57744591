"""The Monte Carlo study of Meer (1982), chapter VI: one dimension, with a pixel as a centimetre.

Its parameters are on figures that were not available. The text gives the counts, the depth and the
start, and implies τ. The diffusion, the variances and the hard case are our choices, so only trends
can be checked. The published bank follows most, but not these: that a signal-to-noise ratio down to
0.01 has no effect, that a wide start acquires quickly, and, but for a slow spot, that it beats a
filter that believes every event and claims its true variance. The default bank assumes an even
background, so it alone gets background events beyond the detector's ends.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import Study
from .banks import BELIEVER, DEFAULT_BANK, PUBLISHED_BANK, bank_track
from .monte_carlo import MonteCarlo
from .results import Quantity, Sweep, mean, ratio
from .scenes import Belief, Floats, WanderScene

_RUN_SECONDS = 100
# The dissertation confines the background to its 10 cm detector but counts all of the signal,
# even from a spot on the edge. So that detector is the middle of a wider line.
_DETECTOR_CM = 10
_LINE_CM = 50
_TRUE_START_CM = 5.0

_PUBLISHED = "published bank"
_DEFAULT = "default bank"
_LABELLED = "knows the labels"
_BELIEVER = "believes every event"
_BANKS = (_PUBLISHED, _DEFAULT)
_TRACKING = {
    _PUBLISHED: PUBLISHED_BANK,
    _DEFAULT: DEFAULT_BANK,
    _LABELLED: BELIEVER,
    _BELIEVER: BELIEVER,
}


@dataclass(frozen=True)
class Case:
    """The defaults are the base values. Lengths are in centimetres and times in seconds."""

    diffusion: float = 0.2
    tau: float = 20.0
    spot_variance: float = 0.5
    signal_count: float = 100.0
    """Expected in 100 s."""
    signal_to_noise: float = 1.0
    random_background: bool = False
    """Whether each run's true rate is uniform from 0 to twice what the filters are told."""
    depth: int = 3
    believed_start: float = _TRUE_START_CM
    start_variance: float = 0.1
    scored_at: float = 50.0
    methods: tuple[str, ...] = _BANKS

    @property
    def scene(self) -> WanderScene:
        rate = self.signal_count / _RUN_SECONDS
        background = rate / self.signal_to_noise * _LINE_CM / _DETECTOR_CM
        sigma = self.spot_variance**0.5
        return WanderScene(sigma, rate, background, self.diffusion, self.tau, (_LINE_CM, 1))


def _trial(case: Case, rng: np.random.Generator) -> Floats:
    """Each method's squared error and claimed variance."""
    scene, times = case.scene, np.array([case.scored_at], np.float64)
    brightness = rng.uniform(0, 2) if case.random_background else 1.0
    true_scene = replace(scene, background_rate=brightness * scene.background_rate)
    recording = true_scene.record(scene.centre + _TRUE_START_CM, times, rng)
    on_detector = np.abs(recording.events["x"] - scene.centre) <= _DETECTOR_CM / 2
    # Exact weights assume an even background, and would take a lit strip for signs of the spot.
    # So the default bank gets the background beyond the 10 cm too.
    seen = {_DEFAULT: slice(None), _LABELLED: recording.is_signal}
    belief = Belief(tuple(scene.centre + case.believed_start), case.start_variance)
    outcome = []
    for method in case.methods:
        events = recording.events[seen.get(method, recording.is_signal | on_detector)]
        track = bank_track(scene, belief, events, times, {"depth": case.depth, **_TRACKING[method]})
        outcome.append((recording.squared_error(track.places), track.variances.mean()))
    return np.array(outcome)


@dataclass(frozen=True)
class Plan:
    name: str
    title: str
    parameter: str
    varied: str
    """The field of `Case` that takes each of `points`."""
    points: Sequence[float]
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"": {}})
    """Changes to the base values, each for a set of curves of its own."""
    methods: tuple[str, ...] = _BANKS
    logarithmic: bool = True

    def measure(self, monte_carlo: MonteCarlo) -> Sweep:
        cases = [
            replace(Case(methods=self.methods), **changes, **{self.varied: point})
            for changes in self.variants.values()
            for point in self.points
        ]
        outcomes = monte_carlo.repeat(self.name, _trial, cases)
        errors, ratios, honesty = {}, {}, {}
        by_variant = np.split(outcomes, len(self.variants))
        for variant, outcome in zip(self.variants, by_variant, strict=True):
            squared, claimed = (
                dict(zip(self.methods, part, strict=True)) for part in outcome.transpose(3, 2, 0, 1)
            )
            for method in self.methods:
                label = f"{method}, {variant}" if variant else method
                errors[label] = [mean(runs).root() for runs in squared[method]]
                honesty[label] = list(map(ratio, squared[method], claimed[method]))
                if _LABELLED in squared and method != _LABELLED:
                    pairs = zip(squared[method], squared[_LABELLED], strict=True)
                    ratios[label] = [ratio(*pair).root() for pair in pairs]
        quantities = [
            Quantity("RMS error (cm)", errors),
            Quantity("error / error knowing the labels", ratios, ideal=1),
            Quantity("squared error / claimed variance", honesty, ideal=1),
        ]
        measured = [quantity for quantity in quantities if quantity.series]
        return Sweep(self.name, self.title, self.parameter, self.points, measured, self.logarithmic)


_DIFFUSIONS = (0.01, 0.03, 0.1, 0.2, 0.5, 1.0)
_SPOT_VARIANCES = (0.001, 0.01, 0.05, 0.2, 0.5, 2.0, 10.0)
_SURE = {"believed_start": 0.0, "start_variance": 0.1}
_UNSURE = {"believed_start": 0.0, "start_variance": 10.0}

PLANS = (
    Plan(
        "diffusion",
        "Diffusion, with a known and a random background (figure 16)",
        "g (cm/√s)",
        "diffusion",
        _DIFFUSIONS,
        {"": {}, "random background": {"random_background": True}},
    ),
    Plan(
        "signal-count",
        "Signal count (figure 17)",
        "signal events in 100 s",
        "signal_count",
        (1, 5, 20, 100, 500),
    ),
    Plan("tau", "Relaxation time (figure 18)", "τ (s)", "tau", (1, 3, 10, 20, 50, 100)),
    Plan(
        "signal-to-noise",
        "Signal-to-noise count ratio (figure 19)",
        "signal / background",
        "signal_to_noise",
        (0.01, 0.03, 0.1, 0.3, 1, 10),
        {"": {}, "hard case": {"tau": 100.0, "spot_variance": 2.0, **_UNSURE}},
    ),
    Plan(
        "depth",
        "Depth (figure 20)",
        "depth",
        "depth",
        range(1, 9),
        methods=(*_BANKS, _LABELLED),
        logarithmic=False,
    ),
    Plan("spot-variance", "Spot variance (figure 21)", "R (cm²)", "spot_variance", _SPOT_VARIANCES),
    Plan(
        "acquisition-time",
        "Acquisition from 5 cm off (figures 22 and 23)",
        "t (s)",
        "scored_at",
        (1, 4, 8, 16, 30, 50, 75, 100),
        {
            "R 0.2, Σ₀ 0.1": {"spot_variance": 0.2, **_SURE},
            "R 2, Σ₀ 10": {"spot_variance": 2.0, **_UNSURE},
        },
        logarithmic=False,
    ),
    Plan(
        "acquisition",
        "Acquisition from 5 cm off, at t = 16 s (figure 24)",
        "R (cm²)",
        "spot_variance",
        _SPOT_VARIANCES,
        {"Σ₀ 0.1": {"scored_at": 16.0, **_SURE}, "Σ₀ 10": {"scored_at": 16.0, **_UNSURE}},
    ),
    Plan(
        "bounds",
        "Bounds (figure 25)",
        "g (cm/√s)",
        "diffusion",
        _DIFFUSIONS,
        methods=(*_BANKS, _LABELLED, _BELIEVER),
    ),
)


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    return (plan.measure(monte_carlo) for plan in PLANS)


STUDY = Study(sweeps, default_runs=1000)
