import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.running import PHOTONLOCK, eventually, flags, read_csv, serving
from tests.tools import require

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLES = DOCS / "examples"


def test_the_page_shows_the_examples_as_they_are():
    page = (DOCS / "own-detector.md").read_text()
    for name in ("send.py", "send.c", "my_detector.py"):
        assert (EXAMPLES / name).read_text().replace("  # noqa: E401, I001", "") in page


@pytest.mark.parametrize("language", ["python", "c"])
def test_the_example_senders_are_tracked(language, tmp_path):
    command = [sys.executable, EXAMPLES / "send.py"]
    if language == "c":
        command = [tmp_path / "send"]
        subprocess.run([require("cc"), EXAMPLES / "send.c", "-o", *command], check=True)
    size = flags({"detector": {"width": 64, "height": 64}})
    with serving("udp://127.0.0.1:0", *size, "-o", tmp_path / "out.csv", "--every", 0) as service:
        with subprocess.Popen([*command, str(service.source_address[1])]) as sender:
            eventually(lambda: service.get("/v1/status")["events"]["received"] > 3000)
            assert sender.poll() is None
            sender.terminate()
        assert service.drained(3000)["lost"] == 0
    rows = read_csv((tmp_path / "out.csv").read_text())
    assert np.nanmedian([rows["x"], rows["y"]], axis=1) == pytest.approx([20, 40], abs=0.5)


def test_a_plug_in_works_in_serve_and_convert(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "my_detector.py", tmp_path)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[photonlock.sources]\nmine = my_detector:MyDetector\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with serving("mine://anything") as service:
        x = eventually(lambda: service.get("/v1/estimate")["x"])
    assert x == pytest.approx(20, abs=3)
    with subprocess.Popen([PHOTONLOCK, "convert", "mine://", tmp_path / "out.npy"]) as process:
        io = psutil.Process(process.pid)
        eventually(
            lambda: len(list(tmp_path.glob(".out.npy*"))) and io.num_ctx_switches().voluntary
        )
        slept = io.num_ctx_switches().voluntary
        eventually(lambda: io.num_ctx_switches().voluntary > slept + 50)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert np.load(tmp_path / "out.npy")["y"].mean() == pytest.approx(40, abs=1)
