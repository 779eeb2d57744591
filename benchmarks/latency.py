"""From sending one event to receiving the mirror command, with `control.rate = 0`.

The yardstick is a bare Python UDP echo. Both get a datagram each millisecond, in turns.
"""

import contextlib
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from tests.oracles.scenes import BRIGHT
from tests.running import flags, packet, serving

from .measuring import Row, at_most

_ECHO = """
import socket
link = socket.socket(type=socket.SOCK_DGRAM)
link.bind(("127.0.0.1", 0))
print(link.getsockname()[1], flush=True)
while True:
    link.sendto(*link.recvfrom(65536))
"""
# Apart from this process, whose GIL it would otherwise share. The polling is the page's.
_AUDIENCE = """
import sys, time, types, httpx
from benchmarks.subscribers import audience
with audience(types.SimpleNamespace(url=sys.argv[1]), 50), httpx.Client(trust_env=False) as page:
    print(flush=True)
    while True:
        page.get(sys.argv[1] + "/v1/image"), page.get(sys.argv[1] + "/v1/status"), time.sleep(0.2)
"""
_TRIPS = 4000
_SCENE = BRIGHT.but(background=0, diffusion=0.01)


@contextlib.contextmanager
def _helper(script: str, *arguments: str) -> Iterator[str]:
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.kill()


class _Prober:
    def __init__(self, link: socket.socket, tracker: Any, echo: Any) -> None:
        self._link, self._tracker, self._echo = link, tracker, echo
        self._events, self._sent = _SCENE.run(3 * _TRIPS / 1000).events, 0
        self._shift = np.zeros(2)

    def trips(self) -> tuple[Any, Any]:
        """Round trips in seconds, to the tracker and to the echo."""
        ours, echoes = [], []
        for _ in range(_TRIPS):
            event = self._events[self._sent : self._sent + 1].copy()
            event["x"], event["y"] = event["x"] + self._shift[0], event["y"] + self._shift[1]
            data, t = packet(event, self._sent), int(event["t"][0])
            self._sent += 1
            ours.append(self._trip(data, self._tracker, t))
            echoes.append(self._trip(data, self._echo, None))
        return np.array(ours[200:]), np.array(echoes[200:])

    def _trip(self, data: bytes, address: Any, t: int | None) -> float:
        time.sleep(0.0005)
        began = time.perf_counter()
        self._link.sendto(data, address)
        while True:
            answer, seconds = self._link.recv(99), time.perf_counter() - began
            if answer == data:
                return seconds
            _, _, newest, *self._shift[:] = struct.unpack("<4sIqff", answer)
            if newest == t:
                return seconds


def measure() -> Iterator[Row]:
    with socket.socket(type=socket.SOCK_DGRAM) as link, _helper(_ECHO) as port:
        link.bind(("127.0.0.1", 0))
        link.settimeout(5)
        control = {"mode": "closed", "rate": 0, "delay": 0, "glide": 0}
        control["actuator"] = f"udp://127.0.0.1:{link.getsockname()[1]}"
        settings = flags(_SCENE.settings() | {"control": control})
        with serving("udp://127.0.0.1:0", *settings) as service:
            prober = _Prober(link, service.source_address, ("127.0.0.1", int(port)))
            alone, echo = prober.trips()
            with _helper(_AUDIENCE, service.url):
                watched, _ = prober.trips()
    for what, share, limit in (("median", 50, 1.7), ("99th percentile", 99, 5)):
        ours, theirs = (np.percentile(times, share) * 1e6 for times in (alone, echo))
        yield at_most(what, ours / theirs, limit, "the echo's", f"{ours:.0f} µs; echo {theirs:.0f}")
    ratio = np.median(watched) / np.median(alone)
    yield at_most("median with 50 subscribers and the page's polling", ratio, 1.33, "that alone")
