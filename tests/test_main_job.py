"""The main job from end to end. `.ci/check-lowest` also runs it on the oldest dependencies."""

import base64
import json
import os
import socket
import struct
import subprocess

from tests.running import PHOTONLOCK, eventually, flags, run, serving

TOKEN = "s3cret/+=token"
COMMANDS = "serve", "watch", "track", "simulate", "inspect", "convert", "calibrate", "study"


def test_help():
    overview = run("--help", env=os.environ).stdout
    for command in COMMANDS:
        assert command in overview
        assert "--help" in run(command, "--help", env=os.environ).stdout


def test_a_spot_is_tracked_served_and_steered():
    env = os.environ | {"PHOTONLOCK_TOKEN": TOKEN}
    with socket.socket(type=socket.SOCK_DGRAM) as mirror:
        mirror.bind(("127.0.0.1", 0))
        mirror.settimeout(30)
        control = {"actuator": f"udp://127.0.0.1:{mirror.getsockname()[1]}"}
        settings = flags({"detector": {"width": 64, "height": 64}, "control": control})
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        with serving("udp://127.0.0.1:0", *settings, env=env, headers=bearer) as service:
            source = "udp://{}:{}".format(*service.source_address)
            command = [PHOTONLOCK, "simulate", "--to", source, "--seed", "1"]
            with subprocess.Popen(command) as simulation:
                try:
                    sign_in_as_the_page_does_and_see_a_lock(service)
                    assert "locked" in run("watch", service.url, "--count", 5, env=env).stdout
                    metrics = service.metrics()
                    assert metrics["events_processed_total"] > 0 < metrics["locks_total"]
                    for path in ("/", "/page/main.js", "/docs", "/openapi.json", "/v1/image"):
                        service.http.get(path).raise_for_status()
                    service.http.patch("/v1/control", json={"mode": "closed"}).raise_for_status()
                    eventually(lambda: moves(mirror.recv(99)))
                finally:
                    simulation.terminate()
    assert (simulation.returncode, service.process.returncode) == (0, 0)


def sign_in_as_the_page_does_and_see_a_lock(service):
    encoded = base64.urlsafe_b64encode(TOKEN.encode()).decode().rstrip("=")
    offers = ["photonlock", f"bearer.{encoded}"]
    with service.stream(
        "rate=20&types=estimate", subprotocols=offers, origin=service.url
    ) as stream:
        assert stream.subprotocol == "photonlock"
        eventually(lambda: json.loads(stream.recv(30))["state"] == "locked", 120)


def moves(packet):
    tag, _, _, u, v = struct.unpack("<4sIqff", packet)
    assert tag == b"PLC1"
    return (u, v) != (0, 0)
