"""After a restart or an outage, the mirror goes on from where it is."""

import contextlib
import signal
import socket
import struct

import numpy as np
import pytest

from photonlock.core import Controller, PhotonlockError, Tracker
from photonlock.hardware.actuators import Start
from photonlock.service.engine.resuming import resume
from photonlock.service.engine.state import Saved, read_state
from tests.oracles.live_bench import SIZE
from tests.running import eventually, flags, refusal, serving

pytestmark = pytest.mark.slow

NOTHING = Start(None, None)


def resumed(start, saved, **control):
    controller = Controller(Tracker(SIZE | {"control": {"range": [0, 150]} | control}))
    return controller, resume(controller, start, saved)


def test_the_driver_beats_the_state_file_which_beats_the_settings():
    saved = Saved((20, 30), (10, 12))
    assert resumed(NOTHING, None)[0].position == (75, 75)
    assert resumed(NOTHING, saved, initial=[1, 2])[0].position == (20, 30)
    assert resumed(Start((-0.01, 40), None), saved)[0].position == (0, 40)
    with pytest.raises(PhotonlockError, match=r"\(-5, 40\) according to its driver.* 0 to 150"):
        resumed(Start((-5, 40), None), saved)


def test_the_saved_target_holds_unless_the_settings_have_changed_theirs():
    assert resumed(NOTHING, Saved((1, 1), (10, 12)))[0].target == (10, 12)
    assert resumed(NOTHING, Saved((1, 1), (10, 12), (5, 5)), target=[5, 5])[0].target == (10, 12)
    assert resumed(NOTHING, Saved((1, 1), (10, 12), (5, 5)), target=[7, 7])[0].target == (7, 7)
    controller, (warning,) = resumed(NOTHING, Saved((1, 1), (100, 12)))
    assert (controller.target, "not used" in warning) == ((31.5, 31.5), True)


def test_commands_keep_to_the_actuators_own_limits_too():
    controller, (warning,) = resumed(Start(None, ((10, 200), (-5, 100))), None)
    assert (controller.bounds, "wider" in warning) == (((10, 150), (0, 100)), True)
    with pytest.raises(PhotonlockError, match="range of u, 10 to 150"):
        controller.change(position=(5, 50))
    assert resumed(Start(None, ((0, 150), (-5, 200))), None)[1] == []


@contextlib.contextmanager
def mirror(port=0):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", port))
        link.settimeout(30)
        yield link


def heard(link):
    return struct.unpack("<4sIqff", link.recv(99))[3:]


def heard_until(link, goal):
    commands = [heard(link)]
    while commands[-1] != goal:
        commands.append(heard(link))
    return np.array(commands)


def test_a_move_outlasts_an_outage_and_a_kill(tmp_path):
    with mirror() as link:
        port, state = link.getsockname()[1], tmp_path / "bench.state"
        control = {
            "actuator": f"udp://127.0.0.1:{port}",
            "range": [0, 150],
            "slew": 50,
            "rate": 100,
        }
        settings = flags(SIZE | {"control": control, "service": {"state": state}})
        with serving("udp://127.0.0.1:0", *settings) as service:
            change = {"position": [20, 75], "target": [10, 12]}
            service.http.patch("/v1/control", json=change).raise_for_status()
            first = heard(link)
            link.close()
            eventually(lambda: service.get("/v1/status")["control"]["actuator"]["failed"] > 5)
            status = service.get("/v1/status")
            with mirror(port) as link:
                after = heard_until(link, (20, 75))
            eventually(lambda: read_state(state).position == (20, 75))
            service.children[0].send_signal(signal.SIGKILL)
    assert "held until commands get through" in status["warnings"][-1]
    assert first[0] >= 74.5 and after[0] == pytest.approx(status["control"]["position"])
    assert after[0, 0] > 30 and np.abs(np.diff(after, axis=0)).max() <= 0.5 + 1e-4
    with (
        mirror(port) as link,
        serving("udp://127.0.0.1:0", *settings, "--set", "control.mode=closed") as service,
    ):
        assert heard(link) == (20, 75)
        assert service.get("/v1/status")["control"]["target"] == [10, 12]
    state.write_text(state.read_text()[:-9])
    assert "bench.state is damaged" in refusal("serve", "--port", 0, *settings)
