import itertools
import json
import os
import signal
import socket
from pathlib import Path

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosedError

from photonlock.core import PhotonlockError, Tracker
from photonlock.service.client import subscribe, subscribe_batches
from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, packet, read_csv, refusal, run, serving

GIVEN = flags(BRIGHT.settings())


@pytest.fixture(scope="module")
def simulated():
    with serving(*GIVEN) as service:
        eventually(lambda: service.get("/v1/estimate")["state"] == "locked")
        yield service


def test_estimates_follow_the_truth_and_commands_point_at_the_target(simulated):
    kinds = ("estimate", "command", "truth")
    messages = list(itertools.islice(subscribe(simulated.url, types=kinds), 900))
    estimate, command, truth = (
        np.array([[m[key] for key in keys] for m in messages if m["type"] == kind])
        for kind, keys in zip(kinds, ("xy", "uv", "xy"), strict=True)
    )
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 0.9 < truth.std()
    # A command is up to a millisecond older than the estimate beside it, so a photon may differ.
    assert np.median(np.abs(estimate + command - 31.5)) < 0.02
    assert np.sqrt(np.mean((estimate + command - 31.5) ** 2)) < 0.15
    numbers = [m["seq"] for m in messages if m["type"] == "estimate"]
    assert np.all(np.diff(numbers) > 0)


def test_routes(simulated):
    estimate = simulated.get("/v1/estimate")
    assert list(estimate)[2:] == (
        "t x y var_x cov_xy var_y state signal_rate background_rate".split()  # noqa: SIM905
    )
    assert simulated.get("/v1/settings")["spot"]["rate"] == 1000
    assert simulated.get("/v1/status")["events"]["processed"] > 0
    assert simulated.get("/healthz") == {"status": "ok"}
    assert "/v1/estimate" in simulated.get("/openapi.json")["paths"]
    assert "swagger" in simulated.http.get("/docs").text


def test_it_finds_the_spot_unaided_shows_what_it_learnt_and_reacquires():
    with serving() as service:
        eventually(lambda: service.get("/v1/status")["events"]["processed"] > 3000)
        learnt = service.get("/v1/settings")
        assert learnt["spot"]["sigma"] == pytest.approx([2, 2], rel=0.2)
        assert learnt["spot"]["rate"] == pytest.approx(1000, rel=0.2)
        assert service.get("/v1/status")["locks"] == 1
        service.http.post("/v1/reacquire").raise_for_status()
        eventually(lambda: service.get("/v1/status")["locks"] == 2)


def test_metrics(simulated):
    with simulated.stream() as stream:
        stream.recv()
        eventually(lambda: simulated.metrics()["subscribers"] == 1)
    metrics = simulated.metrics()
    assert metrics["state:locked"] == 1
    assert 0 < metrics["position_pixels:x"] < 64
    assert 0.3 < metrics["position_sigma_pixels:y"] < 3
    assert metrics["latency_seconds_count"] >= metrics["events_processed_total"] > 0
    assert 0 <= metrics["ring_fill_ratio"] < 1


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("rate=0", "rate"),
        ("rate=nan", "rate"),
        ("format=xml", "format"),
        ("rte=1", "'rate'"),
        ("format=binary&every=-1", "every"),
        ("format=binary&every=1e-7", "at least"),
    ],
)
def test_a_bad_subscription_is_closed_with_the_reason(simulated, query, cause):
    with simulated.stream(query) as stream, pytest.raises(ConnectionClosedError, match=cause):
        stream.recv()


def test_client_gives_up_only_when_retrying_cannot_help(simulated):
    with pytest.raises(PhotonlockError, match="rate"):
        next(subscribe(simulated.url, rate=1e9))
    with pytest.raises(PhotonlockError, match="not a service's address"):
        next(subscribe("ftp://127.0.0.1"))


def test_watch_prints_estimates(simulated):
    lines = run("watch", simulated.url, "--count", 3).stdout.splitlines()
    assert len(lines) == 4
    assert all("locked" in line and "±" in line for line in lines[1:])


def test_binary_client_gets_an_unbroken_grid(simulated):
    batches = itertools.islice(subscribe_batches(simulated.url, every=0.002), 20)
    assert set(np.diff(np.concatenate(list(batches))["t"])) == {2_000_000}


def test_udp_accounting_and_estimates_before_and_after_events():
    events = BRIGHT.run(0.5).events[:600].copy()
    events["x"][10], events["x"][20], events["t"][30] = np.nan, -3, 0
    with serving("udp://127.0.0.1:0", *GIVEN) as service:
        assert service.get("/v1/estimate")["t"] is None
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for data in (packet(events[:200], 0), b"nonsense", packet(events[300:], 300)):
                sender.sendto(data, service.source_address)
        service.drained(501)
        metrics = service.metrics()
        dropped = {
            name.partition(":")[2]: count
            for name, count in metrics.items()
            if name.startswith("events_dropped_total") and count
        }
        assert dropped == {"malformed": 1, "not_finite": 1, "off_detector": 1, "out_of_order": 1}
        assert metrics["events_received_total"] == 501
        assert metrics["events_processed_total"] == 497
        assert metrics["events_lost_total"] == 100


def test_tcp_sender_reconnects_and_the_binary_stream_matches_the_library():
    events = BRIGHT.run(2).events
    expected = Tracker(BRIGHT.settings()).feed(events)
    with (
        serving("tcp://127.0.0.1:0", *GIVEN) as service,
        service.stream("format=binary&every=0") as stream,
    ):
        dtype = np.dtype([tuple(field) for field in json.loads(stream.recv())["dtype"]])
        for first, last in ((0, 1500), (1500, len(events))):
            with socket.create_connection(service.source_address) as sender:
                sender.sendall(packet(events[first:last], first))
            service.drained(last)
        data = b""
        while len(data) < expected.nbytes:
            data += stream.recv(10)
    assert dtype == expected.dtype
    assert data == expected.tobytes()


def test_knocks_appear_on_the_stream_and_in_the_metrics():
    scene = BRIGHT.but(diffusion=1, tau=np.inf)
    events = scene.run(3, offset=lambda t: np.outer(np.floor(t) % 2, [15, 0])).events
    settings = *flags(scene.settings()), "--set", "motion.knock_rate=1"
    with serving("tcp://127.0.0.1:0", *settings) as service, service.stream("rate=5") as stream:
        stream.recv()
        with socket.create_connection(service.source_address) as sender:
            sender.sendall(packet(events, 0))
        messages = (json.loads(stream.recv(10)) for _ in range(200))
        knocks = list(itertools.islice((m for m in messages if m["type"] == "knock"), 2))
        assert service.metrics()["knocks_total"] == 2
    assert [knock["t"] for knock in knocks] == pytest.approx([1, 2], abs=0.02)
    assert [knock["dx"] for knock in knocks] == pytest.approx([15, -15], abs=3)


def test_a_full_ring_drops_and_counts():
    events = BRIGHT.run(2).events
    with serving("tcp://127.0.0.1:0", *GIVEN, "--set", "service.ring=64") as service:
        with socket.create_connection(service.source_address) as sender:
            sender.sendall(packet(events, 0))
        counts = service.drained(len(events))
    assert counts["received"] == len(events)
    assert counts["dropped"]["ring_full"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("ready", [True, False])
def test_a_signal_stops_everything(stop, ready):
    with serving(*GIVEN, ready=ready) as service:
        children = eventually(lambda: service.children)
        mapped = {area.path for area in psutil.Process(service.process.pid).memory_maps()}
        os.killpg(service.process.pid, stop)
        assert service.process.wait(20) == 0
    assert not any(child.is_running() for child in children)
    assert not [path for path in mapped if path.startswith("/dev/shm") and Path(path).exists()]


def test_client_reconnects_after_a_restart():
    with serving(*GIVEN) as first:
        estimates = subscribe(first.url, patience=100)
        eventually(lambda: next(estimates)["seq"] > 20)
    with serving(*GIVEN, port=first.url.rpartition(":")[2]):
        assert any(estimate["seq"] < 20 for estimate in estimates)
        estimates.close()


def test_serve_refuses_with_one_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"{port}: Address already in use" in refusal("serve", "--port", port)
        assert str(port) in refusal("serve", f"tcp://127.0.0.1:{port}", "--port", 0, *GIVEN)
    assert "nothing.plk" in refusal("serve", tmp_path / "nothing.plk", "--port", 0)
    assert "detector.width" in refusal("serve", "udp://127.0.0.1:0", "--port", 0)
    assert "ftp" in refusal("serve", "ftp://127.0.0.1:1", "--port", 0)


@pytest.mark.slow
def test_serve_streams_the_track_of_a_real_star(recordings):
    arguments = recordings / "hrcS_evt1_testfile.fits.gz", "-c", recordings / "ar-lac.toml"
    tracked = read_csv(run("track", *arguments, "--every", 1).stdout)
    streamed = []
    with serving(*arguments, "--speed", 150) as service:
        for rows in subscribe_batches(service.url, every=1):
            streamed += rows.tolist()
            if streamed[-1][0] == int(tracked["t"][-1]) * 10**9:
                break
    assert len(streamed) > 300
    expected = tracked[["x", "y"]][-len(streamed) :].tolist()
    assert [row[1:3] for row in streamed] == expected
