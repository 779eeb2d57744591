import tracemalloc

import numpy as np
import pytest

from photonlock.core import make_events
from photonlock.core.estimates import State
from photonlock.core.smoothing.smoother import Smoother
from photonlock.core.tracker import Tracker
from tests.oracles.scenes import BRIGHT, REFERENCE, Scene
from tests.oracles.smoother import posterior

KNOCKED = Scene(1.5, 1000, 4000, 3, tau=np.inf, side=128)


def smoothed(settings, events, every=0.01, prepare=None, **options):
    """The live rows, the smoothed rows and the knocks."""
    tracker, rows, knocks = Tracker(settings, every), [], []
    smoother = Smoother(
        tracker, every, lambda new: rows.append(new.copy()), knocks.append, **options
    )
    if prepare:
        prepare(tracker)
    live = np.concatenate([tracker.feed(events), tracker.finish()])
    smoother.finish()
    return live, np.concatenate(rows), np.array(knocks).reshape(-1, 3)


def with_knocks(scene):
    settings = scene.settings()
    settings["motion"]["knock_rate"] = 1.0
    return settings


@pytest.mark.parametrize(
    ("motion", "drift", "noise", "height"),
    [
        ({"diffusion": 3, "tau": 0.5, "centre": [500, 500]}, [[-2]], [9], 1000),
        ({"model": "velocity", "diffusion": 3, "speed": 2}, [[0, 1], [0, 0]], [0, 9], 1000),
        (
            {"model": "linear", "F": [[0, 1], [-30, -1]], "G": [[0], [3]], "speed": 2}
            | {"H": [[1, 0]], "centre": [500, 0]},
            [[0, 1], [-30, -1]],
            [0, 9],
            1,
        ),
    ],
    ids=["wander", "velocity", "linear on one axis"],
)
def test_without_background_it_is_the_exact_posterior(motion, drift, noise, height):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 2, 150)).round(9)
    places = 500 + rng.normal(0, 1, (2, 150)).astype(np.float32)
    places[1] *= height > 1
    settings = {
        "detector": {"width": 1000, "height": height, "whole_pixels": False},
        "spot": {"sigma": 1.0, "rate": 75},
        "background": {"rate": 0},
        "motion": motion,
        "tracker": {"start": [500, 500 * (height > 1)], "start_sigma": 2, "bare": True},
    }
    _, rows, _ = smoothed(settings, make_events(t, *places))
    model = np.array(drift, float), np.diag(noise), 4 * np.eye(len(drift))
    for name, seen in zip("xy" if height > 1 else "x", places, strict=False):
        mean, variance = posterior(*model, rows["t"] * 1e-9, t, seen - 500.0, 1.0)
        np.testing.assert_allclose(rows[name] - 500, mean, atol=1e-6)
        np.testing.assert_allclose(rows[f"var_{name}"], variance, rtol=1e-6)


@pytest.mark.parametrize("name", REFERENCE)
def test_it_lowers_the_error_by_a_fifth_and_knows_its_spread(name):
    run = REFERENCE[name].run(100)
    live, rows, _ = smoothed(REFERENCE[name].settings(), run.events)
    for column in ("t", "state", "signal_rate", "background_rate"):
        np.testing.assert_array_equal(rows[column], live[column])
    found = rows["state"] != State.SEARCHING
    live, rows = live[found], rows[found]
    claimed = np.sqrt(np.mean(rows["var_x"] + rows["var_y"]) / 2)
    assert run.rms(rows) < 0.8 * run.rms(live)
    assert claimed == pytest.approx(run.rms(rows), rel=0.15)


@pytest.mark.parametrize("every", [0, 0.01])
def test_short_blocks_give_the_same_path(every):
    events = BRIGHT.run(10).events
    _, whole, _ = smoothed(BRIGHT.settings(), events, every)
    _, blocks, _ = smoothed(BRIGHT.settings(), events, every, lookahead=300)
    np.testing.assert_allclose(blocks["x"], whole["x"], atol=1e-6)


def test_memory_does_not_grow_with_the_recording():
    events, tracker, held = BRIGHT.run(60).events, Tracker(BRIGHT.settings(), None), []
    Smoother(tracker, 0, lambda _: None, lookahead=500)
    tracker.feed(events[:20_000])
    tracemalloc.start()
    for part in np.array_split(events[20_000:], 50):
        tracker.feed(part)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[25:]) < max(held[:25]) + 1e6


def test_nothing_is_smoothed_across_a_clock_restart():
    first, second = BRIGHT.run(20).events, BRIGHT.run(2, seed=1).events
    _, alone, _ = smoothed(BRIGHT.settings(), first)
    live, rows, _ = smoothed(BRIGHT.settings(), np.concatenate([first, second]))
    assert len(rows) > len(alone)
    np.testing.assert_array_equal(rows["t"], live["t"])
    np.testing.assert_allclose(rows["x"][: len(alone)], alone["x"], atol=1e-9)


def test_searching_rows_stay_empty_and_a_new_lock_starts_afresh():
    scene = BRIGHT.but(tau=np.inf, diffusion=1)
    run = scene.run(
        30, offset=lambda t: np.outer(t > 10, [20, 0]), brightness=lambda t: (t < 2) | (t > 28)
    )
    live, rows, _ = smoothed(scene.settings(), run.events)
    assert State.SEARCHING in rows["state"]
    np.testing.assert_array_equal(np.isnan(rows["x"]), np.isnan(live["x"]))
    assert run.rms(rows[(rows["t"] < 2e9) | (rows["t"] > 28.5e9)]) < 0.3


def test_the_mirrors_shift_is_added_back():
    run = BRIGHT.run(4, offset=lambda t: np.outer(t > 2, [5, -4]))
    settings = BRIGHT.settings() | {"control": {"lag": 0}}
    live, rows, _ = smoothed(
        settings, run.events, prepare=lambda t: t.mirror.move(2 * 10**9, 5, -4)
    )
    assert run.rms(rows[rows["t"] > 2e9]) < 0.9 * run.rms(live[live["t"] > 2e9])


@pytest.mark.parametrize(("least", "most", "share"), [(10, 20, 1), (3, 5, 0.9)])
def test_knocks_are_listed_and_the_path_jumps_on_time(least, most, share):
    rng, count = np.random.default_rng(1), 40
    times = 0.5 * np.arange(1, count + 1) + rng.uniform(-0.1, 0.1, count)
    jumps = rng.uniform(least, most, count // 2) * np.exp(2j * np.pi * rng.random(count // 2))
    jumps = np.column_stack([jumps, -jumps]).ravel()
    sizes = np.column_stack([jumps.real, jumps.imag])
    run = KNOCKED.run(21, offset=lambda t: (t[:, None] > times) @ sizes)
    live, rows, knocks = smoothed(with_knocks(KNOCKED), run.events, 0.001, lookahead=2000)
    nearest = np.abs(knocks[:, :1] * 1e-9 - times).argmin(axis=1)
    assert len(set(nearest)) == len(knocks) >= share * count
    late, miss = knocks[:, 0] * 1e-9 - times[nearest], knocks[:, 1:] - sizes[nearest]
    assert abs(late.mean()) < 0.001
    assert np.abs(late).mean() < 0.002
    assert np.sqrt(np.mean(miss**2)) < 0.7
    assert run.rms(rows) < 0.8 * run.rms(live)


@pytest.mark.parametrize("name", REFERENCE)
def test_expecting_knocks_that_never_come_costs_little(name):
    scene = REFERENCE[name]
    run = scene.run(40)
    _, plain, _ = smoothed(scene.settings(), run.events)
    _, rows, knocks = smoothed(with_knocks(scene), run.events)
    assert len(knocks) <= 2
    assert run.rms(rows) < 1.05 * run.rms(plain)


def test_batching_changes_nothing_while_the_centre_is_being_learnt():
    events = Scene(2, 500, 500, 0.3).run(20).events

    def in_pieces(tracker):
        for piece in np.array_split(events, 500):
            tracker.feed(piece)

    size_only = {"detector": {"width": 64, "height": 64}}
    whole, pieces = smoothed(size_only, events), smoothed(size_only, events[:0], prepare=in_pieces)
    np.testing.assert_allclose(pieces[1]["x"], whole[1]["x"], atol=1e-6, rtol=0)
