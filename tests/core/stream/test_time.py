"""What real clocks and links do to a stream of events."""

import numpy as np
import pytest

from photonlock.core import State, Tracker, make_events
from tests.oracles.scenes import BRIGHT, FAINT, Scene

SECOND = 10**9
SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
RUN = BRIGHT.run(6)


def dropped(tracker):
    return {reason: count for reason, count in tracker.dropped.items() if count}


@pytest.mark.parametrize("settings", [BRIGHT.settings(), SIZE_ONLY])
@pytest.mark.parametrize("uptime", [0, 86_400])
def test_a_restart_begins_a_new_epoch(settings, uptime):
    before, after = (part.copy() for part in np.split(RUN.events, [6000]))
    restart = int(after["t"][0])
    before["t"] += uptime * SECOND
    after["t"] -= restart
    tracker = Tracker(settings, 0.01)
    rows = tracker.feed(np.concatenate([before, before[-8:-5], after]))
    assert dropped(tracker) == {"out_of_order": 3}
    assert tracker.processed == len(RUN.events)
    (turn,) = np.flatnonzero(np.diff(rows["t"]) < 0)
    rows = rows[turn + 1 :]
    rows["t"] += restart
    assert set(rows["state"]) == {State.LOCKED}
    assert RUN.rms(rows) < 0.75


@pytest.mark.parametrize("ahead", [10, 1e5, 4e9, 9e9])
@pytest.mark.parametrize("place", [1, 5000])
def test_one_event_far_in_the_future_is_dropped_alone(ahead, place):
    events = RUN.events.copy()
    events["t"][place] += int(ahead * SECOND)
    tracker = Tracker(BRIGHT.settings(), 0.01)
    rows = tracker.feed(events)
    assert dropped(tracker) == {"future": 1}
    assert (len(rows), tracker.processed) == (599, len(events) - 1)


def test_a_wild_stamp_on_the_first_or_last_event():
    for place, lost in ((0, {}), (-1, {"future": 1})):
        events = RUN.events.copy()
        events["t"][place] += 10**6 * SECOND
        tracker = Tracker(BRIGHT.settings(), 0.01)
        rows = np.concatenate([tracker.feed(events), tracker.finish()])
        assert (len(rows), dropped(tracker)) == (599, lost)


def test_a_real_silence_loses_nothing():
    events = RUN.events.copy()
    events["t"][5000:] += 100 * SECOND
    tracker = Tracker(SIZE_ONLY, None)
    tracker.feed(events)
    assert (tracker.processed, tracker.estimate()["state"]) == (len(events), State.LOCKED)


@pytest.mark.parametrize("is_given", [True, False])
def test_a_coarse_clock_gives_a_thousand_events_one_stamp(is_given):
    scene = Scene(2, 50_000, 50_000, 3)
    run = scene.run(3)
    events = run.events.copy()
    events["t"] -= events["t"] % (SECOND // 100)
    tracker = Tracker(scene.settings() if is_given else SIZE_ONLY, 0.0037)
    rows = tracker.feed(events)[60:]
    assert dropped(tracker) == {}
    assert set(rows["state"]) == {State.LOCKED}
    assert run.rms(rows) < 0.4
    assert np.median(rows["signal_rate"]) == pytest.approx(50_000, rel=0.35)


def test_lost_packets_are_no_fade():
    tracker, rows = Tracker(SIZE_ONLY, 0.005), []
    for number, packet in enumerate(np.array_split(RUN.events, 60)):
        if number > 10 and number % 3 == 0:
            tracker.note_gap()
        else:
            rows.append(tracker.feed(packet))
    rows = np.concatenate(rows)[100:]
    assert set(rows["state"]) == {State.LOCKED}
    assert rows["signal_rate"][-1] == pytest.approx(1000, rel=0.12)
    assert rows["background_rate"][-1] == pytest.approx(1000, rel=0.12)


@pytest.mark.parametrize(("seed", "strays"), [(0, 0), (1, 1), (2, 20)])
def test_hours_of_silence_do_not_spoil_the_next_lock(seed, strays):
    scene, tracker = FAINT.but(whole_pixels=True), Tracker(SIZE_ONLY, None)
    tracker.feed(scene.run(5, seed).events)
    later = scene.run(5, seed + 50).events
    later["t"] += 10_000 * SECOND
    tracker.feed(make_events(np.linspace(0, 10_000, strays + 2)[1:-1], 5, 5))
    tracker.feed(later)
    assert tracker.estimate()["state"] == State.LOCKED
    assert tracker.estimate()["signal_rate"] == pytest.approx(scene.signal, rel=0.3)
