import gzip
import itertools
import signal
import socket
import tomllib

import numpy as np
import pytest

from photonlock.core import EVENT, make_events
from photonlock.service.client import subscribe
from tests.oracles.scenes import BRIGHT, hot_pixel, merged
from tests.running import eventually, flags, packet, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

SIZE = flags({"detector": {"width": 64, "height": 64}})


def test_a_replay_gives_the_live_estimates(tmp_path):
    events = merged(BRIGHT.run(4).events, hot_pixel((3, 3), 3000, 4))
    record, live = tmp_path / "run.plk", tmp_path / "live.csv"
    options = "--record", record, "-o", live, "--set", "detector.pitch=55e-6"
    with serving("tcp://127.0.0.1:0", *SIZE, *options) as service:
        with socket.create_connection(service.source_address) as sender:
            sender.sendall(packet(events[:8000], 0))
            service.drained(8000)
            service.http.post("/v1/reacquire").raise_for_status()
            sender.sendall(packet(events[8000:12_000], 8000) + packet(events[13_000:], 13_000))
            service.drained(len(events) - 1000)
        assert "x_physical" in service.get("/v1/estimate")
    assert run("track", record, "--every", 0.01).stdout == live.read_text()
    rows = read_csv(live.read_text())
    assert "searching" in rows["state"][100:]
    np.testing.assert_allclose(rows["y_physical"], rows["y"] * 55e-6)
    again = tmp_path / "again.csv"
    with serving(record, "--speed", 0, "-o", again) as service:
        service.drained(len(events) - 1000)
    assert again.read_text() == live.read_text()


def test_a_recording_cut_by_a_crash_opens_and_is_never_overwritten_unasked(tmp_path):
    record = tmp_path / "run.plk"
    with serving("--record", record) as service:
        eventually(lambda: record.stat().st_size > 40_000)
        service.children[0].send_signal(signal.SIGKILL)
        service.process.wait(20)
    record.write_bytes(data := record.read_bytes()[:-5])
    result = run("track", record)
    assert "cut short" in result.stderr
    assert read_csv(result.stdout)["state"][-1] == "locked"
    assert "--force" in refusal("serve", "--port", 0, "--record", record)
    assert record.read_bytes() == data
    with serving("--record", record, "--force", "--set", "simulation.seed=1"):
        eventually(lambda: not record.read_bytes().startswith(data[:1000]))


def test_a_full_disk_does_not_stop_tracking(tmp_path):
    (tmp_path / "full.plk").symlink_to("/dev/full")
    with serving("--record", tmp_path / "full.plk", "--force") as service:
        eventually(lambda: service.metrics()["unsaved_total"] > 500)
        assert "No space" in service.get("/v1/status")["files"][0]["error"]
        assert service.get("/v1/estimate")["state"] == "locked"


def test_estimates_go_on_in_a_silence_ever_less_certain():
    scene = BRIGHT.but(signal=20, background=20, tau=np.inf, diffusion=1)
    events = scene.run(5).events
    with (
        serving("tcp://127.0.0.1:0", *flags(scene.settings())) as service,
        socket.create_connection(service.source_address) as sender,
    ):
        sender.sendall(packet(events, 0))
        service.drained(len(events))
        estimates = list(itertools.islice(subscribe(service.url, rate=10), 16))[1:]
    for field in ("t", "var_x"):
        assert np.all(np.diff([estimate[field] for estimate in estimates]) >= 0)
        assert estimates[-1][field] > estimates[0][field] + 1
    assert estimates[-1]["state"] == "coasting"


def test_events_that_are_dropped_do_not_revive_a_dead_lock():
    events = BRIGHT.run(1).events
    with (
        serving("tcp://127.0.0.1:0", *flags(BRIGHT.settings())) as service,
        socket.create_connection(service.source_address) as sender,
    ):
        sender.sendall(packet(events, 0))
        service.drained(len(events))
        eventually(lambda: service.get("/v1/estimate")["state"] == "searching")
        before = service.get("/v1/estimate")["t"]
        sender.sendall(packet(make_events([2.0], -7, 3), len(events)))
        service.drained(len(events) + 1)
        assert service.get("/v1/estimate")["t"] > before


def test_overload_is_shed_and_counted_and_the_tracker_recovers():
    events = BRIGHT.run(300).events
    slow = flags(BRIGHT.settings(depth=10)), "--set", "service.max_lag=0.05"
    with (
        serving("tcp://127.0.0.1:0", *slow[0], *slow[1:]) as service,
        socket.create_connection(service.source_address) as sender,
    ):
        sender.sendall(packet(events[:-2000], 0))
        shed = service.drained(len(events) - 2000)["dropped"]["overload"]
        sender.sendall(packet(events[-2000:], len(events) - 2000))
        counts = service.drained(len(events))
        assert service.get("/v1/estimate")["t"] > 299.9
        assert "try tracker.block = " in service.log
    assert counts["received"] == len(events)
    assert counts["dropped"]["overload"] == shed > 0


@pytest.mark.parametrize("text", ["t,x,y\n", "t,x,y\n1.5,3,4\n"])
def test_a_file_with_no_event_or_one(tmp_path, text):
    (tmp_path / "few.csv").write_text(text)
    assert "no spot" in run("track", tmp_path / "few.csv").stderr
    assert tomllib.loads(run("inspect", tmp_path / "few.csv").stdout)["detector"]


def test_convert_sorts_keeps_hot_pixels_and_drops_masked_ones(tmp_path):
    rng = np.random.default_rng(0)
    events = make_events(rng.integers(0, 5000, 700_000) / 100, *rng.integers(0, 8, (2, 700_000)))
    events["x"][5] = np.nan
    np.save(tmp_path / "in.npy", events)
    result = run(
        "convert", tmp_path / "in.npy", tmp_path / "mid.plk", "--set", "detector.mask=[[1,2]]"
    )
    assert "masked" in result.stderr
    assert "restarted" in result.stderr
    run("convert", tmp_path / "mid.plk", tmp_path / "mid.csv")
    run("convert", tmp_path / "mid.csv", tmp_path / "out.npy")
    kept = events[(events["x"] != 1) | (events["y"] != 2)]
    out = np.load(tmp_path / "out.npy")
    assert out.dtype == EVENT
    for field in "txy":
        np.testing.assert_array_equal(out[field], merged(kept)[field])


def test_a_failed_conversion_leaves_nothing(tmp_path):
    run("simulate", "-o", tmp_path / "a.csv", "--duration", 60)
    damaged = bytearray(gzip.compress((tmp_path / "a.csv").read_bytes()))
    damaged[-6] ^= 0xFF
    (tmp_path / "a.csv.gz").write_bytes(damaged)
    before = set(tmp_path.iterdir())
    assert "a.csv.gz" in refusal("convert", tmp_path / "a.csv.gz", tmp_path / "out.plk")
    assert ".csv, .npy, .plk" in refusal("convert", tmp_path / "a.csv", tmp_path / "out.xyz")
    assert set(tmp_path.iterdir()) == before


def test_one_of_the_two_lights_in_an_event_camera_recording_is_held(recordings):
    rows = read_csv(run("track", recordings / "davis.aedat4", "--every", 0.001).stdout)
    rows = rows[np.argmax(rows["state"] == "locked") :]
    distances = [np.hypot(rows["x"] - x, rows["y"] - y) for x, y in ((59.5, 8.8), (213.1, 17.3))]
    assert len(rows) > 110
    assert min(distance.max() for distance in distances) < 6
