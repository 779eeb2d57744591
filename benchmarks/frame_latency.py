"""From sending a frame's last packet to receiving the mirror command, with `control.rate = 0`.

The yardstick is a bare Python UDP echo of the same packet, plus SciPy's `center_of_mass`. They take
turns, from the first frame on, while a 64×64 camera is learnt. Figures are medians of five runs.
"""

import socket
import struct
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import center_of_mass

from photonlock.hardware.source import Frame
from photonlock.hardware.wire.frames import encode_frame
from tests.oracles.cameras import LASER
from tests.running import flags, serving

from .latency import RUNS, echoing
from .measuring import Row, at_most

_FRAMES, _PERIOD = 3000, 0.005


def _trip(link: socket.socket, data: bytes, address: Any, t: int | None) -> float:
    time.sleep(_PERIOD / 3)
    began = time.perf_counter()
    link.sendto(data, address)
    while True:
        answer, seconds = link.recv(65536), time.perf_counter() - began
        if answer == data or (t is not None and struct.unpack("<4sIqff", answer)[2] >= t):
            return seconds


def _run(echo: Any, seed: int) -> Any:
    """Three percentiles, in microseconds, of our trips and of the yardstick's."""
    frames, ours, others = LASER.run(_FRAMES, seed)[1], [], []
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(5)
        # The film does not answer the mirror, so the mirror is said to move it by next to nothing.
        control = {"mode": "closed", "rate": 0, "delay": 0, "matrix": [[1e-4, 0], [0, 1e-4]]}
        control["actuator"] = f"udp://127.0.0.1:{link.getsockname()[1]}"
        settings = {"detector": {"width": 64, "height": 64}, "control": control}
        settings["input"] = {"frame_time": _PERIOD}
        with serving("udp://127.0.0.1:0", *flags(settings)) as service:
            for number, frame in enumerate(frames):
                t = round((number + 0.5) * _PERIOD * 1e9)
                (data,) = encode_frame(Frame(t, frame), number)
                ours.append(_trip(link, data, service.source_address, t))
                trip, began = _trip(link, data, echo, None), time.perf_counter()
                center_of_mass(frame)
                others.append(trip + time.perf_counter() - began)
    return np.percentile([ours, others], [50, 99, 99.9], axis=1) * 1e6


def measure() -> Iterator[Row]:
    with echoing() as echo:
        figures = np.median([_run(echo, seed) for seed in range(RUNS)], axis=0)
    for name, limit, (ours, others) in zip(("50", "99", "99.9"), (1.3, 5, 3), figures, strict=True):
        what = f"a frame to its command, {name}th percentile"
        yield at_most(what, ours / others, limit, "the yardstick's", f"{ours:.0f} µs")
