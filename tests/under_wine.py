"""The service on Windows' own Python. `.ci/check-wine` sets that up and runs these."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.hardware.test_serial_drivers import driver
from tests.oracles.live_bench import SIZE, TARGET, LiveBench
from tests.running import eventually, flags, read_csv, serving

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def command(tmp_path):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    main = "from photonlock.service.cli import main; main()"
    # Under Wine, Python starts only if its standard streams are pipes or a terminal.
    pipes = "< <(:) > >(cat) 2> >(cat >&2)"
    (script := tmp_path / "photonlock").write_text(
        f'#!/bin/bash\nexec wine "$WINDOWS_PYTHON" -c "{main}" "$@" {pipes}\n'
    )
    script.chmod(0o755)
    return script


def windows_pythons():
    lines = (each.info["cmdline"] or [""] for each in psutil.process_iter(["cmdline"]))
    return [line for line in lines if line[0].lower().endswith("python.exe")]


def press_ctrl_c(service):
    service.process.send_signal(signal.SIGINT)
    assert service.process.wait(30) == 0, service.log
    eventually(lambda: not windows_pythons(), 5)


def is_held(service):
    control = service.get("/v1/status")["control"]
    return control["mode"] == "closed" and (control["residual"] or 9) < 1


def test_the_simulated_beam_is_held_streamed_recorded_and_replayed(command, tmp_path):
    arguments = "--record", "run.plk", "-o", "run.csv", "--every", 0.01
    given = flags({"control": {"mode": "closed"}, "service": {"state": "bench.state"}})
    with serving(*arguments, *given, command=command, cwd=tmp_path) as service:
        eventually(lambda: is_held(service))
        with service.stream("types=estimate") as stream:
            rows = [json.loads(stream.recv(10)) for _ in range(100)]
        assert abs(np.mean([row["x"] for row in rows]) - TARGET) < 1
        assert len(windows_pythons()) == 3
        press_ctrl_c(service)
    assert json.loads((tmp_path / "bench.state").read_text())["mirrors"]["default"]["position"]
    replay = command, "track", "run.plk", "--every", "0.01", "-o", "again.csv"
    subprocess.run(replay, cwd=tmp_path, check=True)
    served, again = (read_csv((tmp_path / name).read_text()) for name in ("run.csv", "again.csv"))
    assert len(served) > 100
    np.testing.assert_array_equal(served["x"], again["x"])


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_events_come_over_the_network_and_the_mirror_is_parked(command, scheme):
    with contextlib.closing(LiveBench()) as bench:
        control = {"mode": "closed", "actuator": bench.actuator, "on_stop": "park"}
        given = flags(SIZE | {"control": control})
        with serving(f"{scheme}://127.0.0.1:0", *given, command=command) as service:
            with bench.sending(f"{scheme}://127.0.0.1:{service.source_address[1]}", 5000, 0.005):
                eventually(lambda: is_held(service))
                assert np.abs(bench.places(np.array([time.monotonic()])) - TARGET).max() < 2
            press_ctrl_c(service)
    assert bench.moves[-1][1:] == (0, 0)


def test_a_com_port_takes_commands(command):
    with driver(lambda line: "OK\n") as (url, lines, _):
        subprocess.run(["wine", "cmd", "/c", "exit"], check=True)
        (port := Path(os.environ["WINEPREFIX"], "dosdevices", "com9")).unlink(missing_ok=True)
        port.symlink_to(url.removeprefix("serial://"))
        given = flags(SIZE | {"control": {"actuator": "serial://COM9", "reply": "OK"}})
        with serving("udp://127.0.0.1:0", *given, command=command) as service:
            service.http.patch("/v1/control", json={"position": [1.5, -2]}).raise_for_status()
            eventually(lambda: "1.5000 -2.0000" in lines)
            press_ctrl_c(service)
