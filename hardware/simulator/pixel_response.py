"""Dead time and afterpulsing for the simulated array."""

import heapq
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.compiler.jit import compiled
from ...core.events import EVENT, MAX_TIME, SECOND, Events
from ..settings import Simulation

# A larger detector's pixels share these timers, which two of them will hardly ever need at once.
_MOST_TIMERS = 2**22 + 15


class PixelResponse:
    """Dead time is not extended by what it blocks. An afterpulse has no afterpulse of its own."""

    def __init__(self, simulation: Simulation, size: tuple[int, int]) -> None:
        self._simulation, self._width = simulation, size[0]
        self._ready = np.full(min(math.prod(size), _MOST_TIMERS), -MAX_TIME)
        self._waiting = np.empty(0, EVENT)

    def draw_delays(self, rng: np.random.Generator, count: int) -> NDArray[np.int64]:
        """For each photon, the nanoseconds to its afterpulse, or 0 if it has none."""
        simulation = self._simulation
        seconds = simulation.dead_time + rng.exponential(simulation.afterpulse_delay, count)
        return (1 + (seconds * SECOND).astype(np.int64)) * (
            rng.random(count) < simulation.afterpulse
        )

    def respond(self, photons: Events, delays: NDArray[np.int64], until: int) -> Events:
        """What the pixels report before `until`."""
        dead = round(self._simulation.dead_time * SECOND)
        out = np.empty(2 * len(photons) + len(self._waiting), EVENT)
        fired, left = _fire(
            photons, delays, self._waiting, until, self._ready, self._width, dead, out
        )
        self._waiting = out[fired : fired + left].copy()
        return out[:fired]


@compiled
def _fire(
    photons: Any, delays: Any, waiting: Any, until: int, ready: Any, width: int, dead: int, out: Any
) -> tuple[int, int]:
    """Writes the events, and after them the afterpulses still to come. Returns both counts."""
    # The first entry gives the list its type.
    coming = [(until, np.float32(0), np.float32(0))][:0]
    for event in waiting:
        heapq.heappush(coming, (event.t, event.x, event.y))
    index = count = 0
    while index < len(photons) or (len(coming) and coming[0][0] < until):
        if index == len(photons) or (len(coming) and coming[0][0] < photons[index].t):
            (t, x, y), delay = heapq.heappop(coming), 0
        else:
            t, x, y, delay = photons[index].t, photons[index].x, photons[index].y, delays[index]
            index += 1
        pixel = (int(y + 0.5) * width + int(x + 0.5)) % len(ready)
        if t >= ready[pixel]:
            ready[pixel] = t + dead
            out[count].t, out[count].x, out[count].y = t, x, y
            count += 1
            if delay:
                heapq.heappush(coming, (t + delay, x, y))
    for number, (t, x, y) in enumerate(coming):
        out[count + number].t, out[count + number].x, out[count + number].y = t, x, y
    return count, len(coming)
