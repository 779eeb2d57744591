import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from photonlock.core import State, Tracker, make_events
from photonlock.core.acquisition.odds_map import OddsMap
from photonlock.core.acquisition.unevenness import uneven_evidence
from photonlock.core.model.mask import Mask
from photonlock.core.settings import Detector
from tests.oracles.scenes import Scene, drawn_from, hot_pixel, merged

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
X, Y = np.indices((64, 64))


def restless(sigma, signal=50):
    """Its peak is 1.1 times the background, and its Bayes error about 0.9 σ."""
    background = signal / (2 * math.pi * sigma**2) * 64**2 / 1.1
    return Scene(sigma, signal, background, 0.25 * sigma * signal**0.5, tau=2, whole_pixels=True)


@pytest.mark.parametrize(("width", "holes"), [(0.8, []), (2.3, []), (1.4, [[3, 0, 4, 12]])])
def test_on_an_even_background_the_odds_do_not_grow_on_average(width, holes):
    odds = OddsMap(Mask(Detector(width=30, height=21, mask=holes)).live_pixels(), width)
    rng, totals = np.random.default_rng(0), []
    for _ in range(3000):
        odds.start(1.0, 0.0)
        count = 2 * odds.events_per_step + 100 * len(holes)
        places = rng.uniform(-0.5, (29.5, 20.5), (count, 2))
        totals.append(math.exp(odds.take_in(make_events(np.zeros(count), *places.T))))
    error = 3 * np.std(totals) / len(totals) ** 0.5
    assert error < 0.15
    assert 1 - error < np.mean(totals) < 1 + error


def test_a_spot_far_brighter_than_the_map_expects_does_not_overflow_it():
    odds = OddsMap(np.ones((64, 64), bool), 0.8)
    odds.start(1.0, 0.0)
    events = Scene(0.8, 50_000, 0, 0, place=(20, 45)).run(1).events
    assert 100 < odds.take_in(events) < math.inf
    assert math.dist(odds.likeliest(), (20, 45)) < 4


def test_unevenness_is_the_likelihood_ratio_of_a_gaussian_random_field():
    x, y = np.indices((16, 12))
    events = drawn_from(1 + 0.25 * np.sin(x / 4) * np.cos(y / 5), 20_000, seed=0)
    counts = np.histogram2d(events["x"], events["y"], (np.arange(17), np.arange(13)))[0].ravel()
    surplus, identity = (counts - counts.mean()) / counts.mean() ** 0.5, np.eye(len(counts))

    def smoothing(side, scale):
        """A Gaussian covariance along one axis, reflected at both ends."""
        at = np.arange(side)
        images = [at + 2 * side * window for window in range(-3, 4)]
        images += [-1 - image for image in images]
        near = sum(np.exp(-((at[:, None] - image) ** 2) / (4 * scale**2)) for image in images)
        return near / near.sum(axis=1)

    def evidence(scale, strength):
        field = np.kron(smoothing(16, scale), smoothing(12, scale)) - 1 / len(counts)
        uneven, even = (multivariate_normal(cov=identity + k * field) for k in (strength, 0))
        return uneven.logpdf(surplus) - even.logpdf(surplus)

    best = max(evidence(s, k) for s in (1, 2, 3, 5) for k in np.geomspace(0.03, 1000, 12))
    assert best > 50
    ours = uneven_evidence(events, Mask(Detector(width=16, height=12)), 1.0)
    assert ours == pytest.approx(best, rel=0.03)


def test_spots_too_dim_and_restless_to_make_a_peak_are_locked_within_five_seconds():
    found = 0
    for seed, sigma in enumerate(np.geomspace(0.8, 3, 20)):
        run = restless(sigma).run(5, seed)
        last = Tracker(SIZE_ONLY, 0.1).feed(merged(run.events, hot_pixel((35, 28), 500, 5)))[-1:]
        found += last["state"][0] == State.LOCKED and np.hypot(*run.errors(last)[0]) < 4 * sigma
    # The scan alone finds 12.
    assert found >= 17


@pytest.mark.parametrize("more", [0.15, 0.3, 0.6])
@pytest.mark.parametrize(
    "shape",
    [X > 50, X + Y > 60, abs(X - 20) < 6, abs(Y - 40) < 2, np.exp(-(X**2 + (Y - 30) ** 2) / 800)],
    ids=["edge", "step", "band", "stripe", "glow"],
)
def test_a_slightly_uneven_background_is_no_restless_spot(shape, more):
    for seed in range(3):
        tracker = Tracker(SIZE_ONLY, None)
        tracker.feed(drawn_from(1 + more * shape, 40_000, seed))
        assert tracker.supervisor.locks == 0


@pytest.mark.parametrize("shape", [X + Y > 60, abs(X - 20) < 6], ids=["step", "band"])
def test_a_busy_masked_pixel_does_not_hide_that_the_background_is_uneven(shape):
    for seed in range(3):
        tracker = Tracker({"detector": SIZE_ONLY["detector"] | {"mask": [[3, 3]]}}, None)
        uneven = drawn_from(1 + 0.6 * shape, 20_000, seed)
        tracker.feed(merged(uneven, hot_pixel((3, 3), 60_000, 10)))
        assert tracker.supervisor.locks == 0


def test_passing_stray_light_neither_locks_nor_keeps_the_sweep_from_a_later_spot():
    scene, found = restless(3), 0
    for seed in range(8):
        stray, spot = drawn_from(1.0 * (X < 32), 9000, seed + 50), scene.run(7, seed).events
        stray["t"] = 50 * 10**9 + stray["t"] * 0.3
        spot["t"] += 60 * 10**9
        tracker = Tracker(SIZE_ONLY, None)
        tracker.feed(merged(scene.but(signal=0).run(60, seed).events, stray))
        assert tracker.supervisor.locks == 0
        tracker.feed(spot)
        found += tracker.supervisor.locks
    assert found >= 7


def test_the_rate_of_a_spot_is_not_measured_across_a_silence():
    rates = []
    for seed in range(24):
        events = restless(1.3).run(6, seed).events
        events["t"][events["t"] > 5 * 10**8] += 1000 * 10**9
        tracker = Tracker(SIZE_ONLY, None)
        tracker.feed(events)
        rates.append(tracker.settings_in_force.spot.rate)
    # So faint a spot is not always found in this time, with or without a silence.
    assert None not in rates[:4] and rates.count(None) <= 2
    rates = [rate for rate in rates if rate is not None]
    assert min(rates) > 25
    assert np.median(rates) == pytest.approx(50, rel=0.2)


def test_batching_changes_nothing_in_the_sweep():
    events = merged(restless(1.5).run(6, 1).events, hot_pixel((9, 9), 500, 6, since=0.5))
    whole, tracker = Tracker(SIZE_ONLY, 0.05).feed(events), Tracker(SIZE_ONLY, 0.05)
    cuts = np.sort(np.random.default_rng(0).integers(0, len(events), 500))
    pieces = [tracker.feed(piece) for piece in np.split(events, cuts)]
    assert whole["state"][-1] == State.LOCKED
    assert np.concatenate(pieces).tobytes() == whole.tobytes()
