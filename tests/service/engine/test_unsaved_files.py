"""A run that could not save a file says so in its exit status."""

import os
import signal
import socket

import pytest

from tests.altering import altered
from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, packet, serving

pytestmark = pytest.mark.slow

PLENTY = "--force", "--every", 0, "--set", "simulation.signal_rate=20000"
FILES = [("--record", "run.plk"), ("-o", "run.csv")]


def last_words(service, status=1):
    service.process.terminate()
    assert service.process.wait(30) == status, service.log
    return service.log.splitlines()[-1]


@pytest.mark.parametrize(("flag", "name"), FILES)
def test_a_full_disk(tmp_path, flag, name):
    (tmp_path / name).symlink_to("/dev/full")
    with serving(flag, name, "--force", cwd=tmp_path) as service:
        eventually(lambda: service.get("/v1/status")["files"][0]["error"])
        assert last_words(service).endswith(f"could not save {name}: No space left on device")


@pytest.fixture
def stalled_disk(tmp_path):
    """A pipe that nobody reads, as `stalled.plk`."""
    os.mkfifo(path := tmp_path / "stalled.plk")
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        os.set_blocking(reader.fileno(), True)
        yield path, reader


def test_a_disk_that_was_too_slow_for_a_while(tmp_path, stalled_disk):
    path, reader = stalled_disk
    env = altered(tmp_path, "photonlock.service.engine.saving", "MAX_BACKLOG_BYTES = 10_000")
    with serving("--record", path, *PLENTY, env=env) as service:
        eventually(lambda: service.metrics()["unsaved_total"])
        service.process.terminate()
        reader.read()
        assert f"could not save {path}: the disk was too slow" in last_words(service)


def test_a_file_that_is_not_finished_in_time(stalled_disk):
    path, _ = stalled_disk
    with serving("-o", path, *PLENTY) as service:
        eventually(lambda: service.metrics()["events_processed_total"] > 10_000)
        assert f"could not save {path}: it was not finished in time" in last_words(service)


def test_a_tracking_process_that_dies_while_it_stops(tmp_path):
    fault = f"Writer.close = lambda self: os.kill(os.getpid(), {signal.SIGKILL:d})"
    env = altered(tmp_path, "photonlock.service.engine.saving", fault)
    with serving(*FILES[0], env=env, cwd=tmp_path) as service:
        assert "killed by SIGKILL, so run.plk may end early" in last_words(service)


def test_a_tracking_process_that_will_not_stop(tmp_path):
    env = altered(tmp_path, "photonlock.service.web.engine_process", "_STOP_TIMEOUT = 0.5")
    with serving(*FILES[0], env=env, cwd=tmp_path) as service:
        service.children[0].send_signal(signal.SIGSTOP)
        assert "did not stop within 0.5 s, so run.plk may end early" in last_words(service)


def test_rows_skipped_in_a_long_silence_are_no_failure(tmp_path):
    events = BRIGHT.run(2).events
    events["t"][len(events) // 2 :] += 500_000_000
    options = *FILES[0], *FILES[1], "--every", 1e-5, *flags(BRIGHT.settings())
    with serving("tcp://127.0.0.1:0", *options, cwd=tmp_path) as service:
        with socket.create_connection(service.source_address) as sender:
            sender.sendall(packet(events, 0))
            service.drained(len(events))
        assert service.metrics()["unsaved_total"] > 0
        assert "error" not in last_words(service, status=0)


def test_estimates_can_be_saved_to_the_services_own_standard_output(capfd):
    with serving("-o", "/dev/stdout", "--force", *PLENTY) as service:
        eventually(lambda: service.metrics()["events_processed_total"] > 10_000)
        last_words(service, status=0)
    assert ",locked" in capfd.readouterr().out
