"""The learner runs beside the loop, which outlives whatever happens to it."""

import contextlib
import signal
import time
from functools import partial

import numpy as np
import pytest

from photonlock.core import Tracker
from photonlock.core.jobs.runner import JobError
from photonlock.service.learner import handle, spawn_learner
from tests.oracles.beams import HUM
from tests.oracles.live_bench import PLACE, SIZE, TARGET, LiveBench
from tests.running import eventually, flags, run, serving


@pytest.fixture
def learner():
    with contextlib.closing(handle.LearnerProcess(spawn_learner())) as process:
        yield process


def test_it_gives_the_rows_that_the_library_does(learner, monkeypatch):
    monkeypatch.setattr(handle, "_LONGEST_WAIT", 60)
    events, tracker = HUM.run(3).events, Tracker(SIZE, runner=learner)
    tracker.compile()
    assert tracker.feed(events).tobytes() == Tracker(SIZE).feed(events).tobytes()
    assert (len(tracker.lines), tracker.jobs["late"]) == (1, 0)


def test_a_job_that_raises_or_hangs_costs_only_itself(learner):
    tracker = Tracker(SIZE, runner=learner)
    tracker.compile()
    with pytest.raises(JobError, match="ZeroDivisionError"):
        tracker.submit(partial(divmod, 1, 0)).result()
    first, learner._hung_after = learner.pid, 2.0
    with pytest.raises(JobError, match="gave no answer in 2 s"):
        tracker.submit(partial(time.sleep, 1000)).result()
    assert tracker.submit(partial(divmod, 7, 2)).result() == (3, 1)
    assert (learner.restarts, learner.pid != first) == (1, True)


def test_the_beam_stays_held_while_it_is_stopped_and_killed_and_the_run_replays(tmp_path):
    hums_from = [np.inf]

    def beam(t):
        return PLACE + np.outer(np.sin(2 * np.pi * 20 * t) * (t > hums_from[0]), [1, 0.5])

    record, live = tmp_path / "run.plk", tmp_path / "live.csv"
    with contextlib.closing(LiveBench(beam=beam)) as bench:
        settings = flags(SIZE | {"control": {"mode": "closed", "actuator": bench.actuator}})
        files = "--record", record, "-o", live
        with (
            serving("udp://127.0.0.1:0", *settings, *files) as service,
            bench.sending(f"udp://127.0.0.1:{service.source_address[1]}", 5000, 0.004),
        ):
            eventually(lambda: (service.get("/v1/status")["control"]["residual"] or 9) < 0.5)
            (learner := service.children[1]).send_signal(signal.SIGSTOP)
            before = service.get("/v1/status")["learner"]
            began = hums_from[0] = time.monotonic()
            time.sleep(0.5)
            learner.kill()
            eventually(lambda: service.get("/v1/status")["lines"], 90)
            status, ended = service.get("/v1/status"), time.monotonic()
            metrics, log = service.metrics(), service.log
        misses = bench.places(np.arange(began, ended, 0.002)) - TARGET
    assert status["lines"][0]["frequency"] == pytest.approx(20, abs=1)
    assert (status["control"]["mode"], status["learner"]["restarts"]) == ("closed", 1)
    assert status["learner"]["failed"] > before["failed"] == 0
    assert metrics["learner_jobs_failed_total"] >= 1
    assert "started again" in log
    assert np.sqrt(np.mean(misses**2)) < 1
    assert run("track", record, "--every", 0.01).stdout == live.read_text()
