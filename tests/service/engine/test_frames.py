"""Frames through the running service."""

import subprocess
import sys
import time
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
