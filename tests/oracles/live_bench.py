"""A spot behind a UDP mirror, in real time, seen by a sender that batches."""

import contextlib
import functools
import json
import socket
import struct
import threading
import time

import numpy as np

from photonlock.core import make_events
from photonlock.hardware.sender import PacketSender
from tests.running import eventually, flags, serving

from .beams import HUM

PLACE, TARGET = np.array([20.0, 40.0]), 31.5
SIZE = {"detector": {"width": 64, "height": 64}}


class LiveBench:
    """Its clock is the host's."""

    def __init__(self, matrix=((1, 0), (0, 1)), delay=0.002, beam=lambda t: PLACE):
        """`beam` gives the spot's places at some times, with the mirror at rest."""
        self._beam = beam
        self._matrix, self._delay = np.array(matrix, float), delay
        self._link = socket.socket(type=socket.SOCK_DGRAM)
        self._link.bind(("127.0.0.1", 0))
        self._link.settimeout(0.05)
        self.actuator = f"udp://127.0.0.1:{self._link.getsockname()[1]}"
        self.moves = [(0.0, 0.0, 0.0)]
        self.arrivals = []
        self._closed = False
        self._mirror = threading.Thread(target=self._take_commands)
        self._mirror.start()

    def _take_commands(self):
        while not self._closed:
            with contextlib.suppress(TimeoutError):
                *_, u, v = struct.unpack("<4sIqff", self._link.recv(99))
                self.moves.append((time.monotonic() + self._delay, u, v))

    def places(self, t):
        recent = 2
        while recent < len(self.moves) and self.moves[-recent][0] > t[0]:
            recent *= 2
        moves = np.array(self.moves[-recent - 1 :])
        current = np.maximum(np.searchsorted(moves[:, 0], t, side="right") - 1, 0)
        return self._beam(t) + moves[current, 1:] @ self._matrix.T

    @contextlib.contextmanager
    def sending(self, url, rate, batch, uneven=False, seed=0, dark_share=0.2, places=None, epoch=0):
        """Uneven batches are from a quarter to seven quarters of `batch` seconds."""
        places = places or self.places
        stop, rng = threading.Event(), np.random.default_rng(seed)

        def send():
            with PacketSender(url) as sender:
                end = time.monotonic()
                while not stop.is_set():
                    begin, end = end, end + batch * (rng.uniform(0.25, 1.75) if uneven else 1)
                    count = rng.poisson(rate * (end - begin))
                    t = np.sort(rng.uniform(begin, end, count))
                    blur, dark = rng.normal(0, 2, (count, 2)), rng.uniform(0, 63, (count, 2))
                    is_dark = rng.random((count, 1)) < dark_share
                    time.sleep(max(end - time.monotonic(), 0))
                    if count and not stop.is_set():
                        xy = np.where(is_dark, dark, places(t) + blur)
                        sender.write(make_events(t + epoch, *xy.round().T))
                        self.arrivals.append(time.monotonic())

        (thread := threading.Thread(target=send)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def close(self):
        self._closed = True
        self._mirror.join()
        self._link.close()


class TwoMirrors:
    """Each moves both spots. The two senders' clocks are a day apart."""

    def __init__(self, stack, matrices):
        self._stack, self._matrices = stack, matrices
        self.mirrors = {
            name: stack.enter_context(contextlib.closing(LiveBench(beam=lambda t: 0.0)))
            for name in matrices
        }

    def places(self, beam, t):
        rest = {"near": (28.0, 34.0), "far": (33.0, 29.0)}[beam]
        shifts = (
            each.places(t) @ self._matrices[name][beam].T for name, each in self.mirrors.items()
        )
        return rest + sum(shifts)

    def send(self, urls):
        for number, (beam, url) in enumerate(urls.items()):
            places = functools.partial(self.places, beam)
            sender = self.mirrors["first"].sending(
                url, 8000, 0.004, seed=number, places=places, epoch=86_400 * number
            )
            self._stack.enter_context(sender)


@contextlib.contextmanager
def subscribed(service, rate=200):
    """A list that fills with (host time, estimate)."""
    seen, stop = [], threading.Event()

    def listen():
        with service.stream(f"rate={rate}&types=estimate") as stream:
            while not stop.is_set():
                message = json.loads(stream.recv(30))
                seen.append((time.monotonic(), message))

    (thread := threading.Thread(target=listen)).start()
    try:
        eventually(lambda: seen)
        yield seen
    finally:
        stop.set()
        thread.join()


def hold_a_still_spot(rate, batch, uneven, seconds, scheme="udp", seed=0, **more):
    """Run the service with the loop closed from the start, then stop the sender.

    Returns the share of the stream that was locked after the first lock, the seconds from then
    until the spot stayed within 0.5 px of the target, the seconds from the last batch until the
    state left `locked`, and the final status.
    """
    with contextlib.closing(LiveBench()) as bench:
        control = {"mode": "closed", "actuator": bench.actuator}
        settings = flags(SIZE | {"control": control} | more)
        with serving(f"{scheme}://127.0.0.1:0", *settings) as service, subscribed(service) as seen:
            url = f"{scheme}://127.0.0.1:{service.source_address[1]}"
            with bench.sending(url, rate, batch, uneven, seed):
                time.sleep(seconds)
                status = service.get("/v1/status")
            eventually(lambda: seen[-1][1]["state"] != "locked")
        first, last = bench.arrivals[0], bench.arrivals[-1]
        grid = np.arange(first, last, 0.001)
        is_off = np.hypot(*(bench.places(grid) - TARGET).T) > 0.5
    times = np.array([host for host, _ in seen])
    is_locked = np.array([estimate["state"] == "locked" for _, estimate in seen])
    share = is_locked[np.argmax(is_locked) : np.searchsorted(times, last)].mean()
    let_go = times[np.flatnonzero(is_locked)[-1] + 1] - last
    return share, grid[is_off][-1] - times[np.argmax(is_locked)], let_go, status


def cancel_a_hum(seconds, seed=0):
    """The residual over the second half with the service closing the loop, and with no loop."""
    run, rate = HUM.run(2 * seconds, seed), HUM.scene.signal + HUM.scene.background
    paths, began = np.ascontiguousarray(run.path.T), []

    def beam(t):
        return np.column_stack([np.interp(t - began[0], run.t, path) for path in paths])

    with contextlib.closing(LiveBench(beam=beam)) as bench:
        settings = flags(SIZE | {"control": {"mode": "closed", "actuator": bench.actuator}})
        with serving("udp://127.0.0.1:0", *settings) as service:
            began.append(time.monotonic())
            url = f"udp://127.0.0.1:{service.source_address[1]}"
            with bench.sending(url, rate, 0.002, False, seed, HUM.scene.background / rate):
                time.sleep(seconds)
    grid = began[0] + np.arange(seconds / 2, seconds, 1e-4)
    return [np.sqrt(np.mean((at - TARGET) ** 2)) for at in (bench.places(grid), beam(grid))]
