"""A record of the mirror's steps, and where a mirror of a given timing would have been."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from ...core.arrays import Complexes, Floats
from ...core.settings.control import pole_of
from ...core.stream.mirror import swing_of_a_step


class Timing(NamedTuple):
    """As in `[control]`."""

    delay: float
    lag: float = 0.0
    resonance: tuple[float, float] | None = None

    @property
    def pole(self) -> complex:
        return pole_of(self.lag, self.resonance)

    @property
    def decay_time(self) -> float:
        return -1 / self.pole.real if self.pole else 0.0


@dataclass(frozen=True)
class Steps:
    """Photons, and commands as offsets from rest. Times are seconds on the detector's clock."""

    times: Floats
    places: Floats
    sent: Floats
    commands: Floats
    frame_period: float = 0.0

    def through(self, backlash: float) -> "Steps":
        """With the commands as they come out of gears that have so much play."""
        pushed, place = np.empty_like(self.commands), np.zeros_like(self.commands[0])
        for number, command in enumerate(self.commands):
            pushed[number] = place = place.clip(command - backlash / 2, command + backlash / 2)
        return replace(self, commands=pushed)

    def mirror(self, timing: Timing) -> Floats:
        """Where such a mirror is at each photon."""
        goals, swings = self.goals_and_swings(timing)
        return goals + swings.real

    def goals_and_swings(self, timing: Timing) -> tuple[Floats, Complexes]:
        starts = np.concatenate([[min(self.times[0], self.sent[0]) - 1], self.sent + timing.delay])
        goals = np.vstack([np.zeros_like(self.commands[0]), self.commands])
        current, pole = starts.searchsorted(self.times, side="right") - 1, timing.pole
        if not pole:
            return goals[current], np.zeros(1, complex)
        # The swing after each command is its step's, plus what remains of the one before.
        bands = np.ones((2, len(starts)), complex)
        bands[1, :-1] = -np.exp(pole * np.diff(starts))
        steps = swing_of_a_step(pole) * np.diff(goals, axis=0, prepend=0)
        swings, turns = (
            solve_banded((1, 0), bands, steps),
            np.exp(pole * (self.times - starts[current])),
        )
        return goals.take(current, 0), np.asarray(swings.take(current, 0) * turns[:, None], complex)
