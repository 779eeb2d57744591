"""Slopes, rings, warm pixels and lopsided spots, which one model of the light must all hold."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from photonlock.core import State
from photonlock.core.learning.survey import best_gaussian
from photonlock.core.model.mixture import Mixture
from tests.oracles import uneven
from tests.oracles.light import likeliest_middle

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("track", [uneven.track_events, uneven.track_frames])
def test_a_steep_slope_costs_little_more_than_its_light(track):
    _, over_a_level_floor, bar = uneven.on_the_slope(track, 0)
    assert over_a_level_floor < 1.1
    assert 1 / 1.5 < bar < 1.5


@pytest.mark.parametrize("floor", [5, 500])
def test_the_best_gaussian_is_the_likeliest_one_on_a_level_floor(floor):
    core, skirt = (
        Mixture.gaussian(light, place, sigma**2 * np.eye(2), 2)
        for light, place, sigma in [(2e5, (22.3, 24.6), 1.5), (6e4, (24.5, 26.0), 3.0)]
    )
    y, x = np.indices((31, 31)) + np.array([10, 8])[:, None, None]
    middle = likeliest_middle((core + skirt).density(x, y) + floor, x, y)
    assert best_gaussian(core + skirt, floor).mixture.centroid == pytest.approx(middle, abs=0.02)


def least_squares_middle(light):
    def gaussian(_, peak, x, y, a, b, c, floor):
        x, y = uneven.X[20:30, 18:28] - x, uneven.Y[20:30, 18:28] - y
        return (peak * np.exp(-(a * x * x + b * x * y + c * y * y)) + floor).ravel()

    start = [light.max(), 22, 25, 0.2, 0, 0.2, 0]
    return curve_fit(gaussian, None, light[20:30, 18:28].ravel(), start)[0][1:3]


def test_a_lopsided_spot_stays_put_as_its_picture_is_learnt():
    frames, light = uneven.lopsided(0)
    tracker, rows = uneven.track_frames(frames)
    rows = rows[rows["state"] == State.LOCKED]
    assert len(rows) > 95 and np.abs(tracker.picture - tracker.picture[::-1, ::-1]).max() > 1e-3
    for axis, middle in zip("xy", least_squares_middle(light), strict=True):
        assert np.abs(rows[axis] - middle).max() < 0.15
        assert abs(rows[axis][-1] - middle) < 3 * rows[f"var_{axis}"][-1] ** 0.5


def test_warm_pixels_do_not_pull_the_spot():
    light = 1000 * uneven.blob(*uneven.PLACE) + 20
    light[[27, 18, 31], [32, 26, 26]] += 100, 60, 60
    rows = uneven.track_frames(np.random.default_rng(0).poisson(light, (200, 48, 48)))[1][50:]
    assert set(rows["state"]) == {State.LOCKED}
    assert [rows["x"].mean(), rows["y"].mean()] == pytest.approx(uneven.PLACE, abs=0.06)


def follow_a_ring(side, radius, mottling):
    light, middle = uneven.ring(side, radius, mottling, 0.05, 0.01)
    tracker, rows = uneven.track_events(np.random.default_rng(0).poisson(light, (120, side, side)))
    rows = rows[rows["state"] != State.SEARCHING]
    return tracker, np.hypot(rows["x"] - middle[0], rows["y"] - middle[1])


@pytest.mark.parametrize(("side", "radius", "mottling"), [(64, 12, 1), (160, 30, 0)])
def test_a_wide_or_mottled_ring_is_locked_at_its_middle(side, radius, mottling):
    _, errors = follow_a_ring(side, radius, mottling)
    assert len(errors) > 60
    assert errors.max() < radius / 2 and errors[-1] < radius / 10


def test_a_ring_that_fills_the_detector_gives_no_lock_and_says_why():
    tracker, errors = follow_a_ring(64, 22, 0)
    assert len(errors) == 0
    assert "there is no lock on the light at (" in tracker.warnings[0]


def test_a_bright_field_bead_is_never_locked_on_its_rim():
    light, middle = uneven.ring(160, 30, 1, 60, 130)
    frames = (light - uneven.ring(160, 22, 0, 80, 0)[0]).round().astype("u1")
    tracker, rows = uneven.track_frames(np.repeat(frames[None], 30, axis=0), 0.05)
    rows = rows[rows["state"] == State.LOCKED]
    assert np.all(np.hypot(rows["x"] - middle[0], rows["y"] - middle[1]) < 3)
    assert len(rows) or "no lock" in tracker.warnings[0]
