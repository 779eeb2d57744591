import numpy as np
import pytest

from photonlock.core import State, Tracker
from tests.oracles.particles import bayes_error
from tests.oracles.scenes import BRIGHT, Scene, hot_pixel, merged

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
SECOND = 10**9


@pytest.mark.parametrize(
    "scene",
    [Scene(1.9, 60, 3000, 0.22, 0.3), Scene(1.3, 200, 500, 0.1, 1), Scene(3, 80, 900, 0.4, 5)],
)
def test_a_spot_that_barely_moves_comes_to_near_the_bayes_error(scene):
    scene = scene.but(whole_pixels=True, place=(29.3, 33.6))
    run = scene.run(400)
    events = merged(run.events, hot_pixel((32, 31), 10 * scene.signal, 400))
    rows = Tracker(SIZE_ONLY, 0.1).feed(events)[1000:]
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 1.12 * bayes_error(scene, run, rows["t"], particles=300)
    # Quick jitter that is too slight to see cannot be ruled out, so the claim may be too modest.
    assert 0.15 < run.rms(rows) ** 2 / rows["var_x"].mean() < 1.4


def test_a_relaxation_of_a_thousand_photons_is_learnt_with_its_centre():
    taus = []
    for seed in range(6):
        tracker = Tracker(SIZE_ONLY, None)
        tracker.feed(BRIGHT.but(place=(28, 35)).run(200, seed).events)
        taus.append(tracker.settings_in_force.motion.tau)
        assert tracker.settings_in_force.motion.centre == pytest.approx((28, 35), abs=2)
    # The record spans 65 relaxations, which tell each τ to about a fifth.
    assert np.mean(taus) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("kind", ["creeps", "shakes"])
def test_a_spot_that_was_still_for_long_is_followed_once_it_stirs(kind):
    def stir(t):
        if kind == "creeps":
            return np.outer(np.maximum(t - 600, 0), [0.004, 0])
        steps = np.random.default_rng(1).standard_normal((len(t), 2))
        return 0.03 * np.cumsum(steps * np.sqrt(np.diff(t, prepend=0) * (t > 600))[:, None], axis=0)

    run = Scene(2, 500, 100, 0, tau=np.inf).run(900, offset=stir)
    rows = Tracker(SIZE_ONLY, 0.1).feed(run.events)
    assert run.rms(rows[3000:6000]) < 0.012
    assert run.rms(rows[6000:]) < 0.08
    assert run.rms(rows[7500:]) ** 2 < 2 * rows["var_x"][7500:].mean()


def test_a_slight_motion_that_triples_is_learnt_anew():
    def wander(t):
        steps = np.random.default_rng(1).standard_normal((len(t), 2))
        lengths = np.where(t > 600, 0.3, 0.1) * np.sqrt(np.diff(t, prepend=0))
        return np.cumsum(steps * lengths[:, None], axis=0)

    # A Kalman filter on the photons alone, in its steady state.
    best = np.sqrt(0.3 * 2 / np.sqrt(500))
    for seed in range(4):
        run = Scene(2, 500, 100, 0, tau=np.inf).run(800, seed, offset=wander)
        assert run.rms(Tracker(SIZE_ONLY, 0.1).feed(run.events)[6000:]) < 1.15 * best


def test_a_hot_pixel_early_in_a_lock_does_not_hide_the_relaxation():
    scene, learnt = Scene(2, 50, 1000, 2, tau=1.5, whole_pixels=True), 0
    for seed in range(8):
        tracker = Tracker(SIZE_ONLY, None)
        tracker.feed(merged(scene.run(60, seed).events, hot_pixel((33, 30), 500, 60, since=4)))
        learnt += tracker.settings_in_force.motion.tau is not None
    assert learnt >= 4


def test_a_given_centre_stays_in_force():
    motion = {"tau": 2, "centre": [30, 30]}
    tracker = Tracker(SIZE_ONLY | {"motion": motion}, None)
    tracker.feed(Scene(2, 500, 500, 0.3, 2, place=(30, 30)).run(100).events)
    assert (tracker.bank.scene.centre, tracker.bank.scene.relaxation) == ((30, 30), 0.5)
    assert tracker.settings_in_force.motion.diffusion == pytest.approx(0.3, rel=0.25)


@pytest.fixture(scope="module")
def drifts_at_an_edge():
    """The squared errors along the edge and their claimed variances, by seed and by row."""

    def steered_then_drifting(t):
        return np.column_stack([-30.0 * (t >= 60), 0.02 * np.maximum(t - 70, 0)])

    scene, squares, variances = Scene(2, 1000, 1000, 0, whole_pixels=True), [], []
    for seed in range(1, 13):
        run = scene.run(160, seed, offset=steered_then_drifting)
        tracker = Tracker(SIZE_ONLY, 0.02)
        tracker.mirror.move(60 * SECOND, -30.0, 0.0)
        rows = tracker.feed(run.events)[:7990]
        squares.append(run.errors(rows)[:, 1] ** 2)
        variances.append(rows["var_y"])
    return np.array([squares, variances])


def test_a_wander_learnt_in_the_open_does_not_pin_the_estimate_at_an_edge(drifts_at_an_edge):
    squares, variances = drifts_at_an_edge[:, :, 5000:].mean(axis=2)
    assert np.sqrt(squares.max()) < 0.15  # of the 1.8 px that it drifts
    assert np.sqrt(np.median(squares)) < 0.07
    assert np.median(squares / variances) < 1.6


@pytest.mark.xfail(strict=True, reason="a spot that was learnt to be still is trusted for too long")
def test_the_variance_is_honest_as_a_drift_at_an_edge_begins(drifts_at_an_edge):
    squares, variances = drifts_at_an_edge[:, :, 3500:5000].mean(axis=2)
    assert np.median(squares / variances) < 2
