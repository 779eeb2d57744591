"""The simulated array's steering mirror. It shares no code with the controller's model of one."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ...core.settings.bench import ONLY
from ..settings import SourceSettings

# Of the hysteresis. Fewer would make a small swing's loop too narrow.
_PLAYS = 64


class _Move(NamedTuple):
    start: int
    goal: NDArray[np.float64]
    offset: NDArray[np.float64]
    """The position less the goal, at the start."""
    speed: NDArray[np.float64]


class SimulatedMirror:
    """After `delay` seconds it heads for a command, with its `lag` or `resonance`.

    Any thread may command it. One thread, the array's, asks for its shifts.
    """

    def __init__(self, settings: SourceSettings, mirror: str = ONLY) -> None:
        drive = settings.of_mirror(mirror)
        control = drive.control.model_copy(
            update={"matrix": drive.block(settings.input.beam or ONLY)}
        )

        def true(name: str) -> Any:
            value = getattr(settings.simulation, f"mirror_{name}")
            return getattr(control, name) if value is None else value

        self.matrix: ArrayLike = np.array(true("matrix"), np.float64)
        """Pixels per unit of (u, v). A new one applies to the photons not yet released."""
        self.delay: float = true("delay")
        self.lag: float = true("lag")
        simulation = settings.simulation
        is_given = simulation.mirror_resonance or simulation.mirror_lag is not None
        self.resonance = simulation.mirror_resonance if is_given else control.resonance
        limit = simulation.mirror_limit
        self._bounds = control.bounds if limit is None else ((-limit, limit),) * 2
        self.was_commanded = False
        self._rest = np.array(self._within_limit(*control.initial))
        self._play, self._pushed = true("backlash") / 2, self._rest
        self._move = _Move(0, self._rest, np.zeros(2), np.zeros(2))
        self._hysteresis, self._plays = (
            simulation.mirror_hysteresis,
            np.tile(self._rest, (_PLAYS, 1)),
        )
        half_travel = np.ptp(self._bounds, axis=1) / 2
        self._slacks = (np.arange(_PLAYS)[:, None] + 0.5) * (half_travel / _PLAYS)
        self._waiting: deque[tuple[int, float, float]] = deque()

    def command(self, t_ns: int, u: float, v: float) -> None:
        """Send the absolute position (u, v) at `t_ns` on the array's clock."""
        if not (math.isfinite(u) and math.isfinite(v)):
            raise PhotonlockError(f"a mirror command must be finite, not ({u}, {v})")
        self._waiting.append((int(t_ns) + round(self.delay * SECOND), *self._within_limit(u, v)))
        self.was_commanded = True

    def shifts(self, times: NDArray[np.int64], since: int, until: int) -> NDArray[np.float64]:
        """The spot's shift in pixels, shaped (n, 2), at `times` from `since` to `until`.

        What came before `since` has been seen, so a command that is overdue starts then.
        """
        moves = [self._move]
        while self._waiting and self._waiting[0][0] <= until:
            due, u, v = self._waiting.popleft()
            before, goal = moves[-1], self._goal_for(np.array([u, v]))
            start = max(due, since, before.start)
            offset, speed = self._later(
                before.offset, before.speed, (start - before.start) / SECOND
            )
            moves.append(_Move(start, goal, before.goal + offset - goal, speed))
        self._move = moves[-1]
        starts, goals, offsets, speeds = map(np.array, zip(*moves, strict=True))
        current = starts.searchsorted(times, side="right") - 1
        positions = goals[current]
        if self.lag or self.resonance:
            seconds = (times - starts[current])[:, None] / SECOND
            positions = positions + self._later(offsets[current], speeds[current], seconds)[0]
        return (positions - self._rest) @ np.asarray(self.matrix, np.float64).T

    def _later(self, offset: Any, speed: Any, seconds: Any) -> tuple[Any, Any]:
        if self.resonance is None:
            return offset * (np.exp(-seconds / self.lag) if self.lag else 0.0), speed
        natural = 2 * math.pi * self.resonance[0]
        decay = natural * self.resonance[1]
        turn = math.sqrt(natural**2 - decay**2)
        left = np.exp(-decay * seconds)
        cos, sin = left * np.cos(turn * seconds), left * np.sin(turn * seconds) / turn
        pushed, pulled = speed + decay * offset, natural**2 * offset + decay * speed
        return offset * cos + pushed * sin, speed * cos - pulled * sin

    def _goal_for(self, command: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rayleigh's law, from play operators of evenly spread slack (Prandtl and Ishlinskii)."""
        command = self._pushed = self._pushed.clip(command - self._play, command + self._play)
        if not self._hysteresis:
            return command
        self._plays = self._plays.clip(command - self._slacks, command + self._slacks)
        direct, played = command - self._rest, self._plays.mean(axis=0) - self._rest
        return command + 2 * self._hysteresis * (2 * played - direct)

    def _within_limit(self, u: float, v: float) -> tuple[float, float]:
        (least_u, most_u), (least_v, most_v) = self._bounds
        return min(max(float(u), least_u), most_u), min(max(float(v), least_v), most_v)
