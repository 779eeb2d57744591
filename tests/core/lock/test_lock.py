import tracemalloc

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from photonlock.core import State, Tracker, make_events
from photonlock.core.estimators.edges import visibility
from photonlock.core.model.mask import Mask
from photonlock.core.settings import Detector
from tests.oracles.scenes import BRIGHT, FAINT, FAST, Scene, hot_pixel, merged

pytestmark = pytest.mark.slow

SECOND = 10**9


def unaided(side=64, **more):
    return {"detector": {"width": side, "height": side}} | more


def track(settings, events, every=0.01):
    tracker = Tracker(settings, every)
    return tracker, np.concatenate([tracker.feed(events), tracker.finish()])


def between(rows, start, stop=np.inf):
    return rows[(rows["t"] >= start * SECOND) & (rows["t"] < stop * SECOND)]


def jump_at(moment, step):
    return lambda t: np.outer(t > moment, step)


def dark(seconds, rate=2000, seed=0):
    return Scene(2, 0, rate, 0, whole_pixels=True).run(seconds, seed).events


def test_background_with_hot_and_warm_pixels_is_never_locked():
    rates = {(5, 5): 5000, (40, 9): 30, (20, 20): 1.0, (21, 20): 1.0, (0, 0): 100, (63, 30): 2}
    rates |= {(50, 50): 300, (50, 51): 200}
    hot = [hot_pixel(pixel, rate, 300, seed=sum(pixel)) for pixel, rate in rates.items()]
    tracker, rows = track(unaided(), merged(dark(300), *hot), 1)
    assert set(rows["state"]) == {State.SEARCHING}
    assert np.isnan(rows["x"]).all()
    assert {(5, 5), (40, 9), (0, 0), (50, 50), (50, 51)} <= set(tracker.hot_pixels) <= set(rates)
    assert rows["background_rate"][-1] == pytest.approx(2000, rel=0.1)


def test_flashes_are_no_spot_but_a_spot_among_them_is():
    rng = np.random.default_rng(0)
    sizes = rng.geometric(0.12, 6000)
    t, x, y = (np.repeat(rng.uniform(0, end, len(sizes)), sizes) for end in (20, 255, 255))
    x, y = (x, y) + 3 * rng.standard_normal((2, len(t)))
    flashes = merged(make_events(t + rng.exponential(2e-6, len(t)), x, y))
    assert track(unaided(256), flashes)[0].supervisor.locks == 0
    run = Scene(2, 1000, 0, 3, side=256).run(20, brightness=lambda t: t > 5)
    rows = between(track(unaided(256), merged(flashes, run.events))[1], 6)
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 0.6


def test_a_lone_flash_on_a_dense_background_is_no_spot():
    rng = np.random.default_rng(0)
    for seed, size in enumerate(range(12, 60, 3)):
        x, y = rng.uniform(10, 54, (2, 1)) + 2 * rng.standard_normal((2, size))
        flash = make_events(0.5 + rng.exponential(2e-6, size), np.rint(x), np.rint(y))
        assert track(unaided(), merged(dark(1, 6000, seed), flash))[0].supervisor.locks == 0


def test_a_spot_in_frames_is_locked_as_soon_as_one_that_is_not():
    events = BRIGHT.run(0.06).events
    events["t"] -= events["t"] % 2_000_000
    assert track(unaided(), events)[0].supervisor.locks == 1


@pytest.mark.statistical
def test_of_two_dim_spots_it_waits_for_the_one_nearer_the_start():
    for seed in range(10):
        farther = Scene(1.5, 150, 14_500, 1, place=(20, 30)).run(6, seed)
        nearer = Scene(1.5, 100, 0, 1, place=(42, 33)).run(6, seed + 50)
        events = merged(farther.events, nearer.events)
        rows = track(unaided(tracker={"start": [58, 50]}), events)[1]
        assert np.abs(nearer.errors(rows[-1:])).max() < 4


def test_a_narrow_spot_as_dim_as_the_background_is_not_taken_for_warm_pixels():
    for seed in range(4):
        run = Scene(0.7, 80, 70_000, 0.3, whole_pixels=True, place=(31.3, 31.0)).run(4, seed)
        assert track(unaided(), run.events)[1]["state"][-1] == State.LOCKED


@pytest.mark.parametrize("shape", ["step", "stripe", "glow", "ramp"])
def test_an_uneven_background_is_no_spot_but_a_spot_on_it_is(shape):
    events = dark(60, 8000)
    x, y = events["x"], events["y"]
    kept = {
        "step": np.where(x > 30, 1, 0.2),
        "stripe": np.where(abs(x - 30) < 5, 1, 0.2),
        "glow": np.exp(-((x - 30) ** 2 + (y - 35) ** 2) / (2 * 22**2)),
        "ramp": (x + y + 5) / 133,
    }[shape]
    events = events[np.random.default_rng(1).random(len(events)) < kept]
    assert set(track(unaided(), events)[1]["state"]) == {State.SEARCHING}
    run = Scene(1.5, 150, 0, 2, whole_pixels=True, place=(44, 44)).run(60)
    rows = between(track(unaided(), merged(events, run.events))[1], 3)
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 0.8
    assert rows["signal_rate"].mean() == pytest.approx(150, rel=0.1)


@pytest.mark.parametrize(
    "place", [(30, 30), (30.5, 30), (30.5, 30.5), (0, 17), (63, 63), (-0.4, -0.4)]
)
def test_a_still_spot_of_half_a_pixel_is_locked_and_never_masked(place):
    run = Scene(0.5, 5000, 500, 0, whole_pixels=True, place=place).run(30)
    tracker, rows = track(unaided(), run.events)
    tracker.find_hot_pixels()
    assert tracker.hot_pixels == []
    # On the very corner nearly all its light is in one pixel, and it is not to be told from one.
    assert set(between(rows, 2)["state"]) == {State.LOCKED} or place == (-0.4, -0.4)


@pytest.mark.parametrize("given_settings", [False, True])
def test_a_hot_pixel_that_lights_up_inside_the_spot_does_not_capture_it(given_settings):
    scene = BRIGHT.but(whole_pixels=True, diffusion=2)
    run = scene.run(20)
    events = merged(run.events, hot_pixel((33, 30), 10_000, 20, since=10))
    tracker, rows = track(scene.settings() if given_settings else unaided(), events)
    assert tracker.hot_pixels == [(33, 30)]
    assert run.rms(between(rows, 10.5)) < 1.15 * run.rms(between(rows, 2, 10))


@pytest.mark.parametrize("scene", [BRIGHT, FAINT, FAST, Scene(2, 50_000, 50_000, 6)])
@pytest.mark.parametrize("given_settings", [False, True])
def test_the_lock_outlasts_a_tenfold_fade(scene, given_settings):
    run = scene.run(8, brightness=lambda t: np.where((t > 5) & (t < 5.2), 0.1, 1))
    _, rows = track(scene.settings() if given_settings else unaided(), run.events, 0.002)
    assert State.SEARCHING not in between(rows, 4)["state"]
    assert set(between(rows, 6.5)["state"]) == {State.LOCKED}
    assert run.rms(between(rows, 5.5)) < 1.5 * scene.sigma


def test_it_coasts_then_gives_up_then_finds_the_spot_again():
    run = BRIGHT.run(12, brightness=lambda t: (t < 4) | (t > 9), offset=jump_at(6, [15, -12]))
    _, rows = track(unaided(), run.events)
    coasting = between(rows, 4.05, 4.3)
    assert set(coasting["state"]) == {State.COASTING}
    assert coasting["var_x"][-1] > 2 * coasting["var_x"][0]
    assert coasting["var_x"][0] > 3 * between(rows, 3, 4)["var_x"].mean()
    assert set(between(rows, 5, 9)["state"]) == {State.SEARCHING}
    assert set(between(rows, 9.5)["state"]) == {State.LOCKED}
    assert run.rms(between(rows, 9.5)) < 0.8


@pytest.mark.parametrize("step", [[20, 0], [4, 3]])
@pytest.mark.parametrize("motion", [{}, {"diffusion": 0.001}])
def test_a_jump_after_hours_is_followed_as_fast_as_in_the_first_second(step, motion):
    scene = Scene(2, 300, 300, 0, tau=np.inf, whole_pixels=True)

    def recovery(moment):
        run = scene.run(moment + 3, offset=jump_at(moment, step))
        rows = between(track(unaided(motion=motion), run.events)[1], moment)
        wrong = ~(np.hypot(*run.errors(rows).T) < 2)
        return rows["t"][wrong][-1] / SECOND - moment

    assert recovery(2 * 3600) < recovery(1) + 0.25 < 1


def test_an_event_a_hundred_widths_away_with_no_background_changes_nothing():
    scene = Scene(1, 1000, 0, 3, side=512)
    events = scene.run(2).events
    with_outlier = merged(events, make_events([1.0], 355.5, 255.5))
    assert np.array_equal(
        track(scene.settings(), with_outlier)[1][["x", "var_x"]],
        track(scene.settings(), events)[1][["x", "var_x"]],
    )


@pytest.mark.parametrize("seed", range(4))
def test_of_two_spots_it_takes_the_brighter_or_the_nearer_and_stays(seed):
    brighter = Scene(1.5, 600, 500, 1, place=(24, 30)).run(
        10, seed, brightness=lambda t: (t < 5) | (t > 5.3)
    )
    fainter = Scene(1.5, 350, 0, 1, place=(38, 33)).run(10, seed + 50)
    events = merged(brighter.events, fainter.events)
    rows = between(track(unaided(), events)[1], 1)
    assert np.abs(brighter.errors(rows)).max() < 3
    for start in ([38, 33], [50, 50]):
        rows = between(track(unaided(tracker={"start": start}), events)[1], 1)
        assert np.abs(fainter.errors(rows)).max() < 3


def test_a_start_is_locked_until_the_evidence_says_otherwise():
    for settings_ in (BRIGHT.settings(), unaided(tracker={"start": [30, 30]})):
        rows = track(settings_, dark(30))[1]
        assert (rows["state"][0], rows["state"][-1]) == (State.LOCKED, State.SEARCHING)
    run = FAINT.run(10)
    rows = track(unaided(tracker={"start": [31.5, 31.5]}), run.events)[1]
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 1.5


@pytest.mark.parametrize(
    ("side", "sigma", "signal"), [(16_384, 1, 100), (16_384, 20, 50), (8, 1, 500)]
)
def test_it_searches_detectors_of_any_size(side, sigma, signal):
    scene = Scene(sigma, signal, 5000, sigma / 2, side=side, whole_pixels=True)
    run = scene.but(place=(0.37 * side, 0.61 * side)).run(10)
    rows = between(track(unaided(side), run.events)[1], 3)
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 0.6 * sigma


def test_nothing_is_allocated_for_each_pixel_of_a_large_detector():
    side = 32_768
    events = Scene(2, 300, 5000, 1, side=side, whole_pixels=True).run(5).events
    tracemalloc.start()
    try:
        rows = track(unaided(side), events)[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (rows["state"][-1], peak < side**2 / 2) == (State.LOCKED, True)


def test_a_line_detector():
    run = Scene(2, 300, 2000, 4, side=512, whole_pixels=True).run(15)
    events = run.events.copy()
    events["y"] = 0
    events = merged(events, hot_pixel((100, 0), 3000, 15))
    tracker, rows = track({"detector": {"width": 512, "height": 1}}, events)
    rows = between(rows, 2)
    assert np.std(run.errors(rows)[:, 0]) < 0.9
    assert tracker.hot_pixels == [(100, 0)]


@pytest.mark.parametrize(
    ("place", "mask"), [((0.0, 30), []), ((-1.0, 62), []), ((29, 30), [[30, 0, 32, 63]])]
)
def test_no_inward_bias_at_an_edge_or_a_gap(place, mask):
    scene = Scene(2, 1000, 1000, 1.5, whole_pixels=True, place=place)
    run = scene.run(30)
    known = scene.settings(start=np.clip(place, 0, 63).tolist())
    known["detector"]["mask"] = mask
    bare = track(known | {"tracker": known["tracker"] | {"bare": True}}, run.events)[1]
    uncorrected = abs(run.errors(bare)[:, 0].mean())
    assert uncorrected > 0.4
    # Learning has to tell a dimmer, narrower spot from one further out, and only partly can.
    for settings_, allowed in ((known, 0.1), ({"detector": known["detector"]}, uncorrected / 2)):
        rows = between(track(settings_, run.events)[1], 10)
        assert np.abs(run.errors(rows).mean(axis=0)).max() < allowed


EVENTFUL = merged(
    FAST.but(whole_pixels=True)
    .run(6, brightness=lambda t: (t < 1.5) | (t > 4), offset=jump_at(5, [14, 9]))
    .events,
    hot_pixel((9, 9), 2000, 6, since=0.7),
)


@settings(max_examples=10)
@given(st.lists(st.integers(0, len(EVENTFUL)), max_size=300))
def test_batching_changes_nothing_in_search_learning_or_coasting(cuts):
    whole = track(unaided(), EVENTFUL)[1]
    tracker = Tracker(unaided(), 0.01)
    pieces = [tracker.feed(piece) for piece in np.split(EVENTFUL, sorted(cuts))]
    assert np.concatenate([*pieces, tracker.finish()]).tobytes() == whole.tobytes()
    assert set(whole["state"]) == set(State)


def test_nothing_assumes_a_time_scale():
    slow = EVENTFUL.copy()
    slow["t"] *= 10_000
    fast_rows, slow_rows = track(unaided(), EVENTFUL)[1], track(unaided(), slow, 100)[1]
    assert np.array_equal(fast_rows["state"], slow_rows["state"])
    np.testing.assert_allclose(fast_rows["x"], slow_rows["x"], atol=0.01)


def test_reacquire_drops_the_lock_and_finds_it_again():
    events = BRIGHT.run(2).events
    tracker = Tracker(unaided(), None)
    tracker.feed(events[:2000])
    tracker.reacquire()
    assert tracker.estimate()["state"] == State.SEARCHING
    tracker.feed(events[2000:])
    assert tracker.estimate()["state"] == State.LOCKED


def test_dead_pixels_hide_the_share_of_the_spot_that_falls_on_them():
    mask = Mask(Detector(width=64, height=64, mask=[[30, 31], [32, 30], [33, 28, 35, 29]]))
    ours = numba.njit(lambda *arguments: visibility(2, *arguments))

    def exact(x, y, widths):
        left, top, right, bottom = (mask.rectangles[1:] - [x, y, x, y]).T / np.c_[[*widths] * 2]
        return 1 - np.sum((ndtr(right) - ndtr(left)) * (ndtr(bottom) - ndtr(top)))

    step = 0.01
    offsets = step * np.arange(-2, 3)
    for widths in ((0.5, 0.5), (0.71, 0.71), (1.0, 2.5)):
        for x, y in np.random.default_rng(0).uniform(29, 33, (20, 2)):
            near = np.array([[exact(x + dx, y + dy, widths) for dy in offsets] for dx in offsets])
            by_x, by_y = np.gradient(near, step)
            slopes = [by_x, by_y, *np.gradient(by_x, step), np.gradient(by_y, step)[1]]
            visible, *derivatives, _ = ours(mask.rectangles, x, y, *widths)
            assert visible == pytest.approx(near[2, 2], abs=0.003)
            assert derivatives == pytest.approx([each[2, 2] for each in slopes], abs=0.01)
