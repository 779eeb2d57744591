"""The simulated array's steering mirror. It shares no code with the controller's model of one."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..settings import SourceSettings


class _Move(NamedTuple):
    start: int
    origin_u: float
    origin_v: float
    goal_u: float
    goal_v: float


class SimulatedMirror:
    """After `delay` seconds it heads for a command, with the time constant `lag`.

    Any thread may command it. One thread, the array's, asks for its shifts.
    """

    def __init__(self, settings: SourceSettings) -> None:
        def true(name: str) -> Any:
            value = getattr(settings.simulation, f"mirror_{name}")
            return getattr(settings.control, name) if value is None else value

        self.matrix: ArrayLike = np.array(true("matrix"), np.float64)
        """Pixels per unit of (u, v). A new one applies to the photons not yet released."""
        self.delay: float = true("delay")
        self.lag: float = true("lag")
        self.limit: float = true("limit")
        self.was_commanded = False
        self._rest = self._within_limit(*settings.control.initial)
        self._move = _Move(0, *self._rest, *self._rest)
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
            start = max(due, since, moves[-1].start)
            moves.append(_Move(start, *self._position(moves[-1], start), u, v))
        self._move = moves[-1]
        starts = np.array([move.start for move in moves])
        current = starts.searchsorted(times, side="right") - 1
        ends = np.array([move[1:] for move in moves])[current]
        positions = ends[:, 2:]
        if self.lag:
            remaining = np.exp((starts[current] - times) / (self.lag * SECOND))
            positions = positions + (ends[:, :2] - positions) * remaining[:, None]
        return (positions - self._rest) @ np.asarray(self.matrix, np.float64).T

    def _position(self, move: _Move, t: int) -> tuple[float, float]:
        remaining = math.exp((move.start - t) / (self.lag * SECOND)) if self.lag else 0.0
        return (
            move.goal_u + (move.origin_u - move.goal_u) * remaining,
            move.goal_v + (move.origin_v - move.goal_v) * remaining,
        )

    def _within_limit(self, u: float, v: float) -> tuple[float, float]:
        limit = self.limit
        return min(max(float(u), -limit), limit), min(max(float(v), -limit), limit)
