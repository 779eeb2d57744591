"""The running service, with senders that batch, stop or make mistakes."""

import contextlib
import re
import subprocess
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

from photonlock.hardware.formats import open_file
from photonlock.hardware.sender import PacketSender
from photonlock.service.settings import load_settings
from tests.oracles.live_bench import PLACE, SIZE, TARGET, LiveBench, subscribed
from tests.oracles.scenes import BRIGHT
from tests.running import PHOTONLOCK, eventually, flags, read_csv, run, serving

pytestmark = pytest.mark.slow

DOCS = (Path(__file__).parents[3] / "docs/service.md").read_text().partition("## Event acc")[2]
SKEWED = [[0.9, -0.7], [0.5, 1.3]]


def states(seen):
    return np.array([estimate["state"] for _, estimate in seen])


@pytest.mark.parametrize(
    ("scheme", "rate", "batch", "reorder"),
    [("udp", 30_000, 0.025, 0), ("tcp", 2000, 0.1, 0), ("udp", 30_000, 0.06, 0.003)],
)
def test_the_main_job_runs_on_uneven_batches(scheme, rate, batch, reorder):
    with contextlib.closing(LiveBench()) as bench:
        control = {"mode": "closed", "actuator": bench.actuator, "delay": 0.002 + reorder}
        settings = flags(SIZE | {"control": control, "input": {"reorder": reorder}})
        with serving(f"{scheme}://127.0.0.1:0", *settings) as service:
            url = f"{scheme}://127.0.0.1:{service.source_address[1]}"
            with subscribed(service) as seen, bench.sending(url, rate, batch, uneven=True):
                eventually(lambda: np.abs(bench.places([time.monotonic()]) - TARGET).max() < 0.3)
                first = len(seen)
                eventually(lambda: len(seen) > first + 500)
                assert np.mean(states(seen[first:]) == "locked") > 0.9
            eventually(lambda: service.get("/v1/estimate")["state"] == "searching")
            eventually(lambda: service.get("/v1/status")["source"]["silent_seconds"] > 0.5)
            status = service.get("/v1/status")
            assert (status["control"]["mode"], status["warnings"]) == ("closed", [])
            service.process.terminate()
            assert service.process.wait(20) == 0
            (resume,) = re.findall(r"set (control\.initial = \[.*\])", service.log)
        initial = tomllib.loads(resume)["control"]["initial"]
        assert initial == pytest.approx(bench.moves[-1][1:], abs=1e-5)
        assert initial == pytest.approx(TARGET - PLACE, abs=4)


def test_a_mark_makes_the_darkness_before_it_count_and_a_false_one_is_taken_back():
    events = BRIGHT.run(2).events
    with (
        serving("udp://127.0.0.1:0", *flags(BRIGHT.settings())) as service,
        PacketSender(f"udp://127.0.0.1:{service.source_address[1]}") as sender,
    ):
        sender.write(events[:2000])
        service.drained(2000)
        sender.mark(3600 * 10**9)
        eventually(lambda: service.get("/v1/estimate")["t"] >= 3600)
        assert service.get("/v1/estimate")["state"] == "searching"
        sender.write(events[2000:])
        assert service.drained(len(events))["processed"] == len(events)
        assert service.get("/v1/estimate")["t"] < 100


def test_the_simulated_array_and_simulate_send_in_batches():
    scene = {"simulation": {"batch": [0.01, 0.04], "signal_rate": 30_000}}
    with serving(*flags(scene | {"control": {"mode": "closed"}})) as service:
        with subscribed(service) as seen:
            eventually(lambda: len(seen) > 500)
        assert np.mean(states(seen[100:]) == "locked") > 0.9
        assert np.median([abs(e["x"] - 31.5) for _, e in seen[200:] if e["x"]]) < 1.5
    with serving("udp://127.0.0.1:0", *flags(SIZE)) as service, subscribed(service) as seen:
        url = f"udp://127.0.0.1:{service.source_address[1]}"
        run("simulate", "--to", url, "--duration", 2.5, *flags(scene))
        during = [e["state"] for _, e in seen if 0.5 < (e["t"] or 0) < 2.4]
        assert np.mean(np.array(during) == "locked") > 0.9


@pytest.mark.statistical
def test_calibrate_measures_a_mirror_through_long_uneven_batches():
    with contextlib.closing(LiveBench(SKEWED, delay=0.01)) as bench:
        with serving("udp://127.0.0.1:0", *flags(SIZE)) as service:
            url = f"udp://127.0.0.1:{service.source_address[1]}"
        with bench.sending(url, 20_000, 0.1, uneven=True):
            text = run("calibrate", url, *flags(SIZE | {"control": {"actuator": bench.actuator}}))
    control = tomllib.loads(text.stdout)["control"]
    np.testing.assert_allclose(control["matrix"], SKEWED, atol=0.1)
    assert control["delay"] + control["lag"] == pytest.approx(0.011, abs=0.004)


@pytest.mark.statistical
def test_a_real_recording_sent_in_batches_gives_the_rows_of_track(recordings, tmp_path):
    path, config = recordings / "hrcS_evt1_testfile.fits.gz", recordings / "ar-lac.toml"
    with contextlib.closing(open_file(path, load_settings(config))) as source:
        events = np.concatenate([batch.events.copy() for batch in source.batches()])
    live, rng = tmp_path / "live.csv", np.random.default_rng(0)
    with serving("tcp://127.0.0.1:0", "-c", config, "-o", live, "--every", 1) as service:
        url = f"tcp://127.0.0.1:{service.source_address[1]}"
        with subscribed(service) as seen, PacketSender(url) as sender:
            for part in np.split(events, np.sort(rng.integers(1, len(events), 100))):
                sender.write(part)
                time.sleep(0.025)
        service.drained(len(events))
        assert service.get("/v1/status")["warnings"] == []
    assert live.read_text() == run("track", path, "-c", config, "--every", 1).stdout
    track = [estimate for _, estimate in seen if estimate["t"]]
    assert np.mean([estimate["state"] == "locked" for estimate in track]) > 0.98
    rows = read_csv(live.read_text())
    misses = [e["x"] - np.interp(e["t"], rows["t"], rows["x"]) for e in track if e["x"]]
    assert np.median(np.abs(misses)) < 1


def test_time_stops_at_the_end_of_a_recording(tmp_path):
    np.save(path := tmp_path / "run.npy", events := BRIGHT.run(1).events)
    with serving(path, "--speed", 0, *flags(SIZE | {"input": {"time_unit": "ns"}})) as service:
        eventually(lambda: service.get("/v1/status")["source"]["ended"])
        service.drained(len(events))
        eventually(lambda: service.get("/v1/status")["source"]["silent_seconds"] > 0.5)
        last = service.get("/v1/estimate")
        assert (last["t"], last["state"]) == (events["t"][-1] / 1e9, "locked")


def test_every_reason_for_a_drop_has_a_sample_before_its_first_event():
    documented = re.findall(r"^\| (`.*`) \| (?:has|lies|is|jumped|fell|came|had|was) ", DOCS, re.M)
    reasons = set(re.findall(r"\w+", " ".join(documented)))
    assert {"forbidden", "unknown_word", "unexpected_chip", "future"} <= reasons
    with serving("udp://127.0.0.1:0", *flags(SIZE)) as service:
        metrics = service.metrics()
    assert {metrics[f"events_dropped_total:{reason}"] for reason in reasons} == {0}


def test_a_warning_is_in_the_log_the_status_and_watch_once_each():
    events = BRIGHT.run(1).events
    events["x"] += 100
    with (
        serving("udp://127.0.0.1:0", *flags(SIZE)) as service,
        PacketSender(f"udp://127.0.0.1:{service.source_address[1]}") as sender,
    ):
        sender.write(events)
        (warning,) = eventually(
            lambda: [w for w in service.get("/v1/status")["warnings"] if "off the 64×64" in w]
        )
        command = [PHOTONLOCK, "watch", service.url, "--count", "15"]
        watched = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert watched.stderr.count(warning) == service.log.count(warning) == 1
        assert len(watched.stdout.splitlines()) == 16
