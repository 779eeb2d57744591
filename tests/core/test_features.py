"""Every estimator gets the same lock, smoothing and freedom from batching, or a refusal by name."""

import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker
from photonlock.core.smoothing.smoother import Smoother
from tests.core.estimators.test_ensemble import HEXAGONS, error, record
from tests.oracles.scenes import BRIGHT, Scene

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
QUADRANT = {"detector": {"layout": "quadrant"}, "spot": {"sigma": 1 / 3}}


def live_and_smoothed(settings, events, every):
    tracker, rows = Tracker(settings, every), []
    smoother = Smoother(tracker, every, lambda new: rows.append(new.copy()), lookahead=2000)
    live = np.concatenate([tracker.feed(events), tracker.finish()])
    smoother.finish()
    smoothed = np.concatenate(rows)
    assert smoothed[["t", "state"]].tolist() == live[["t", "state"]].tolist()
    is_locked = live["state"] == State.LOCKED
    return live[is_locked], smoothed[is_locked]


def test_blocks_are_smoothed_as_well_as_single_events():
    run = Scene(2, 100_000, 20_000, 6).run(3, brightness=lambda t: (t < 1.5) | (t > 1.7))
    _, by_event = live_and_smoothed(SIZE_ONLY, run.events, 0.001)
    live, smoothed = live_and_smoothed(SIZE_ONLY | {"tracker": {"block": 32}}, run.events, 0.001)
    assert run.rms(smoothed) < min(0.8 * run.rms(live), 1.05 * run.rms(by_event))
    assert run.rms(smoothed) ** 2 == pytest.approx(smoothed["var_x"].mean(), rel=0.25)


def test_the_ensemble_is_smoothed():
    events, truth = record(HEXAGONS, 10)
    live, smoothed = live_and_smoothed(HEXAGONS, events, 0.001)
    assert error(smoothed, truth) < 0.8 * error(live, truth)
    assert error(smoothed, truth) ** 2 == pytest.approx(smoothed["var_x"].mean(), rel=0.25)


def test_blocks_learn_a_slight_motion_as_single_events_do():
    run = Scene(2, 20_000, 5000, 0.05).run(60)
    by_event, by_block = (
        Tracker(SIZE_ONLY | {"tracker": {"block": size}}, 0.01).feed(run.events)[3000:]
        for size in (1, 64)
    )
    assert run.rms(by_block) < 1.1 * run.rms(by_event)


@pytest.mark.parametrize(
    "settings",
    [
        SIZE_ONLY,
        SIZE_ONLY | {"tracker": {"block": 16}},
        SIZE_ONLY | {"motion": {"knock_rate": 0.5}, "spot": {"fading_time": 0.2}},
        QUADRANT,
    ],
)
def test_batching_changes_nothing(settings):
    def light(t):
        return (t < 1.5) | (t > 2.2)

    if settings is QUADRANT:
        events, _ = record(HEXAGONS.updated(detector={"layout": "quadrant"}), 4)
        events = events[light(events["t"] / 1e9)]
    else:
        events = BRIGHT.run(4, brightness=light, offset=lambda t: np.outer(t > 3, [12, 0])).events
    cuts = np.sort(np.random.default_rng(0).integers(len(events), size=400))
    whole, tracker = Tracker(settings, 0.002).feed(events), Tracker(settings, 0.002)
    pieces = np.concatenate([tracker.feed(piece) for piece in np.split(events, cuts)])
    assert pieces.tobytes() == whole.tobytes()
    assert set(whole["state"]) >= {State.SEARCHING, State.LOCKED}


@pytest.mark.parametrize("tracker", [{"block": 8}, {"estimator": "ensemble"}])
@pytest.mark.parametrize("name", ["motion.knock_rate", "spot.fading_time"])
def test_what_cannot_combine_is_refused_by_name(name, tracker):
    section, key = name.split(".")
    with pytest.raises(PhotonlockError, match=name):
        Tracker(
            HEXAGONS.updated(tracker={"estimator": "best-half"} | tracker, **{section: {key: 1}})
        )
