"""Whether learning holds up a source and an actuator that are written in Python.

The trips are those of `latency`. The yardstick is the same service with every setting given.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .latency import BEAM, RUNS, UNTOLD, bench, echoing, figures
from .measuring import Row

_PLUGINS = """
import socket, struct
import numpy as np
from photonlock.core import EVENT
from photonlock.hardware.source import Batch

class Source:
    size = progress = None

    def __init__(self, name, settings):
        self.link = socket.socket(type=socket.SOCK_DGRAM)
        self.link.bind(("127.0.0.1", 0))
        self.link.settimeout(0.05)
        self.address, self.close = self.link.getsockname(), self.link.close

    def batches(self):
        while True:
            try:
                data = bytearray(self.link.recv(65536)[16:])
            except TimeoutError:
                data = bytearray()
            yield Batch(np.frombuffer(data, EVENT))

class Actuator:
    def __init__(self, url, settings):
        self.link = socket.socket(type=socket.SOCK_DGRAM)
        self.link.connect(("127.0.0.1", int(url.rpartition(":")[2])))
        self.close = self.link.close

    def send(self, seq, t, u, v):
        self.link.send(struct.pack("<4sIqff", b"PLC1", seq, t, u, v))
"""
_ENTRY_POINTS = """
[photonlock.sources]
python = in_python:Source
[photonlock.actuators]
python = in_python:Actuator
"""
_TOLD = BEAM.scene.settings()
_TOLD["motion"]["lines"] = [list(line) for line in BEAM.lines]


@contextlib.contextmanager
def _plugins() -> Iterator[dict[str, str]]:
    """The environment in which `python://` is a source and an actuator."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in_python.py").write_text(_PLUGINS)
        (info := Path(folder, "in_python-1.dist-info")).mkdir()
        (info / "METADATA").write_text("Name: in_python\nVersion: 1\n")
        (info / "entry_points.txt").write_text(_ENTRY_POINTS)
        yield {"PYTHONPATH": folder}


def measure() -> Iterator[Row]:
    with echoing() as echo, _plugins() as env:

        def slow_share(settings: dict, seed: int) -> float:
            with bench("python", settings, echo, seed, env) as (prober, _):
                return figures(prober.trips()[0])[3]

        slow_shares = [[slow_share(each, seed) for each in (UNTOLD, _TOLD)] for seed in range(RUNS)]
    learning, told = np.median(slow_shares, axis=0)
    yield Row(
        "trips over 1 ms, with a source and an actuator in Python",
        f"{learning:.2f}% ({told:.2f}% with every setting given)",
        "≤ 0.1 points more",
        learning - told <= 0.1 + 1e-9,
    )
