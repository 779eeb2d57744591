"""Events that are stamped when they are read, a packet at a time."""

import numpy as np
import pytest

from photonlock.core import State, Tracker
from photonlock.core.stream.bursts import pause_between_bursts
from tests.oracles.scenes import Scene

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
STILL, MOVING = Scene(2, 4000, 0, 0), Scene(2, 2000, 2000, 3)


def in_packets(events, periods):
    """Each is stamped at the next reading, 1 µs after the one before."""
    readings = np.cumsum(periods * 1e9).astype(np.int64)
    packets, stamped = readings.searchsorted(events["t"]), events.copy()
    within = np.arange(len(events)) - packets.searchsorted(packets)
    stamped["t"] = np.maximum.accumulate(readings[packets] + 1000 * within)
    return stamped


@pytest.mark.parametrize("scene", [STILL, MOVING])
@pytest.mark.parametrize(("period", "jitter"), [(0.0025, 0), (0.0025, 0.8), (0.01, 0.1)])
def test_bursts_are_tracked_about_as_well_as_true_times(scene, period, jitter):
    periods = period * np.random.default_rng(1).uniform(1 - jitter, 1 + jitter, 4000)

    def squares(run, events):
        rows = Tracker(SIZE_ONLY, 0.0031).feed(events)[800:]
        assert np.mean(rows["state"] == State.LOCKED) > 0.99
        return run.rms(rows) ** 2, rows["var_x"].mean()

    # A still spot's error changes so slowly that one run holds only a few samples of it.
    runs = [scene.run(8, seed) for seed in range(1 if scene.diffusion else 3)]
    even = np.mean([squares(run, run.events) for run in runs], axis=0)
    error, variance = np.mean([squares(run, in_packets(run.events, periods)) for run in runs], 0)
    # On average, the newest events are those of half a period ago.
    assert error < 1.5 * even[0] + scene.diffusion**2 * period / 2
    assert np.sqrt(variance / even[1]) == pytest.approx(1, abs=0.3)


def test_the_end_of_the_bursts_is_still_a_loss_of_light():
    tracker = Tracker(SIZE_ONLY, 0.001)
    events = in_packets(STILL.run(1).events, np.full(200, 0.01))
    later = events[:1].copy()
    later["t"] = 1.2e9
    rows = tracker.feed(np.concatenate([events, later]))
    assert (rows["state"][500:990] == State.LOCKED).all()
    assert (rows["state"][1020:1190] != State.LOCKED).all()


def test_only_pauses_that_recur_throughout_are_those_of_bursts():
    steady = np.random.default_rng(0).exponential(1, 4000)
    bursts = np.tile([1.0] * 9 + [1000.0], 100)
    assert pause_between_bursts(bursts) == 1000
    assert pause_between_bursts(np.insert(bursts, 500, 20_000)) == 1000
    assert pause_between_bursts(steady) == 0
    assert pause_between_bursts(np.insert(steady, 2000, 1e6)) == 0
    assert pause_between_bursts(np.append(1e4 * steady[:500], steady)) == 0
    assert pause_between_bursts(np.diff(np.cumsum(steady) // 50)) == 0
