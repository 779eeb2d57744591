"""Frames through the running service."""

import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

from photonlock.core import Tracker
from photonlock.hardware.sender import PacketSender
from tests.oracles.frames import Camera
from tests.running import eventually, flags, read_csv, run, serving

pytestmark = pytest.mark.slow

SIZE = {"detector": {"width": 64, "height": 64}}
EXAMPLE = Path(__file__).parents[3] / "docs/examples/send_frames.py"


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_live_frames_their_recording_and_the_library_agree(scheme, tmp_path):
    t, frames, _ = Camera(100, 0.05).run(300)
    files = "--record", tmp_path / "a.plk", "-o", tmp_path / "a.csv", "--every", 0
    patient = SIZE | {"service": {"max_lag": 60}}
    with serving(f"{scheme}://127.0.0.1:0", *flags(patient), *files) as service:
        with PacketSender(f"{scheme}://127.0.0.1:{service.source_address[1]}") as sender:
            for number, each in enumerate(zip(t, frames, strict=True), 1):
                sender.write_frame(*each)
                if number % 5 == 0:
                    service.drained(number)
        assert service.drained(300)["processed"] == 300
    expected = Tracker(SIZE).feed_frames(t, frames)["x"][5:]
    for text in ((tmp_path / "a.csv").read_text(), run("track", tmp_path / "a.plk").stdout):
        assert read_csv(text)["x"][5:] == pytest.approx(expected, abs=1e-9)


def test_a_frame_of_another_size_is_counted_and_explained_until_good_ones_come():
    t, frames, _ = Camera(100, 0.05).run(400)
    with serving("tcp://127.0.0.1:0", *flags(SIZE)) as service:
        with PacketSender(f"tcp://127.0.0.1:{service.source_address[1]}") as sender:
            sender.write_frame(0, frames[0, :10])
            assert service.drained(1)["dropped"]["malformed"] == 1
            (warning,) = service.get("/v1/status")["warnings"]
            for each in zip(t, frames, strict=True):
                sender.write_frame(*each)
                time.sleep(0.004)
        assert service.drained(401)["processed"] > 300
        assert service.get("/v1/status")["warnings"] == []
    assert "64×10 pixels has come, but the detector is 64×64" in warning


def test_a_file_of_frames_is_replayed_at_its_own_pace(tmp_path):
    np.save(tmp_path / "a.npy", Camera(100, 0.05).run(100)[1])
    slow = {"input": {"frame_time": 0.03}, "service": {"ring": 4096}}
    with serving(tmp_path / "a.npy", *flags(slow)) as service:
        assert service.get("/v1/status")["events"]["received"] < 100
        assert service.drained(100)["processed"] == 100
        assert service.get("/v1/estimate")["state"] == "locked"


def test_the_example_sends_a_spot():
    with serving("tcp://127.0.0.1:0", *flags(SIZE)) as service:
        url = f"tcp://127.0.0.1:{service.source_address[1]}"
        with subprocess.Popen([sys.executable, EXAMPLE, url]) as example:
            try:
                row = eventually(lambda: (r := service.get("/v1/estimate"))["x"] and r)
            finally:
                example.kill()
    assert (row["x"], row["y"]) == pytest.approx((20, 40), abs=1)


CMOS = {"frame_rate": 200, "signal_rate": 2e5, "background_rate": 2e5, "diffusion": 2, "tau": 1}
CMOS |= {"gain": 2.2, "offset": 100, "read_noise": 3, "saturation": 4095}


@pytest.mark.parametrize("is_emccd", [False, True])
def test_the_simulated_camera_has_the_noise_that_it_is_given(tmp_path, is_emccd):
    camera = CMOS | {"signal_rate": 0, "background_rate": 4096 * 400, "exposure": 0.0025}
    words = flags({"simulation": camera | {"multiplication": is_emccd}})
    run("simulate", "-o", tmp_path / "a.npy", "--duration", 0.5, *words)
    frames = np.load(tmp_path / "a.npy")
    assert frames.shape == (100, 64, 64)
    assert frames.mean() == pytest.approx(100 + 2.2, abs=0.05)
    assert frames.var() == pytest.approx(3**2 + 1 / 12 + 2.2**2 * (1 + is_emccd), rel=0.02)


def test_the_simulated_camera_saturates_and_is_tracked_to_its_truth(tmp_path):
    words = flags({"simulation": CMOS | {"saturation": 150}})
    run("simulate", "-o", tmp_path / "a.plk", "--duration", 2, *words)
    rows, truth = read_csv(run("track", tmp_path / "a.plk").stdout), tmp_path / "a.truth.csv"
    t, x, _ = np.loadtxt(truth, delimiter=",", skiprows=1).T
    assert np.sqrt(np.mean((rows["x"] - np.interp(rows["t"], t, x))[50:] ** 2)) < 0.12


def test_the_simulated_camera_holds_a_closed_loop_and_shows_its_image():
    settings = {"simulation": CMOS, "control": {"mode": "closed", "target": [25, 36]}}
    with serving("sim", *flags(settings)) as service:
        eventually(lambda: service.get("/v1/status")["events"]["processed"] > 800, 60)
        estimate, status = service.get("/v1/estimate"), service.get("/v1/status")
        assert (estimate["x"], estimate["y"]) == pytest.approx((25, 36), abs=1.5)
        assert status["control"]["mode"] == "closed"
        assert service.get("/v1/settings")["input"]["gain"] == pytest.approx(2.2, rel=0.2)
        assert service.get("/v1/image")


@pytest.mark.statistical
def test_calibrate_measures_a_mirror_with_the_simulated_camera():
    matrix = [[0.9, -0.7], [0.5, 1.3]]
    words = flags({"simulation": CMOS | {"mirror_matrix": matrix, "diffusion": 0.5}})
    found = tomllib.loads(run("calibrate", *words).stdout)["control"]["matrix"]
    assert np.array(found) == pytest.approx(np.array(matrix), abs=0.06)
