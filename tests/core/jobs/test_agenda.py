"""The learner's jobs: pure, due where the events say, and survived when they fail or are late."""

import pickle
from concurrent.futures import Future

import numpy as np
import pytest

from photonlock.core import State, Tracker
from photonlock.core.jobs.learner import Learner
from photonlock.core.jobs.runner import JobError, Runner
from tests.oracles.beams import HUM, PUMPS
from tests.oracles.scenes import BRIGHT

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}


def eventful(seed):
    """A vibrating spot that goes dark once, with a neighbour, a hot pixel and a noisy row."""
    rng = np.random.default_rng(seed)
    ours = HUM.run(3, seed, brightness=lambda t: np.abs(t - 1.6) > 0.1).events
    other = BRIGHT.but(signal=900, background=0, diffusion=0.5, place=(43, 31)).run(3, seed + 9)
    hot, row = (ours[rng.integers(len(ours), size=size)] for size in (900, 2500))
    hot["x"], hot["y"], row["x"], row["y"] = 5, 7, rng.integers(64, size=len(row)), 50
    events = np.concatenate([ours, other.events[other.events["t"] > 6e8], hot, row])
    return events[np.argsort(events["t"], kind="stable")]


class Pickling(Runner):
    def submit(self, question):
        copy = super().submit(pickle.loads(pickle.dumps(question)))
        copy._result = pickle.loads(pickle.dumps(copy.result()))
        return copy


class Unreliable(Runner):
    """Half of its jobs are late, and some of those die."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def submit(self, question):
        if self.rng.random() < 0.9:
            return super().submit(question)
        (future := Future()).set_exception(JobError("it died"))
        return future

    def is_in_time(self, future):
        return future.exception() is None and self.rng.random() < 0.5


def test_a_job_needs_nothing_that_cannot_go_to_another_process():
    events, plain, apart = eventful(0), Tracker(SIZE_ONLY), Tracker(SIZE_ONLY, runner=Pickling())
    assert apart.feed(events).tobytes() == plain.feed(events).tobytes()
    assert (plain.hot_pixels, len(plain.lines)) == ([(5, 7)], 1)


def test_a_job_changes_nothing_until_it_is_taken():
    class Watching(Runner):
        def submit(self, question):
            before = contents()
            future = super().submit(question)
            assert contents() == before
            return future

    def contents():
        state = tracker.supervisor.state
        arrays = state.bank.models, state.bank.memory, state.all_readers, state.noise.stripes
        flags = state.history.set_aside_lately(2**20)
        return [a.tobytes() for a in (*arrays, flags, *state.mask.pixels)], repr(state.notes)

    watched = 0
    for seed in 1, 2:
        tracker = Tracker(SIZE_ONLY, None, runner=Watching())
        tracker.feed(eventful(seed))
        watched += tracker.agenda.asked
    assert watched > 30


@pytest.mark.fails_jobs
@pytest.mark.parametrize("job", ["search", "review_motion", "review_light"])
def test_a_job_that_raises_is_counted_logged_and_tried_again(job, monkeypatch, caplog):
    sound, calls = getattr(Learner, job), []

    def broken(*arguments):
        result = sound(*arguments)
        calls.append(result)
        if len(calls) <= 3:
            raise ValueError("no convergence")
        return result

    monkeypatch.setattr(Learner, job, broken)
    run, tracker = PUMPS.run(4), Tracker(SIZE_ONLY, 0.01)
    rows = tracker.feed(run.events)
    assert (tracker.failed_jobs, caplog.text.count("ValueError: no convergence")) == (3, 3)
    assert set(rows["state"][20:]) == {State.LOCKED}
    assert len(tracker.lines) == 3
    assert np.sqrt(np.mean(run.errors(rows)[200:] ** 2)) < 0.42


@pytest.mark.fails_jobs
@pytest.mark.parametrize("seed", range(3))
def test_late_and_lost_jobs_replay_exactly(seed):
    live, replay = Tracker(SIZE_ONLY, runner=Unreliable(seed)), Tracker(SIZE_ONLY)
    live.agenda.on_late = lambda late: replay.expect_late_job(*late)
    rng, states = np.random.default_rng(seed), []
    for part in np.array_split(eventful(seed), 400):
        rows = live.feed(part)
        assert replay.feed(part).tobytes() == rows.tobytes()
        states.append(rows["state"][-1])
        if (late := live.agenda.overdue) and rng.random() < 0.4:
            for tracker in live, replay:
                tracker.drop_late_job() if late.exception() else tracker.take_late_job()
    assert live.agenda.late == replay.agenda.late > 10
    assert live.failed_jobs == replay.failed_jobs > 0
    assert np.mean(np.equal(states[-100:], State.LOCKED)) > 0.95


def test_a_spot_that_is_found_late_is_not_taken_for_dark_meanwhile():
    class Slow(Runner):
        def is_in_time(self, future):
            return False

    run = BRIGHT.but(signal=50_000).run(1)
    tracker, rows = Tracker(SIZE_ONLY, 0.001, runner=Slow()), []
    for part in np.array_split(run.events, 25):
        rows.append(tracker.feed(part))
        tracker.take_late_job()
    rows = np.concatenate(rows)
    assert (tracker.locks, set(rows["state"][130:])) == (1, {State.LOCKED})
    assert np.sqrt(np.mean(run.errors(rows)[500:] ** 2)) < 0.3
