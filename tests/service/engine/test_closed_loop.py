import contextlib
import itertools
import json
import os
import pty
import socket
import struct
import time
import tty

import numpy as np
import pytest

from photonlock.service.client import subscribe
from tests.oracles.plant import Plant
from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, packet, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

CLOSED = "--set", "control.mode=closed"


def test_a_plant_in_another_process_is_held_over_udp_and_the_run_replays(tmp_path):
    scene = BRIGHT.but(signal=10_000, diffusion=5, tau=2)
    plant, command, numbers = Plant(scene, 8, seed=3, delay=0.001), (0.0, 0.0), []
    record, live = tmp_path / "loop.plk", tmp_path / "live.csv"
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(30)
        actuator = f"udp://127.0.0.1:{link.getsockname()[1]}"
        control = {"mode": "closed", "actuator": actuator, "rate": 0}
        settings = flags(scene.settings() | {"control": control})
        with serving("udp://127.0.0.1:0", *settings, "--record", record, "-o", live) as service:
            address, index, answered = service.source_address, 0, -1
            began = time.monotonic()
            for tick in range(plant.ticks):
                events = plant.step(tick, command)
                time.sleep(max(began + (tick + 1) / 1000 - time.monotonic(), 0))
                link.sendto(packet(events, index), address)
                index += len(events)
                # It runs in real time, but waits for a late answer: a busy machine adds no delay.
                while answered < events["t"].max(initial=-1):
                    tag, seq, answered, *command = struct.unpack("<4sIqff", link.recv(99))
                    assert tag == b"PLC1"
                    numbers.append(seq)
            assert service.get("/v1/status")["control"]["mode"] == "closed"
    assert plant.residual(1) < np.sqrt(np.mean((plant.wander[1000:] - 31.5) ** 2)) / 4
    assert np.all(np.diff(numbers) > 0)
    assert run("track", record).stdout == live.read_text()
    assert np.nanstd(read_csv(live.read_text())["x"]) < 1
    assert "needs a live source" in refusal("serve", record, "--port", 0, *CLOSED)


def test_patching_the_mode_and_the_target():
    with serving() as service:
        patch = lambda **body: service.http.patch("/v1/control", json=body)  # noqa: E731
        eventually(lambda: service.get("/v1/estimate")["state"] == "locked")
        assert service.get("/v1/status")["control"]["actuator"]["sent"] == 0
        assert patch(mode="closed", target=[40, 25]).json()["mode"] == "closed"
        for body in ({"target": [99, 0]}, {"mode": "on"}, {"matrix": [[0, 0], [0, 0]]}):
            assert patch(**{"mode": "off"} | body).status_code == 422
        as_json = {"content-type": "application/json"}
        refused = service.http.patch("/v1/control", content='{"target": [NaN, 1]}', headers=as_json)
        assert (refused.status_code, "target" in refused.text) == (422, True)
        truths = list(itertools.islice(subscribe(service.url, types=["truth"]), 250))[50:]
        assert np.sqrt(np.mean([(m["x"] - 40) ** 2 + (m["y"] - 25) ** 2 for m in truths]) / 2) < 1.5
        assert service.get("/v1/settings")["control"]["target"] == [40, 25]
        assert service.metrics()["control_mode:closed"] == 1
        patch(mode="off")
        eventually(lambda: service.get("/v1/status")["control"]["command"] is None)


def test_a_subscriber_that_moves_the_mirror_is_told_to_park():
    control = {"mode": "closed", "on_stop": "park", "initial": [1, 2], "glide": 0}
    settings = flags(BRIGHT.settings() | {"control": control})
    with (
        serving("udp://127.0.0.1:0", *settings) as service,
        service.stream("types=command") as stream,
    ):
        assert json.loads(stream.recv())["apply"]
        service.http.patch("/v1/control", json={"mode": "off"})
        commands = []
        with contextlib.suppress(TimeoutError):
            while True:
                commands.append(json.loads(stream.recv(1)))
    assert len({command["seq"] for command in commands}) > 2
    assert {(command["u"], command["v"], command["apply"]) for command in commands} == {
        (1, 2, True)
    }


def test_the_loop_opens_on_an_inverted_axis_and_says_why():
    with serving(*CLOSED, "--set", "simulation.mirror_matrix=[[1,0],[0,-1]]") as service:
        fault = eventually(lambda: service.get("/v1/status")["control"]["fault"])
        metrics = service.metrics()
        assert metrics["loop_opened_total:no_response"] == metrics["control_mode:advise"] == 1
        assert fault in service.log


@pytest.mark.parametrize("on_stop", ["hold", "park"])
def test_a_serial_mirror_starts_from_initial_and_is_left_as_asked(on_stop):
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    control = {"actuator": f"serial://{os.ttyname(theirs)}", "initial": [1, 2], "rate": 50}
    control |= {"on_stop": on_stop, "mode": "closed", "slew": 20}
    with serving(*flags({"control": control})) as service:
        eventually(lambda: service.get("/v1/status")["control"]["actuator"]["sent"] > 12)
    lines = os.read(ours, 2**16).decode().splitlines()
    os.close(ours), os.close(theirs)
    assert lines[0] == "1.0000 2.0000"
    assert len(set(lines)) > 3
    assert (lines[-1] == lines[0]) == (on_stop == "park")
