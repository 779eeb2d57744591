"""`tracker.block = "auto"`, beside an update for each event."""

import numpy as np
import pytest

from photonlock.core import Controller, State, Tracker
from tests.oracles.scenes import FAINT, Scene

pytestmark = pytest.mark.slow

BRIGHT = Scene(2, 1e5, 1e5, 6)
CELL = Scene(0.33, 3e4, 3e3, 0.5, 0.1, side=2, whole_pixels=True)


def told(scene, block):
    return scene.settings(block=block) | (
        {"detector": {"layout": "quadrant"}} if scene is CELL else {}
    )


def untold(scene, block):
    known = {"spot": {"sigma": scene.sigma}} if scene is CELL else {}
    return known | {"detector": told(scene, block)["detector"], "tracker": {"block": block}}


def size_of(tracker):
    return tracker.supervisor.readers.pace.size


@pytest.mark.parametrize("settings", [told, untold])
@pytest.mark.parametrize(("scene", "limit"), [(BRIGHT, 1.01), (CELL, 1.02)])
def test_blocks_cost_next_to_nothing_at_any_moment(scene, limit, settings):
    run, tracker = scene.run(6), Tracker(settings(scene, "auto"), 0.0005)
    rows = tracker.feed(run.events)[3000:]
    each = Tracker(settings(scene, 1), 0.0005).feed(run.events)[3000:]
    assert size_of(tracker) > 32
    assert run.rms(rows) < limit * run.rms(each)
    assert run.rms(rows) ** 2 / rows["var_x"].mean() == pytest.approx(1, abs=0.2)


def test_dim_light_is_taken_event_by_event():
    events = FAINT.run(10).events
    each, auto = (Tracker(untold(FAINT, block), 0.01).feed(events) for block in (1, "auto"))
    assert each.tobytes() == auto.tobytes()


@pytest.mark.parametrize("scene", [BRIGHT, CELL])
@pytest.mark.parametrize("every", [0, 0.0003])
def test_neither_batches_nor_other_readers_change_the_estimates(scene, every):
    events = scene.run(0.6, brightness=lambda t: np.where(abs(t - 0.3) < 0.05, 0.01, 1)).events
    whole, cut, unread = (Tracker(untold(scene, "auto"), step) for step in (every, every, None))
    cuts = np.sort(np.random.default_rng(0).integers(len(events), size=300))
    pieces = np.concatenate([cut.feed(piece) for piece in np.split(events, cuts)])
    assert pieces.tobytes() == whole.feed(events).tobytes()
    unread.feed(events)
    assert unread.estimate().tobytes() == whole.estimate().tobytes()
    assert size_of(whole) > 1


def test_the_blocks_follow_the_brightness():
    run = Scene(2, 4e5, 100, 6).run(3, brightness=lambda t: np.where(abs(t - 1.5) < 0.5, 0.004, 1))
    tracker, sizes = Tracker(untold(BRIGHT, "auto"), 0.001), []
    for piece in np.split(run.events, run.events["t"].searchsorted([1e9, 2e9])):
        rows = tracker.feed(piece)[-400:]
        sizes.append(size_of(tracker))
        assert (rows["state"] == State.LOCKED).all()
        assert run.rms(rows) ** 2 < 1.6 * rows["var_x"].mean()
    assert (sizes[0] > 100, sizes[1], sizes[2] > 100) == (True, 1, True)


def test_a_cell_in_blocks_gives_up_in_the_dark_and_finds_the_spot_again():
    run = CELL.run(1.5, brightness=lambda t: abs(t - 0.75) > 0.25)
    rows = (tracker := Tracker(told(CELL, "auto"), 0.001)).feed(run.events)
    assert (rows["state"][520:990] != State.LOCKED).all()
    assert run.rms(rows[1100:]) < 0.05
    assert size_of(tracker) > 32


@pytest.mark.parametrize(("scene", "target"), [(BRIGHT, [28, 35]), (CELL, [0.5, 0.5])])
def test_a_loop_closes_on_blocks(scene, target):
    run = scene.but(whole_pixels=False, side=64, background=0, diffusion=scene.diffusion / 4).run(2)
    settings = told(scene, "auto") | {"control": {"mode": "closed", "delay": 0, "target": target}}
    tracker = Tracker(settings, None)
    controller, shift, misses = Controller(tracker), np.zeros(2), []
    middle = scene.centre - 31.5 + (0.15 if scene is CELL else 0)
    ticks = np.arange(1, 2000) * 1_000_000
    for t, events in zip(
        ticks, np.split(run.events, run.events["t"].searchsorted(ticks)), strict=False
    ):
        for axis, moved in zip("xy", middle + shift, strict=True):
            events[axis] = np.rint(events[axis] + moved)
        misses.append(run.truth(t[None])[0] + middle + shift - target)
        tracker.feed(events)
        shift = np.array(controller.command(int(t))[:2])
    assert (controller.mode, size_of(tracker) > 1) == ("closed", True)
    assert np.sqrt(np.mean(np.square(misses[1000:]))) < scene.sigma / 10


@pytest.mark.parametrize("block", ["auto", 64])
def test_a_vague_start_that_relaxes_within_a_block_keeps_its_variance_positive(block):
    scene = Scene(2, 2e5, 1e3, 10, 2.5e-4)
    settings = scene.settings(block=block, start_sigma=2)
    rows = Tracker(settings, 0).feed(scene.run(0.02).events)
    assert (rows["var_x"] > 0).all()
    assert (rows["var_x"] * rows["var_y"] > rows["cov_xy"] ** 2).all()
    # Such a quick motion is hardly seen, which leaves about its own variance, D² τ / 2.
    assert rows["var_x"][2000:].mean() == pytest.approx(0.0125, rel=0.15)


@pytest.mark.parametrize("relaxation", [0, 4000])
def test_a_part_of_a_block_is_predicted_as_a_posterior_of_its_own(relaxation):
    scene = Scene(2, 2e5, 1e3, 6)
    events, tracker = scene.run(0.1).events, Tracker(told(scene, "auto"), None)
    bank, pace, fed = tracker.bank, tracker.supervisor.readers.pace, len(events) - 1000
    tracker.feed(events[:fed])
    while pace.count:
        tracker.feed(events[fed : (fed := fed + 1)])
    bank.model.relaxation = relaxation
    bank.start(int(bank.model.t), bank.leading_position, 2 * np.eye(2))
    tracker.feed(events[fed : fed + 64])
    assert pace.count == 64
    middle = (pace.began + pace.ended) // 2

    def ahead(variance, nanoseconds):
        seconds = nanoseconds * 1e-9
        kept = np.exp(-2 * relaxation * seconds)
        return kept * variance + 36 * ((1 - kept) / (2 * relaxation) if relaxation else seconds)

    prior = ahead(2, middle - bank.model.t)
    posterior = 1 / (1 / prior + pace.count / (4 + prior))
    for t in (int(pace.ended), int(pace.ended) + 100_000):
        assert tracker.estimate(t)["var_x"] == pytest.approx(ahead(posterior, t - middle), rel=0.05)
