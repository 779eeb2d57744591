"""From sending a datagram to receiving the mirror command, with `control.rate = 0`.

The yardstick is a bare Python UDP echo. Both get a datagram each millisecond, in turns, from the
first event on, while a vibrating beam is found and learnt. Each figure is the median of five runs.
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

from tests.oracles.beams import PLAIN, Beam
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
_TRIPS, RUNS, _PERIOD = 4000, 5, 0.001
BEAM = Beam(PLAIN.but(whole_pixels=False), ((47.0, 1.0, 0.005),))
UNTOLD = {"detector": {"width": PLAIN.side, "height": PLAIN.side}}


@contextlib.contextmanager
def _helper(script: str, *arguments: str) -> Iterator[str]:
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.kill()


@contextlib.contextmanager
def echoing() -> Iterator[tuple[str, int]]:
    with _helper(_ECHO) as port:
        yield "127.0.0.1", int(port)


class _Prober:
    """Plays the beam in real time, moved by the newest command."""

    def __init__(self, link: socket.socket, tracker: Any, echo: Any, seed: int) -> None:
        self._link, self._tracker, self._echo = link, tracker, echo
        events = BEAM.run(2.1 * _TRIPS * _PERIOD, seed).events
        ticks = events["t"] // round(_PERIOD * 1e9)
        self._packets = iter(np.split(events, np.flatnonzero(np.diff(ticks)) + 1))
        self._sent, self._shift = 0, np.zeros(2)

    def trips(self) -> tuple[Any, Any]:
        """Round trips in seconds, to the tracker and to the echo."""
        ours, echoes, origin = [], [], None
        for _ in range(_TRIPS):
            events = next(self._packets)
            for axis, shift in zip("xy", self._shift, strict=True):
                events[axis] = (events[axis] + shift).clip(0, PLAIN.side - 1)
            data, t = packet(events, self._sent), int(events["t"][-1])
            self._sent += len(events)
            due = (t * 1e-9 // _PERIOD + 1) * _PERIOD
            origin = origin or time.perf_counter() - due
            ours.append(self._trip(data, self._tracker, int(events["t"][0]), origin + due))
            echoes.append(self._trip(data, self._echo, None, origin + due + _PERIOD / 2))
        return np.array(ours), np.array(echoes)

    def _trip(self, data: bytes, address: Any, t: int | None, due: float) -> float:
        # Even when behind, since the other side must have gone back to sleep.
        time.sleep(max(due - time.perf_counter(), _PERIOD / 5))
        began = time.perf_counter()
        self._link.sendto(data, address)
        while True:
            answer, seconds = self._link.recv(65536), time.perf_counter() - began
            if answer == data:
                return seconds
            _, _, newest, *self._shift[:] = struct.unpack("<4sIqff", answer)
            if t is not None and newest >= t:
                return seconds


@contextlib.contextmanager
def bench(
    scheme: str, settings: dict[str, Any], echo: Any, seed: int, env: Any = None
) -> Iterator[tuple[_Prober, str]]:
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(5)
        control = {"mode": "closed", "rate": 0, "delay": 0, "glide": 0}
        control["actuator"] = f"{scheme}://127.0.0.1:{link.getsockname()[1]}"
        options = flags(settings | {"control": control})
        with serving(f"{scheme}://127.0.0.1:0", *options, env=env) as service:
            yield _Prober(link, service.source_address, echo, seed), service.url


def figures(times: Any) -> list[float]:
    """Three percentiles in microseconds, and the percentage of trips over 1 ms."""
    return [*np.percentile(times, [50, 99, 99.9]) * 1e6, 100 * np.mean(times > 0.001)]


def measure() -> Iterator[Row]:
    runs, watched = [], 0.0
    with echoing() as echo:
        for seed in range(RUNS):
            with bench("udp", UNTOLD, echo, seed) as (prober, url):
                runs.append([figures(times) for times in prober.trips()])
                if seed == 0:
                    with _helper(_AUDIENCE, url):
                        watched = np.median(prober.trips()[0]) * 1e6
    ours, echoes = np.median(runs, axis=0)
    for index, (what, limit) in enumerate(
        (("median", 1.3), ("99th percentile", 5), ("99.9th percentile", 3))
    ):
        detail = f"{ours[index]:.0f} µs; echo {echoes[index]:.0f}"
        yield at_most(what, ours[index] / echoes[index], limit, "the echo's", detail)
    yield Row("trips over 1 ms", f"{ours[3]:.2f}% (echo {echoes[3]:.2f}%)")
    ratio = watched / runs[0][0][0]
    yield at_most("median with 50 subscribers and the page's polling", ratio, 1.33, "that alone")
