"""A beam, a mirror and a sender that batches, for whole runs of the closed loop."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from photonlock.core import EVENT, Controller, State, Tracker

from .plant import TICK, Plant

_SECONDS_AFTER_A_FAULT = 0.6


class RingingPlant(Plant):
    """Its mirror is a damped oscillator about the command."""

    def __init__(self, scene, seconds, seed, hertz, damping):
        super().__init__(scene, seconds, seed, delay=0.002)
        omega = 2 * np.pi * hertz
        self._half_tick = expm(np.array([[0, 1], [-(omega**2), -2 * damping * omega]]) * TICK / 2)
        self._swing = np.zeros((2, 2))

    def respond(self, goal):
        rest = np.array([goal, [0, 0]])
        halfway = self._half_tick @ (self._swing - rest)
        self._swing = rest + self._half_tick @ halfway
        return goal + halfway[0]


@dataclass
class Outcome:
    controller: Controller
    sent: np.ndarray
    locked: np.ndarray
    opened_at: float | None


def batch_ends(ticks, milliseconds, uneven, seed=0):
    """Uneven batches are from a quarter to seven quarters of their mean length."""
    lengths = (
        np.random.default_rng(seed).uniform(0.25, 1.75, 4 * ticks) if uneven else np.ones(ticks)
    )
    return set(np.round(np.cumsum(lengths * milliseconds)).astype(int).tolist())


def run_in_batches(plant, settings, milliseconds=1, uneven=False, **control):
    """A command and an estimate each millisecond, and the events only at the end of each batch."""
    tracker = Tracker(settings | {"control": {"mode": "closed", **control}}, None)
    controller, ends = Controller(tracker), batch_ends(plant.ticks, milliseconds, uneven)
    sent, locked, waiting, opened_at = [(0.0, 0.0)], [], [np.empty(0, EVENT)], None
    for tick in range(plant.ticks):
        if tick in ends:
            tracker.feed(np.concatenate(waiting))
            waiting = waiting[:1]
        command, estimate = controller.command(tick * 10**6), tracker.estimate(tick * 10**6)
        locked.append(estimate is not None and estimate["state"] == State.LOCKED)
        sent.append(command[:2] if command.apply else sent[-1])
        waiting.append(plant.step(tick, sent[-1]))
        opened_at = opened_at or (tick * TICK if controller.fault else None)
        if opened_at and tick * TICK > opened_at + _SECONDS_AFTER_A_FAULT:
            break
    return Outcome(controller, np.array(sent[1:]), np.array(locked), opened_at)
