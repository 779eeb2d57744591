import numpy as np
import pytest

from photonlock.core import State, Tracker, make_events
from photonlock.core.evidence.window import WAYPOINT
from photonlock.core.learning.excerpt import cut_excerpt
from photonlock.core.learning.fit import Fitter
from photonlock.core.model import scene as product
from photonlock.core.model.mask import Mask
from photonlock.core.settings import Settings
from photonlock.core.stream.history import NO_SHIFTS, Window
from tests.oracles.particles import bayes_error
from tests.oracles.scenes import BRIGHT, FAST, REFERENCE, Scene, hot_pixel, merged
from tests.oracles.twin import System, kalman_predictions

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
SECOND = 10**9

SCENES = REFERENCE | {
    "narrow": Scene(0.7, 300, 40_000, 3),
    "narrow and sparse": Scene(0.7, 40, 2500, 1.5),
    "wide, as dim as the background": Scene(4, 100, 4000, 4, tau=2),
    "error near sigma": Scene(1.5, 60, 1700, 5.5),
}


@pytest.mark.parametrize("name", SCENES)
def test_given_only_the_size_it_locks_soon_and_nears_the_bayes_error(name):
    scene, ratios = SCENES[name].but(whole_pixels=True), []
    for seed in range(11, 16):
        run = scene.run(40, seed)
        events = merged(run.events, hot_pixel((35, 28), 10 * scene.signal, 40))
        rows = Tracker(SIZE_ONLY, 0.01).feed(events)
        rows = rows[np.argmax(rows["state"] == State.LOCKED) :]
        assert rows["state"][0] == State.LOCKED
        assert rows["t"][0] < 5 * SECOND
        assert np.mean(rows["state"] == State.LOCKED) >= 0.98
        ratios.append(run.rms(rows) / bayes_error(scene, run, rows["t"], particles=500))
    assert np.median(ratios) <= 1.15


def test_it_learns_every_setting():
    tracker = Tracker(SIZE_ONLY, None)
    tracker.feed(FAST.but(place=(28, 35), tau=0.3, whole_pixels=True).run(60).events)
    learnt = tracker.settings_in_force
    assert learnt.spot.sigma == pytest.approx((1, 1), rel=0.06)
    assert learnt.spot.rate == pytest.approx(200, rel=0.12)
    assert learnt.background.rate == pytest.approx(2000, rel=0.05)
    assert learnt.motion.diffusion == pytest.approx(8, rel=0.12)
    assert learnt.motion.tau == pytest.approx(0.3, rel=0.4)
    assert learnt.motion.centre == pytest.approx((28, 35), abs=1.5)


def test_it_learns_a_tilted_spot():
    rng, shape = np.random.default_rng(0), [[6.0, 3.0], [3.0, 2.5]]
    x, y = rng.multivariate_normal([30, 30], shape, 10_000).T
    tracker = Tracker(SIZE_ONLY, None)
    tracker.feed(make_events(np.sort(rng.uniform(0, 10, 10_000)), x, y))
    np.testing.assert_allclose(tracker.settings_in_force.spot.covariance, shape, rtol=0.1)


def test_it_follows_slow_changes_in_brightness_width_and_motion():
    def shake(t):
        steps = np.random.default_rng(1).standard_normal((len(t), 2))
        return np.cumsum(steps * np.sqrt(np.diff(t, prepend=0) * (t > 200))[:, None], axis=0) * 4

    run = Scene(1.5, 2000, 2000, 1, side=256).run(
        230, brightness=lambda t: 1 - t / 330, width=lambda t: 1.5 + t / 200, offset=shake
    )
    tracker = Tracker({"detector": {"width": 256, "height": 256}}, 0.1)
    rows = tracker.feed(run.events)[10:]
    assert set(rows["state"]) == {State.LOCKED}
    ratio = rows["signal_rate"] / (2000 * (1 - rows["t"] / SECOND / 330))
    assert np.abs(ratio - 1).mean() < 0.05
    assert tracker.settings_in_force.spot.sigma == pytest.approx((2.65, 2.65), rel=0.12)
    assert tracker.settings_in_force.motion.diffusion == pytest.approx(4.1, rel=0.25)


def test_a_given_value_is_never_overridden_and_a_fair_one_draws_no_warning():
    given = {
        "spot": {"sigma": 2.4, "rate": 700},
        "background": {"rate": 1500},
        "motion": {"tau": 3},
    }
    tracker = Tracker(SIZE_ONLY | given, 0.1)
    rows = tracker.feed(BRIGHT.run(20).events)
    learnt = tracker.settings_in_force
    assert (learnt.spot.sigma, learnt.spot.rate, learnt.background.rate) == (2.4, 700, 1500)
    assert (learnt.motion.tau, learnt.motion.centre) == (3, (31.5, 31.5))
    assert set(rows["signal_rate"]) == {700}
    assert tracker.warnings == []


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("spot", "sigma", 0.2),
        ("spot", "sigma", 20),
        ("spot", "rate", 10),
        ("spot", "rate", 1e5),
        ("background", "rate", 1e5),
        ("background", "rate", 0),
        ("motion", "diffusion", 0.2),
        ("motion", "diffusion", 100),
    ],
)
def test_a_setting_that_the_events_contradict_is_named(section, key, value, caplog):
    settings = BRIGHT.settings()
    settings[section][key] = value
    settings["detector"]["whole_pixels"] = False
    tracker = Tracker(settings, None)
    tracker.feed(BRIGHT.run(10).events)
    assert [warning.split()[0] for warning in tracker.warnings] == [f"{section}.{key}"]
    assert caplog.messages == tracker.warnings


def drifting(rng, seconds, rate, sigma, start, velocity, diffusion):
    """A spot whose velocity diffuses, in steps far finer than its photons."""
    t = np.linspace(0, seconds, 200_001)
    speeds = velocity + np.cumsum(rng.normal(0, diffusion * np.sqrt(t[1]), (len(t), 2)), axis=0)
    path = start + np.cumsum(speeds, axis=0) * t[1]
    times = np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds)))
    places = np.array([np.interp(times, t, axis) for axis in path.T])
    return make_events(times, *(places + sigma * rng.standard_normal(places.shape))), t, path


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("side", "rate", "sigma", "background", "speed", "diffusion", "seconds", "neighbour"),
    [(16_384, 0.07, 6, 50, 1.0, 0.01, 4000, None), (1024, 0.5, 0.7, 5, 0.1, 0.001, 2000, 7.0)],
)
def test_slow_scenes(side, rate, sigma, background, speed, diffusion, seconds, neighbour):
    rng, start = np.random.default_rng(2), np.array([0.4, 0.6]) * side
    photons, t, path = drifting(
        rng, seconds, rate, sigma, start, speed * np.array([0.8, -0.6]), diffusion
    )
    parts = [photons, Scene(1, 0, background, 0, side=side).run(seconds).events]
    if neighbour:
        times = np.sort(rng.uniform(0, seconds, int(0.4 * rate * seconds)))
        beside = [np.interp(times, t, axis) + rng.normal(0, sigma, len(times)) for axis in path.T]
        parts.append(make_events(times, beside[0] + neighbour, beside[1]))
    settings = {
        "detector": {"width": side, "height": side},
        "spot": {"sigma": sigma, "rate": rate},
        "background": {"rate": background},
        "motion": {"model": "velocity", "diffusion": diffusion, "speed": speed},
        "tracker": {"start": start.tolist()},
    }
    rows = Tracker(settings, 1).feed(merged(*parts))
    assert State.SEARCHING not in rows["state"]
    # A Kalman filter that is told which events are the spot's cannot be beaten by Bayes.
    told = System(
        np.kron([[0, 1], [0, 0]], np.eye(2)),
        np.kron([[0], [diffusion]], np.eye(2)),
        np.eye(2, 4),
        start,
        sigma**2 * np.eye(2),
        rate,
        0.0,
        np.zeros(4),
        np.diag([sigma, sigma, speed, speed]) ** 2,
    )
    truth = np.column_stack([np.interp(rows["t"] / SECOND, t, axis) for axis in path.T])
    ours = np.column_stack([rows["x"], rows["y"]])
    best = kalman_predictions(told, photons, rows["t"])
    assert np.sqrt(np.mean((ours - truth) ** 2)) <= 1.1 * np.sqrt(np.mean((best - truth) ** 2))


def test_the_advice_on_coarse_pixels_waits_for_a_width_that_is_known():
    def is_advised(sigma, seed):
        tracker = Tracker({"detector": {"width": 64, "height": 64}}, None)
        tracker.feed(Scene(sigma, 500, 500, 1.5, whole_pixels=True).run(4, seed).events)
        return any("too coarse" in warning for warning in tracker.warnings)

    assert not any(is_advised(0.7, seed) for seed in range(20))
    assert sum(is_advised(0.4, seed) for seed in range(10)) >= 8


def test_a_tilted_spot_beyond_a_corner_does_not_explain_the_background():
    settings = Settings.parse({"detector": {"width": 64, "height": 64}})
    events = Scene(2, 0, 10_000, 0, whole_pixels=True).run(3).events
    mask, waypoints = Mask(settings.detector), np.array([(0, 60, 4, 0)], WAYPOINT)
    excerpt = cut_excerpt(Window(events, NO_SHIFTS), waypoints, 17, mask)
    spot = np.array([[100.0, -90.0], [-90.0, 100.0]])
    guess = product.Scene(300, 2.0, spot, 4.0, 0.0, (60.0, 4.0))
    assert Fitter(settings, mask).fit(excerpt, guess, 9.0).evidence < 5


@pytest.mark.parametrize("seed", range(3))
def test_a_true_tilted_covariance_gets_no_warning_in_a_corner(seed):
    rng, covariance = np.random.default_rng(seed), [[9, 8.82], [8.82, 9]]
    places = np.rint(rng.multivariate_normal([5, 5], covariance, 10_000))
    photons = make_events(np.sort(rng.uniform(0, 10, 10_000)), *places.T)[places.min(axis=1) >= 0]
    tracker = Tracker({"detector": {"width": 64, "height": 64}, "spot": {"covariance": covariance}})
    tracker.feed(merged(photons, Scene(2, 0, 1000, 0, whole_pixels=True).run(10, seed).events))
    assert tracker.estimate()["state"] == State.LOCKED
    assert tracker.warnings == []
