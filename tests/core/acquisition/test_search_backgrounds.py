"""The search among masks, ridges and frames, which all make an even light look uneven."""

import numpy as np
import pytest

from photonlock.core import State, Tracker
from tests.oracles.scenes import Scene, drawn_from, merged

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
X, Y = np.indices((64, 64))
WINDOW = [[0, 0, 1023, 499], [0, 532, 1023, 1023], [0, 0, 699, 1023], [732, 0, 1023, 1023]]
TWO_WINDOWS = [[32, 0, 1023, 991], [0, 32, 991, 1023]]


def moved(events, x, y):
    events["x"] += x
    events["y"] += y
    return events


def on_a_ridge(ridge, seconds, seed):
    return drawn_from(1 + 0.6 * ridge, 5000 * seconds, seed, seconds)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("mask", "corners"), [(WINDOW, [(700, 500)]), (TWO_WINDOWS, [(0, 0), (992, 992)])]
)
def test_what_a_mask_leaves_is_no_spot_but_a_spot_in_it_is_found(mask, corners):
    settings = {"detector": {"width": 1024, "height": 1024, "mask": mask}}
    dark = Scene(1.5, 0, 2000, 0, side=32, whole_pixels=True)
    for seed in range(3):
        parts = [moved(dark.run(8, [seed, *at]).events, *at) for at in corners]
        spot = dark.but(signal=150, background=0).run(8, seed, brightness=lambda t: t > 5)
        rows = Tracker(settings, 0.1).feed(merged(*parts, moved(spot.events, *corners[-1])))
        assert set(rows["state"][:49]) == {State.SEARCHING}
        assert set(rows["state"][65:]) == {State.LOCKED}
        assert [rows["x"][-1], rows["y"][-1]] == pytest.approx(np.add(corners[-1], 15.5), abs=1)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("ridge", "seed"),
    [(X > 50, 1), (abs(X - 20) < 6, 1), (np.exp(-(X**2 + (Y - 30) ** 2) / 800), 2)],
    ids=["edge", "band", "glow"],
)
def test_a_long_search_does_not_take_a_lucky_stretch_of_a_ridge_for_a_spot(ridge, seed):
    tracker = Tracker(SIZE_ONLY, None)
    tracker.feed(on_a_ridge(ridge, 200, seed)[:600_000])
    assert tracker.supervisor.locks == 0


@pytest.mark.statistical
@pytest.mark.parametrize(("signal", "seconds"), [(120, 32), (60, 45)])
def test_a_dim_spot_that_lights_up_on_a_ridge_is_found(signal, seconds):
    scene = Scene(1.5, signal, 0, 1, whole_pixels=True, place=(20, 40))
    for seed in range(3):
        spot = scene.run(seconds, seed, brightness=lambda t: t > 30)
        events = merged(on_a_ridge(abs(X - 20) < 6, seconds, seed), spot.events)
        last = Tracker(SIZE_ONLY, 0.1).feed(events)[-1:]
        assert last["state"][0] == State.LOCKED
        assert spot.rms(last) < 2


@pytest.mark.parametrize("order", ["xy", "yx"])
def test_frames_that_are_read_out_line_by_line_are_not_taken_for_flashes(order):
    scene, frame = Scene(1.3, 100, 17_000, 2, whole_pixels=True), 20 * 10**6
    for seed in range(3):
        events = scene.run(4, seed).events
        events["t"] -= events["t"] % frame
        in_order = events[np.lexsort([events[key] for key in (*order, "t")])]
        assert Tracker(SIZE_ONLY, 0.1).feed(in_order)["state"][-1] == State.LOCKED
