"""EPICS searches by broadcast, so each of these tests runs itself again in a network namespace."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.epics.ndarray import pixels_of, shape_of, time_of
from tests.isolating import isolated
from tests.running import PHOTONLOCK, eventually, flags, refusal, serving

pytestmark = pytest.mark.slow

CAMERA = Path(__file__).parents[1] / "oracles/epics_camera.py"
MIRROR = {"actuator": "pva://CAM:U,CAM:V", "rate": 200, "delay": 0.003}


@contextlib.contextmanager
def camera(*codec):
    with subprocess.Popen([sys.executable, CAMERA, *codec]) as process:
        try:
            yield
        finally:
            process.kill()


def client():
    from p4p.client.thread import Context

    return Context("pva")


@isolated
def test_a_loop_closes_over_epics_and_recovers_when_the_camera_restarts():
    control = MIRROR | {"mode": "closed", "target": [25, 22]}

    def is_held():
        with client() as context:
            u, v = context.get(["CAM:U", "CAM:V"], timeout=20)
        return math.dist((u, v), (7, -8)) < 0.3

    with serving("pva://CAM:IMAGE", *flags({"control": control}), ready=False) as service:
        with camera():
            service.wait_until_ready()
            eventually(is_held)
            eventually(lambda: service.get("/v1/status")["events"]["lost"] > 3)
            assert 1000 < service.get("/v1/estimate")["t"] < 1300
        eventually(lambda: service.get("/v1/status")["control"]["actuator"]["error"])
        with camera("lz4"):
            eventually(is_held)
            row = eventually(lambda: (r := service.get("/v1/estimate"))["x"] and r)
            status = service.get("/v1/status")
    assert (row["x"], row["y"]) == pytest.approx((25, 22), abs=1)
    assert (status["control"]["mode"], status["control"]["actuator"]["error"]) == ("closed", None)


@pytest.mark.statistical
@isolated
def test_calibrate_measures_a_mirror_from_frames():
    command = [PHOTONLOCK, "calibrate", "pva://CAM:IMAGE", *flags({"control": MIRROR})]
    with camera():
        result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert tomllib.loads(result.stdout)["control"]["matrix"] == pytest.approx(np.eye(2), abs=0.06)


@isolated
def test_a_codec_that_is_not_read_is_named():
    with camera("zfp"):
        assert "compressed with 'zfp'" in refusal("track", "pva://CAM:IMAGE", env=os.environ)
        size = {"detector": {"width": 56, "height": 48}}
        with serving("pva://CAM:IMAGE", *flags(size)) as service:
            assert "zfp" in eventually(lambda: service.get("/v1/status")["warnings"])[0]


@isolated
def test_published_variables_show_the_estimate_on_loopback_and_are_read_only():
    from p4p.client.thread import RemoteError

    site = {"EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.2"}
    with serving("--set", "service.publish=pva://BEAM:", env=site) as service, client() as context:
        eventually(lambda: str(context.get("BEAM:STATE")) == "locked")
        eventually(lambda: context.get("BEAM:TARGET_Y").severity == 0)
        names = "X", "Y", "SIGMA_X", "SIGMA_Y", "SIGNAL_RATE", "TARGET_X", "TARGET_Y", "MODE"
        x, y, *sigmas, rate, target_x, target_y, mode = context.get([f"BEAM:{n}" for n in names])
        row = service.get("/v1/estimate")
        assert math.dist((x, y), (row["x"], row["y"])) < 8
        assert (0.05 < min(sigmas) < 3, rate > 10, x.severity) == (True, True, 0)
        assert (target_x, target_y, str(mode)) == (31.5, 31.5, "advise")
        with pytest.raises(RemoteError, match=r"service\.allow_epics_writes"):
            context.put("BEAM:MODE", "closed")
        sockets = psutil.Process(service.process.pid).net_connections("tcp")
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@isolated
def test_a_setting_lets_the_mode_and_target_be_written():
    from p4p.client.thread import RemoteError

    allowed = {"service": {"publish": ["pva://B:"], "allow_epics_writes": True}}
    with serving(*flags(allowed)) as service, client() as context:
        context.put(["B:TARGET_X", "B:TARGET_Y", "B:MODE"], [20, 40, "closed"])
        control = service.get("/v1/status")["control"]
        assert (control["mode"], control["target"]) == ("closed", [20, 40])
        for name, value in (
            ("B:X", 1),
            ("B:TARGET_X", math.nan),
            ("B:TARGET_Y", 1e6),
            ("B:MODE", 9),
        ):
            with pytest.raises(RemoteError):
                context.put(name, value)
        assert context.get(["B:TARGET_X", "B:TARGET_Y"]) == [20, 40]
        service.children[0].send_signal(signal.SIGSTOP)
        with pytest.raises(RemoteError, match="does not answer"):
            context.put("B:MODE", "off", timeout=20)
        service.children[0].send_signal(signal.SIGCONT)
        eventually(lambda: service.http.get("/v1/status").is_success)
        assert service.get("/v1/status")["control"]["mode"] == "closed"


def test_an_image_is_read_as_area_detector_writes_it():
    from tests.oracles.epics_camera import image_of

    pixels = np.arange(600, 612, dtype="u2").reshape(2, 6)
    for type_number in (6, 3):
        image = image_of(pixels, 1, 5.25, "lz4")
        image["codec.parameters"] = type_number
        assert np.array_equal(pixels_of(image, shape_of(image)), pixels)
    assert (time_of(image), time_of(image_of(pixels, 1, 631_152_000))) == (5_250_000_000, None)
    with pytest.raises(PhotonlockError, match="in colour"):
        shape_of(image_of(np.zeros((8, 8, 3), "u1"), 1, 1))
