"""The wait for a batch is not darkness, in the library."""

import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker
from tests.oracles.bench import run_in_batches
from tests.oracles.plant import Plant
from tests.oracles.scenes import BRIGHT, Scene

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
MS = 10**6
SCENE = Scene(2, 20_000, 2000, 0.01)


def far_off(t):
    return np.outer(np.ones(len(t)), [-11.5, 8.5])


def feed_live(tracker, events, ends):
    """Ask for an estimate each millisecond, and hand events over only at `ends`."""
    states, fed = [], 0
    for now in range(1, ends[-1] + 1):
        if now in ends:
            upto = np.searchsorted(events["t"], now * MS)
            tracker.feed(events[fed:upto])
            fed = upto
        estimate = tracker.estimate(now * MS)
        states.append(State.SEARCHING if estimate is None else estimate["state"])
    return np.array(states)


def stays_locked_for(tracker, since):
    waits = range(1, 3000)
    return next(ms for ms in waits if tracker.estimate((since + ms) * MS)["state"] != State.LOCKED)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("milliseconds", [10, 33, 100])
def test_a_still_spot_is_locked_and_led_to_the_target(milliseconds, uneven):
    plant = Plant(SCENE, 3, offset=far_off)
    outcome = run_in_batches(plant, SIZE_ONLY, milliseconds, uneven)
    first = np.argmax(outcome.locked)
    assert outcome.locked[first:].mean() > 0.98
    assert np.abs(plant.truth[first + 100 + 3 * milliseconds :] - 31.5).max() < 0.3
    assert (outcome.controller.mode, outcome.controller.probes) == ("closed", 0)


@pytest.mark.parametrize("tracking", [{}, {"block": 32}])
def test_a_source_that_stops_shows_within_two_batches(tracking):
    tracker = Tracker(SCENE.settings(**tracking), None)
    states = feed_live(tracker, SCENE.run(1).events, range(40, 1001, 40))
    assert np.all(states[40:] == State.LOCKED)
    assert 40 < stays_locked_for(tracker, 1000) < 80


def test_the_prediction_spans_the_wait_and_the_rates_do_not_sag():
    tracker = Tracker(SIZE_ONLY | {"spot": {"fading_time": 0.05}}, None)
    feed_live(tracker, BRIGHT.run(2).events, range(100, 2001, 100))
    fresh, waiting = tracker.estimate(2000 * MS), tracker.estimate(2095 * MS)
    assert waiting["state"] == State.LOCKED
    assert waiting["var_x"] - fresh["var_x"] == pytest.approx(36 * 0.095, rel=0.5)
    assert waiting[["signal_rate", "background_rate"]] == fresh[["signal_rate", "background_rate"]]


def test_one_stall_is_soon_forgotten_and_so_are_longer_batches():
    tracker = Tracker(SCENE.settings(), None)
    feed_live(tracker, SCENE.run(1).events, [*range(5, 301, 5), *range(700, 1001, 5)])
    assert stays_locked_for(tracker, 1000) < 10
    tracker = Tracker(SCENE.settings(), None)
    feed_live(tracker, SCENE.run(2).events, [*range(40, 401, 40), *range(405, 2001, 5)])
    assert stays_locked_for(tracker, 2000) < 10


def test_real_darkness_teaches_no_lateness():
    scene = SCENE.but(background=0)
    events = scene.run(1.5, brightness=lambda t: t % 0.5 > 0.3).events
    tracker = Tracker(scene.settings(), None)
    feed_live(tracker, events, range(2, 1501, 2))
    assert stays_locked_for(tracker, 1500) < 5


def test_darkness_within_a_batch_or_before_a_mark_counts_at_once():
    ends = range(100, 1001, 100)
    faded = Tracker(SCENE.settings(), None)
    feed_live(faded, SCENE.run(1, brightness=lambda t: t < 0.99).events, ends)
    assert faded.estimate(1000 * MS)["state"] != State.LOCKED
    marked = Tracker(SCENE.settings(), None)
    feed_live(marked, SCENE.run(1).events, ends)
    marked.mark(500 * MS)
    assert marked.estimate(1020 * MS)["state"] == State.LOCKED
    marked.mark(1010 * MS)
    assert marked.estimate(1020 * MS)["state"] != State.LOCKED
    with pytest.raises(PhotonlockError, match="whole number of nanoseconds"):
        marked.mark(1.5)


def test_asking_and_marking_change_no_row():
    events = BRIGHT.run(2).events
    asked, rows = Tracker(SIZE_ONLY), []
    for part in np.array_split(events, 50):
        rows.append(asked.feed(part))
        asked.mark(asked.newest + 10**12)
        asked.estimate(asked.newest + 30 * MS)
    assert np.concatenate(rows).tobytes() == Tracker(SIZE_ONLY).feed(events).tobytes()


def test_learning_that_is_put_off_for_a_command_changes_no_estimate():
    events = BRIGHT.run(1.5).events
    whole, quick = Tracker(SIZE_ONLY, 0.01), Tracker(SIZE_ONLY, 0.01)
    put_off = 0
    for index in range(len(events)):
        quick.take_quickly(events[index : index + 1])
        before = quick.supervisor.events_until_due
        quick.catch_up()
        put_off += quick.supervisor.events_until_due != before
    assert put_off > 20
    assert quick.finish().tobytes() == whole.feed(events).tobytes() + whole.finish().tobytes()
