"""Benches in the running service."""

import contextlib
import json
import socket
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

from photonlock.core import make_events
from photonlock.hardware.sender import PacketSender
from tests.oracles.live_bench import TARGET, TwoMirrors
from tests.running import eventually, flags, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "docs" / "benches"
TURNED = np.array([[0.8, -0.5], [0.4, 0.9]])
MATRICES = {
    "first": {"near": np.eye(2), "far": 0.8 * TURNED},
    "second": {"near": 0.4 * TURNED.T, "far": -1.2 * np.eye(2)},
}


def free_url():
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        return f"udp://127.0.0.1:{link.getsockname()[1]}"


def is_held(service, beam, within=0.5):
    control = service.get(f"/v1/status?beam={beam}")["control"]
    return control["mode"] == "closed" and (control["residual"] or 9) < within


@pytest.mark.statistical
def test_two_senders_and_two_mirrors_are_calibrated_and_then_held(tmp_path):
    with contextlib.ExitStack() as stack:
        bench, urls = TwoMirrors(stack, MATRICES), {"near": free_url(), "far": free_url()}
        given = {"detector": {"width": 64, "height": 64}}
        given |= {f"beams.{name}": {"source": url} for name, url in urls.items()}
        given |= {
            f"mirrors.{n}": {"actuator": m.actuator, "limit": 20} for n, m in bench.mirrors.items()
        }
        bench.send(urls)
        run("calibrate", *flags(given), "-o", path := tmp_path / "bench.toml")
        for name, table in tomllib.loads(path.read_text())["mirrors"].items():
            for beam, truth in MATRICES[name].items():
                assert np.array(table["matrix"][beam]) == pytest.approx(truth, abs=0.06)
            assert table["delay"] + table["lag"] < 0.008
        with serving("-c", path, "--set", "control.mode=closed") as service:
            eventually(lambda: all(is_held(service, beam) for beam in urls))
            now = time.monotonic() - np.linspace(0.3, 0, 50)
            for beam in urls:
                assert np.abs(bench.places(beam, now).mean(axis=0) - TARGET).max() < 0.3


def test_the_simulated_bench_names_its_parts_and_replays_exactly(tmp_path):
    recording, served, state = tmp_path / "run.plk", tmp_path / "served.csv", tmp_path / "state"
    arguments = "-c", EXAMPLES / "two-mirrors.toml", "--set", f"service.state={state}"
    with serving(*arguments, "--record", recording, "-o", served, "--every", 0.01) as service:
        eventually(lambda: is_held(service, "near") and is_held(service, "far"))
        assert service.http.patch("/v1/control", json={"target": [30, 30]}).status_code == 422
        assert service.http.get("/v1/estimate?beam=nigh").status_code == 422
        service.http.patch("/v1/control?beam=far", json={"target": [28, 33]}).raise_for_status()
        eventually(lambda: abs(service.get("/v1/estimate?beam=far")["x"] - 28) < 0.3)
        assert abs(service.get("/v1/estimate?beam=near")["x"] - 31.5) < 2
        with service.stream("rate=50") as stream:
            seen = [json.loads(stream.recv(10)) for _ in range(40)]
        assert {each["beam"] for each in seen if each["type"] == "estimate"} == {"near", "far"}
        assert {each["mirror"] for each in seen if each["type"] == "command"} == {"first", "second"}
        metrics = service.http.get("/metrics").text
        assert 'photonlock_events_processed_total{beam="far"}' in metrics
        assert 'mirror="second"' in metrics
    live = read_csv(served.read_text())
    replayed = read_csv(run("track", recording, "--every", 0.01).stdout)
    for beam in "near", "far":
        ours, theirs = (rows[rows["beam"] == beam] for rows in (live, replayed))
        assert len(ours) > 100
        np.testing.assert_array_equal(ours["x"][:-1], theirs["x"][: len(ours) - 1])
    with serving(*arguments) as service:
        assert service.get("/v1/status?beam=far")["control"]["target"] == [28, 33]


@pytest.mark.parametrize("name", ["stage", "stepper"])
def test_the_manuals_other_benches_are_held(name):
    with serving("-c", EXAMPLES / f"{name}.toml") as service:
        eventually(lambda: is_held(service, "default"))
        time.sleep(3)
        assert is_held(service, "default")


def test_two_regions_of_one_detector_are_two_beams():
    regions = {"beams.left": {"region": [0, 0, 31, 63]}, "beams.right": {"region": [32, 0, 63, 63]}}
    given, rng = {"detector": {"width": 64, "height": 64}} | regions, np.random.default_rng(0)
    with serving("udp://127.0.0.1:0", *flags(given)) as service:
        places = np.array([[12.0, 20], [50, 40]])[rng.integers(0, 2, 4000)]
        events = make_events(np.arange(4000) * 1e-4, *rng.normal(places, 1.5).T)
        with PacketSender(f"udp://127.0.0.1:{service.source_address[1]}") as sender:
            for part in np.array_split(events, 40):
                sender.write(part)
                time.sleep(0.01)
        for beam, x in ("left", 12), ("right", 50):
            assert service.get(f"/v1/estimate?beam={beam}")["x"] == pytest.approx(x, abs=0.5)
        counts = [service.get(f"/v1/status?beam={beam}")["events"] for beam in ("left", "right")]
        assert sum(each["received"] for each in counts) == 4000


def test_beams_that_share_a_live_source_need_regions():
    given = flags({"detector": {"width": 8, "height": 8}, "beams": {"a": {}, "b": {}}})
    assert (
        "each needs a region"
        in run("serve", "udp://127.0.0.1:0", "--port", 0, *given, status=1).stderr
    )


def test_calibrate_names_a_mirror_with_no_actuator():
    given = flags({"detector": {"width": 8, "height": 8}, "mirrors": {"fast": {}}})
    assert "mirrors.fast.actuator" in refusal("calibrate", "udp://127.0.0.1:0", *given)
