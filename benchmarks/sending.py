"""A paced TCP sender that is cheap enough to share a machine with the service."""

import socket
import threading
import time
from typing import Any

import numpy as np

from photonlock.hardware.wire.packets import encode_events
from tests.oracles.scenes import Scene

_PACKET_EVENTS = 8192


def steady_scene(rate: float) -> Scene:
    """Half signal. The spot is nearly still, so that a short run can be sent over and over."""
    return Scene(2, rate / 2, rate / 2, 0.01)


class Flood(threading.Thread):
    """Sends a scene at its own rate, or flat out if `paced` is false."""

    def __init__(self, address: Any, scene: Scene, seconds: float, paced: bool = True) -> None:
        super().__init__()
        self.sent = 0
        self.seconds_taken = 0.0
        self._address, self._seconds, self._paced = address, seconds, paced
        self._rate = scene.signal + scene.background
        events = scene.run(2e6 / self._rate).events
        self._packets = np.array_split(events, len(events) // _PACKET_EVENTS)

    def run(self) -> None:
        """The packets come in a random order, since a repeat would be a vibration."""
        rng, clock = np.random.default_rng(0), 0
        with socket.create_connection(self._address) as sender:
            began = time.monotonic()
            while time.monotonic() - began < self._seconds:
                for number in rng.integers(len(self._packets), size=64).tolist():
                    events = self._packets[number]
                    events["t"] += clock + round(1e9 / self._rate) - events["t"][0]
                    clock = int(events["t"][-1])
                    early = clock * 1e-9 - (time.monotonic() - began)
                    if self._paced and early > 0:
                        time.sleep(early)
                    sender.sendall(encode_events(events, self.sent))
                    self.sent += len(events)
            self.seconds_taken = time.monotonic() - began
