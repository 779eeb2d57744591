"""A vibrating beam behind a real mirror, followed within each command's stay.

It has none of the product's code but the controller under test.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy.linalg import expm

from photonlock.core import EVENT, Controller, Tracker

from .beams import Beam

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
TICK, DELAY_TICKS, PARTS, MIDDLE = 10**6, 2, 10, 31.5
_PART, _PLAYS = TICK // PARTS, 16


@dataclass(frozen=True)
class RealMirror:
    """`hysteresis` is the loop's width over the travel, for a swing of ±`travel`."""

    resonance: tuple | None = None
    lag: float = 0.0
    hysteresis: float = 0.0
    travel: float = 4.0
    matrix: tuple = ((1, 0), (0, 1))

    def half_part(self):
        """What half of a part does to its distance from the command, and to its speed."""
        seconds = _PART * 0.5e-9
        if self.resonance:
            omega, damping = 2 * np.pi * self.resonance[0], self.resonance[1]
            return expm(np.array([[0, 1], [-(omega**2), -2 * damping * omega]]) * seconds)
        return np.diag([np.exp(-seconds / self.lag) if self.lag else 0.0, 0.0])

    def told(self):
        return {"resonance": self.resonance} if self.resonance else {"lag": self.lag}


PERFECT = RealMirror()


@numba.njit(cache=True)
def _tick(command, state, plays, hysteresis, travel, half, matrix, shifts):
    for axis in range(2):
        goal = (1 - 2 * hysteresis) * command[axis]
        for k in range(_PLAYS):
            slack = (k + 0.5) * travel / _PLAYS
            plays[axis, k] = min(max(plays[axis, k], command[axis] - slack), command[axis] + slack)
            goal += 4 * hysteresis / _PLAYS * plays[axis, k]
        off, speed = state[axis, 0] - goal, state[axis, 1]
        for step in range(2 * PARTS):
            off, speed = (
                half[0, 0] * off + half[0, 1] * speed,
                half[1, 0] * off + half[1, 1] * speed,
            )
            if step % 2 == 0:
                shifts[step // 2] += matrix[:, axis] * (goal + off)
        state[axis, 0], state[axis, 1] = goal + off, speed


@numba.njit(cache=True)
def _shifted(events, is_signal, shifts, first):
    seen = np.empty(len(events), np.bool_)
    for i in range(len(events)):
        if is_signal[i]:
            shift = shifts[(events[i].t - first) // _PART]
            events[i].x, events[i].y = events[i].x + shift[0], events[i].y + shift[1]
        events[i].x, events[i].y = np.rint(events[i].x), np.rint(events[i].y)
        seen[i] = min(events[i].x, events[i].y) >= 0 and max(events[i].x, events[i].y) < 64
    return events[seen]


class Rig:
    def __init__(self, beam, seconds, seed=0, mirror=PERFECT, **options):
        self.beam, self.mirror, self.ticks = beam, mirror, round(seconds * 1000)
        continuous = beam.scene if isinstance(beam, Beam) else beam
        continuous = continuous.but(whole_pixels=False)
        source = beam.but(scene=continuous) if isinstance(beam, Beam) else continuous
        self.run = source.run(seconds, seed, **options)
        self._bounds = np.searchsorted(self.run.events["t"], np.arange(self.ticks + 1) * TICK)
        self._state, self._plays = np.zeros((2, 2)), np.zeros((2, _PLAYS))
        self._response = mirror.half_part(), np.array(mirror.matrix, float)
        self.sent = np.zeros((self.ticks + DELAY_TICKS, 2))
        self.shifts = np.zeros((self.ticks, PARTS, 2), np.float32)

    def step(self, tick, command):
        """The events of one millisecond, at whose start `command` was sent."""
        self.sent[tick + DELAY_TICKS], mirror = command, self.mirror
        memory = self._state, self._plays, mirror.hysteresis, mirror.travel
        _tick(self.sent[tick], *memory, *self._response, self.shifts[tick])
        span = slice(self._bounds[tick], self._bounds[tick + 1])
        events = np.array(self.run.events[span], EVENT)
        return _shifted(events, self.run.is_signal[span], self.shifts[tick], tick * TICK)

    def close_loop(self, each_tick=None, **control):
        """Told the detector's size and, unless `control` says otherwise, the mirror."""
        control = {"mode": "closed"} | self.mirror.told() | control
        self.tracker = Tracker(SIZE_ONLY | {"control": control}, None)
        self.controller, position = Controller(self.tracker), (0.0, 0.0)
        for tick in range(self.ticks):
            if each_tick:
                each_tick(tick / 1000, self.controller)
            command = self.controller.command(tick * TICK)
            position = command[:2] if command and command.apply else position
            self.tracker.feed(self.step(tick, position))
        return self

    def misses(self, shifts=None):
        """From the target, over the second half."""
        half = self.ticks // 2
        shifts = (self.shifts if shifts is None else shifts)[half:].reshape(-1, 2)
        times = half * TICK + (np.arange(len(shifts)) + 0.5) * _PART
        return self.run.truth(times) + shifts - MIDDLE

    def residual(self, shifts=None):
        return np.sqrt(np.mean(self.misses(shifts) ** 2))

    def open_residual(self):
        return self.residual(0 * self.shifts)

    def reference(self):
        """The told filter and a perfect mirror, predicting to the middle of each command's stay."""
        rounded = self.run.events.copy()
        rounded["x"], rounded["y"] = np.rint(rounded["x"]), np.rint(rounded["y"])
        sent_at = (np.arange(self.ticks) - DELAY_TICKS).clip(0) * TICK
        ahead = self.beam.told_track(rounded, sent_at, (DELAY_TICKS + 0.5) / 1000)
        return self.residual(np.repeat(MIDDLE - ahead[:, None], PARTS, axis=1))

    def best_integrator(self, reaches=(5.0, 7.0, 10.0), more_gains=()):
        """The least residual of a windowed centroid and integrator, with a perfect mirror."""
        events = self.run.events
        given = np.c_[events["x"], events["y"]].astype(float), self.run.is_signal, self._bounds
        return min(
            self.residual(np.repeat(_integrated(*given, reach, gain)[:, None], PARTS, axis=1))
            for reach in reaches
            for gain in (0.1, 0.14, 0.18, 0.21, 0.24, 0.27, 0.3, 0.35, *more_gains)
        )


@numba.njit(cache=True)
def _integrated(places, is_signal, bounds, reach, gain):
    shifts = np.zeros((len(bounds) + DELAY_TICKS, 2))
    for tick in range(len(bounds) - 1):
        x = y = count = 0.0
        for i in range(bounds[tick], bounds[tick + 1]):
            at_x = np.rint(places[i, 0] + is_signal[i] * shifts[tick, 0]) - MIDDLE
            at_y = np.rint(places[i, 1] + is_signal[i] * shifts[tick, 1]) - MIDDLE
            if at_x**2 + at_y**2 < reach**2:
                x, y, count = x + at_x, y + at_y, count + 1
        due, scale = tick + 1 + DELAY_TICKS, gain / max(count, 1)
        shifts[due, 0], shifts[due, 1] = (
            shifts[due - 1, 0] - scale * x,
            shifts[due - 1, 1] - scale * y,
        )
    return shifts[: len(bounds) - 1]
