"""Measuring the mirror with feedback paused: it steps back and forth at uneven times.

The steps follow the clock and the photons are binned by their own times, so batches change nothing.
"""

import math

import numpy as np

from ..arrays import Floats
from ..events import SECOND
from ..evidence.response import TRACE_BINS, Response
from ..model.scene import Scene
from ..settings import Control
from .trace import BINS_PER_DWELL, LARGEST_MOVE, PHOTONS_PER_STEP, Answer, Trace

FULL_STEP = 1.5
"""In widths of the spot."""

# Well above the jitter in a host's timing, which must not blur the answer away.
_SHORTEST_DWELL = 0.015
# Steps this uneven tell a late answer from an inverted one.
_LONGEST_DWELL = 3.0


class Probe:
    def __init__(
        self,
        response: Response,
        control: Control,
        scene: Scene,
        way: Floats,
        size: float,
        now: int,
        period: float,
        hertz: Floats,
        latest: float,
    ) -> None:
        """`way` is a unit vector on the detector, `size` the first step in pixels, `period` the
        seconds between commands, `hertz` the beam's lines, and `latest` the greatest lateness to
        look for."""
        self.size, self._hertz = size, hertz
        self._is_waiting, width = False, math.sqrt(scene.spot[0, 0])
        self._response, self._way, self._width = response, way, width
        travel = np.abs(np.linalg.solve(control.matrix, way)).max() * FULL_STEP * width
        travel += control.backlash
        settling = 0.5 * control.delay + 2 * control.slowness + travel / control.slew
        useful_rate = scene.signal_rate * width**2 / scene.photon_variance()
        dwell = max(PHOTONS_PER_STEP / useful_rate, _SHORTEST_DWELL, settling, period)
        # From here on, times are in bins since the first command of the probe acts.
        self._bin = math.ceil(dwell / BINS_PER_DWELL * SECOND)
        self._settling = math.ceil(settling * SECOND / self._bin)
        self._latest = min(round(latest * SECOND / self._bin), TRACE_BINS // 4)
        self._sent, self._began = now, now + round(control.delay * SECOND)
        self._starts, self._due, self._offset = [0], self._settling + BINS_PER_DWELL, 0.0
        self._measured, self._rng = 0, np.random.default_rng(now % 2**32)
        response.begin_trace(self._began, self._bin)

    def offset(self, now: int) -> Floats:
        """How many pixels from its base the mirror is to be sent at `now`."""
        acts = (now - self._sent) // self._bin
        if self._due <= acts < TRACE_BINS:
            self._offset, self._is_waiting = 0.0 if self._offset else self.size, False
            self._starts.append(acts)
            dwell = BINS_PER_DWELL * _LONGEST_DWELL ** self._rng.random()
            self._due = acts + self._settling + round(dwell)
        return self._offset * self._way

    def back_off(self, now: int) -> None:
        """The spot is lost: the light may have faded, or a step may have thrown it."""
        acts = (now - self._sent) // self._bin
        if self._offset and self._starts[-1] <= acts < TRACE_BINS:
            self._starts.append(acts)
        if not self._is_waiting:
            self.size /= 3
        self._offset, self._is_waiting = 0.0, True
        self._due = acts + self._settling + BINS_PER_DWELL

    def trace(self, reported: int) -> Trace | None:
        """None if no step has begun since the last."""
        known = (reported - self._began) // self._bin
        is_over, done = abs(known) >= TRACE_BINS, sum(start < known for start in self._starts)
        if done <= self._measured and not is_over:
            return None
        self._measured, bins = done, self._response.bins[: max(known, 0)].copy()
        times = self._bin, tuple(self._starts), self._settling, self._latest
        return Trace(bins, *times, self._way, self.size, self._width, self._hertz, is_over)

    def resize(self, answer: Answer) -> None:
        """A strong mirror must not throw the spot out of the gate, nor a weak one go unseen."""
        safe = min(LARGEST_MOVE / (answer.gain + answer.error), FULL_STEP) * self._width
        self.size = min(2 * self.size, max(safe, self.size))
