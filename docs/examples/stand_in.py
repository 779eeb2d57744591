"""Stands in for a bench, so that the guides can be followed with no hardware.

    python docs/examples/stand_in.py camera | array | two-mirrors

It sends light to UDP port 7000 and takes mirror commands on 7001. A second camera and mirror use
7002 and 7003, and that camera's clock is 1,000 s ahead. Stop it with Ctrl-C.
"""

import contextlib
import socket
import struct
import sys
import time

import numpy as np

from photonlock.core import make_events
from photonlock.hardware.sender import PacketSender

PERIOD, SIDE, SIGMA = 0.005, 64, 2.0
TURNED = np.array([[0.9, -0.3], [0.3, 0.9]])
# The pixels that each spot moves for a unit of each mirror's (u, v), and where the mirrors start.
BENCHES = {
    "camera": (0.2 * TURNED, 75.0),
    "array": (TURNED, 0.0),
    "two-mirrors": (np.kron([[1.0, 0.4], [1.0, -1.2]], TURNED), 0.0),
}
rng = np.random.default_rng()


def frame_of(x, y):
    """A CMOS camera's, with a gain of 2, an offset of 100 and some read noise."""
    across, down = (np.exp(-(((np.arange(SIDE) - at) / SIGMA) ** 2) / 2) for at in (x, y))
    photons = rng.poisson(1 + 200 * np.outer(down, across))
    return rng.normal(100 + 2 * photons, 3).astype(np.uint16)


def events_of(x, y, now):
    """10,000 photons a second from the spot, and as many dark counts."""
    spot = rng.normal((x, y), SIGMA, (rng.poisson(10_000 * PERIOD), 2))
    dark = rng.uniform(0, SIDE - 1, (rng.poisson(10_000 * PERIOD), 2))
    places = rng.permutation(np.concatenate([spot, dark])).round()
    return make_events(np.sort(rng.uniform(now - PERIOD, now, len(places))), *places.T)


def main(kind):
    matrix, rest = BENCHES[kind]
    count = len(matrix) // 2
    senders = [PacketSender(f"udp://127.0.0.1:{7000 + 2 * n}") for n in range(count)]
    mirrors = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
    for n, mirror in enumerate(mirrors):
        mirror.bind(("127.0.0.1", 7001 + 2 * n))
        mirror.setblocking(False)
    commands, wander, now = np.full((count, 2), rest), np.zeros((count, 2)), time.perf_counter()
    print(f"standing in for the {kind} bench until Ctrl-C", flush=True)
    while True:
        for n, mirror in enumerate(mirrors):
            with contextlib.suppress(BlockingIOError):
                while True:
                    commands[n] = struct.unpack("<4sIqff", mirror.recv(64))[3:]
        wander += rng.normal(0, 0.5 * PERIOD**0.5, wander.shape) - wander * PERIOD / 5
        spots = np.array([28, 35]) + wander + (matrix @ (commands.ravel() - rest)).reshape(count, 2)
        now += PERIOD
        time.sleep(max(now - time.perf_counter(), 0))
        for n, (sender, (x, y)) in enumerate(zip(senders, spots, strict=True)):
            # Until photonlock listens, the system refuses the packets.
            with contextlib.suppress(Exception):
                if kind == "array":
                    sender.write(events_of(x, y, now))
                else:
                    sender.write_frame(now - PERIOD / 2 + 1000 * n, frame_of(x, y))


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in BENCHES:
        sys.exit(__doc__)
    with contextlib.suppress(KeyboardInterrupt):
        main(sys.argv[1])
