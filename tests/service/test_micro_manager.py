"""Micro-Manager's own demo devices: a camera that sees beads, and the stage that they lie on."""

import contextlib
import itertools
import math
import subprocess
import time
import tomllib

import numpy as np
import pytest
from mm_test_adapters import device_adapter_path

from photonlock.core import PhotonlockError
from photonlock.hardware.actuators import Start, open_actuator
from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings
from tests.hardware.test_delivery import deliver
from tests.running import eventually, flags, run, serving
from tests.tools import require

pytestmark = pytest.mark.slow

DEVICES = {"Camera": "DCam", "XY": "DXYStage", "Z": "DStage", "DA": "D-DA"}
PROPERTIES = "Core,Initialize,1", "Core,Camera,Camera", "Core,XYStage,XY", "Core,Focus,Z"
CAMERA = "Mode,Fluorescent Beads", "PixelType,16bit", "Exposure,10"
SMALL = "region=0,0,63,47&exposure=0.005"


@pytest.fixture
def url(tmp_path, monkeypatch):
    lines = [
        f"Device,{label},DemoCamera,{name}" for label, name in (DEVICES | {"Hub": "DHub"}).items()
    ]
    lines += [f"Parent,{label},Hub" for label in DEVICES]
    lines += [f"Property,{line}" for line in (*PROPERTIES, *(f"Camera,{each}" for each in CAMERA))]
    (path := tmp_path / "beads.cfg").write_text("\n".join(lines) + "\n")
    monkeypatch.setenv("MICROMANAGER_PATH", str(device_adapter_path()))
    return f"mm://{path}"


def camera(url):
    return contextlib.closing(open_source(url, SourceSettings()))


def frames_of(batches, count):
    return list(itertools.islice((batch for batch in batches if batch.frame), count))


def outlet_to(actuator, source):
    settings = SourceSettings.parse({"control": {"actuator": actuator}}).sized(source.size)
    return contextlib.closing(open_actuator(settings, source))


def test_the_stage_is_calibrated_and_leads_a_bead_to_its_target(url, tmp_path):
    run("calibrate", url, "--set", "control.actuator=mm://XY", "-o", path := tmp_path / "mm.toml")
    matrix = tomllib.loads(path.read_text())["control"]["matrix"]
    assert np.array(matrix) == pytest.approx(-np.eye(2), abs=0.02)
    for is_field in False, True:
        with serving(url, "-c", path, *flags({"spot": {"field": is_field}})) as service:
            eventually(lambda: service.get("/v1/estimate")["state"] == "locked")
            time.sleep(1)
            row = service.get("/v1/estimate")
            target = row["x"] - 3.2, row["y"] - 2.4
            service.http.patch("/v1/control", json={"mode": "closed", "target": target})
            time.sleep(3)
            # The frames have no noise, so the stage's position tells where the bead truly is.
            controls = [service.get("/v1/status")["control"] for _ in range(20)]
            assert max(math.dist(each["position"], (3.2, 2.4)) for each in controls) < 0.1
            assert controls[-1]["mode"] == "closed"


def test_frames_have_the_region_and_exposure_asked_for(url):
    with camera(f"{url}?{SMALL}") as source:
        batches = frames_of(source.batches(), 20)
        assert (source.size, source.exposure, batches[0].frame.pixels.shape) == (
            (64, 48),
            0.005,
            (48, 64),
        )
        assert 5e6 <= np.median(np.diff([each.frame.t for each in batches])) < 12e6
        assert not any(each.lost for each in batches)


def test_an_overflow_is_counted_and_explained(url):
    with camera(url) as source:
        source.micro_manager.setCircularBufferMemoryFootprint(2)
        before = frames_of(batches := source.batches(), 3)
        time.sleep(0.5)
        after = frames_of(batches, 8)
        times, lost = [each.frame.t for each in before + after], sum(each.lost for each in after)
        assert "overflowed" in source.warnings[0] and np.all(np.diff(times) > 0)
        assert lost + 10 == pytest.approx(np.ptp(times) / np.median(np.diff(times)), rel=0.5)


def test_a_camera_that_stops_is_named_and_started_again(url):
    with camera(f"{url}?{SMALL}") as source:
        before = frames_of(batches := source.batches(), 3)
        source.micro_manager.stopSequenceAcquisition()
        after = frames_of(batches, 30)
        assert "has stopped sending frames" in source.warnings[0]
        assert 1.5e9 < np.diff([each.frame.t for each in before + after]).max() < 5e9


def test_stages_and_outputs_tell_their_place_and_limits_and_move(url):
    with camera(f"{url}?{SMALL}") as source:
        core = source.micro_manager
        core.setPosition("Z", 7)
        with outlet_to("mm://DA,Z", source) as outlet:
            assert outlet.start == Start((0, 7), ((0, 10), (-30, 30)))
            deliver(outlet, 2.5)
        assert (float(core.getProperty("DA", "Voltage")), core.getPosition("Z")) == (2.5, 0)
        with pytest.raises(PhotonlockError, match=r"XY stages: XY\. Others: Z, DA"):
            outlet_to("mm://xy", source)


def test_a_slow_stage_does_not_hold_up_the_frames(url):
    with camera(f"{url}?{SMALL}") as source, outlet_to("mm://XY", source) as outlet:
        source.micro_manager.setProperty("XY", "Velocity", 0.001)
        outlet.send(0, 0, 30, 30)
        assert len(frames_of(source.batches(), 50)) == 50
        assert source.micro_manager.deviceBusy("XY")


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("x", "names no file"),
        ("?exposure=nan", "needs an exposure"),
        ("?region=1,2,3", "needs a region"),
        ("?region=0,0,512,9", "512×512"),
        ("?roi=1", "unknown option 'roi'"),
        ("?adapters=/", "Failed to load device adapter.*MICROMANAGER_PATH"),
    ],
)
def test_a_bad_url_is_explained(url, ending, cause):
    with pytest.raises(PhotonlockError, match=cause):
        camera(url + ending)


def test_an_adapter_of_another_release_is_explained(url, tmp_path):
    calls = "InitializeModuleData CreateDevice DeleteDevice GetNumberOfDevices GetDeviceName "
    calls += "GetDeviceType GetDeviceDescription"
    answers = dict.fromkeys(calls.split(), 0) | {
        "GetModuleVersion": 10,
        "GetDeviceInterfaceVersion": 1,
    }
    code = "".join(f"long {name}(void) {{ return {value}; }}" for name, value in answers.items())
    build = require("cc"), "-shared", "-xc", "-", "-o", tmp_path / "libmmgr_dal_DemoCamera.so.0"
    subprocess.run(build, input=code, text=True, check=True)
    assert "mmcore install" in run("track", f"{url}?adapters={tmp_path}", status=1).stderr
