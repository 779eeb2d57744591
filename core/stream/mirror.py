"""The shift c(t) that the commands sent so far are modelled to give the spot."""

import cmath
import math
from collections.abc import Container
from typing import Annotated, Any, cast

import numpy as np

from ..arrays import Floats, Ints
from ..compiler.jit import bound, in_python, inlined, kernel
from ..compiler.linking import Linked, linked
from ..compiler.records import Record, Records
from ..estimates import Estimates
from ..events import EVENT, MAX_TIME, Events

_MOVES_KEPT = 2**16
_MOMENTS = (np.arange(8) - 3.5) / 8


class Move(Record):
    """From `t` on, the shift is (x, y) + Re(swing × e^{pole × seconds})."""

    t: int
    x: float
    y: float
    swing: Annotated[Floats, (2, 2)]
    """For each axis, its real and imaginary parts."""


class MirrorState(Record):
    moves: int
    first: int
    """Where its ring of them begins."""
    is_coarse: bool
    pole: Annotated[Floats, 2]
    step_swing: Annotated[Floats, 2]
    """What a step of 1 adds to the swing. Both are 0 for a mirror that moves at once."""


def swing_of_a_step(pole: complex) -> complex:
    """At first the mirror stays where it was, and one that rings keeps its speed too."""
    return complex(-1, -pole.real / pole.imag if pole.imag else 0.0) if pole else 0j


class Mirror:
    """The sum of a part for each mirror of the bench, which has its own pole and its own moves."""

    def __init__(self, *poles: complex, coarse: Container[int] = ()) -> None:
        self.states, self.moves = (
            MirrorState.zeros(len(poles)),
            Move.zeros(_MOVES_KEPT * len(poles)),
        )
        self._parts = [self.states[part] for part in range(len(poles))]
        for part, (state, pole) in enumerate(zip(self._parts, poles, strict=True)):
            swing, state.moves, state.first = swing_of_a_step(pole), 1, part * _MOVES_KEPT
            state.pole[:], state.step_swing[:] = (pole.real, pole.imag), (swing.real, swing.imag)
            self.moves[state.first].t, state.is_coarse = -MAX_TIME, part in coarse
        self.has_moved = False
        self.fill = bound(_fill, self.states, self.moves)
        """`fill(events, shifts)` writes the shift at each event."""

    def count_moves(self, part: int = 0) -> int:
        return int(self._parts[part].moves)

    def last_move(self, part: int = 0) -> Move:
        return in_python(last_move)(self._parts[part], self.moves)

    def still_to_come(self, t: int, part: int) -> tuple[float, float]:
        """What this mirror has been sent, and has not done by `t`."""
        last, (x, y) = (
            self.last_move(part),
            _shift_at(cast(Any, self.states)[part : part + 1], self.moves, t),
        )
        return float(last.x - x), float(last.y - y)

    def linked_fill(self) -> Linked:
        return linked(_fill, (self.states, self.moves), (np.zeros(0, EVENT), np.zeros((0, 2))))

    def move(self, t: int, x: float, y: float, part: int = 0) -> None:
        self.has_moved = True
        _move(self.states, self.moves, part, t, x, y)

    def notice_moves(self, part: int = 0) -> None:
        """Call after a kernel may have added one.

        `has_moved` changes the estimates slightly, so it must turn just where a replay's will.
        """
        self.has_moved = self.has_moved or bool(self._parts[part].moves > 1)

    def shift_at(self, t: int) -> tuple[float, float]:
        return _shift_at(self.states, self.moves, t) if self.has_moved else (0.0, 0.0)

    @property
    def oldest(self) -> int:
        """The time from which the shift is still known."""
        firsts = (
            part.first + max(part.moves - _MOVES_KEPT, 0) % _MOVES_KEPT for part in self._parts
        )
        return max(int(self.moves[first].t) for first in firsts)

    def shifts_at(self, times: Ints) -> Floats:
        """They must be in order."""
        events, shifts = np.zeros(len(times), EVENT), np.zeros((len(times), 2))
        if len(times):
            events["t"] = times
            _fill(self.states, self.moves, events, shifts)
        return shifts

    def mean_shift(self, t: int, span: int) -> tuple[float, float] | None:
        """Over `span` nanoseconds about `t`. None if it has never moved."""
        if not self.has_moved:
            return None
        x, y = self.shifts_at(t + (span * _MOMENTS).astype(np.int64)).mean(axis=0).tolist()
        return x, y

    def add_to(self, rows: Estimates) -> None:
        """Turn estimates of the disturbance into places on the detector."""
        if self.has_moved:
            _add_to(self.states, self.moves, rows)

    def restart(self) -> None:
        """The clock has begun again. The mirror is where it was last sent."""
        for part, state in enumerate(self._parts):
            first, last = self.moves[state.first], self.last_move(part)
            first.x, first.y, first.swing[:] = last.x, last.y, 0.0
            state.moves, first.t = 1, -MAX_TIME

    def compile(self, events: Events, rows: Estimates) -> None:
        self.move(0, 0.0, 0.0)
        self.fill(events, np.zeros((len(events), 2)))
        self.add_to(rows)
        self.shift_at(0)


@inlined
def last_move(mirror: MirrorState, moves: Records[Move]) -> Move:
    return moves[mirror.first + (mirror.moves - 1) % _MOVES_KEPT]


@inlined
def add_move(mirror: MirrorState, moves: Records[Move], t: int, x: float, y: float) -> None:
    before = last_move(mirror, moves)
    t = max(t, before.t)
    move = _numbered(mirror, moves, mirror.moves)
    turn = turn_over(mirror, before.t, t)
    for axis, step in enumerate((x - before.x, y - before.y)):
        add_step(mirror, before.swing[axis], turn, step, move.swing[axis])
    move.t, move.x, move.y = t, x, y
    mirror.moves += 1


@inlined
def add_step(
    mirror: MirrorState, before: Floats, turn: complex, step: float, after: Floats
) -> None:
    swing = complex(before[0], before[1]) * turn
    after[0] = swing.real + step * mirror.step_swing[0]
    after[1] = swing.imag + step * mirror.step_swing[1]


@inlined
def turn_over(mirror: MirrorState, since: int, until: int) -> complex:
    if not mirror.pole[0]:
        return 0j
    seconds = max(until - since, 0) * 1e-9
    if not mirror.pole[1]:
        return complex(math.exp(mirror.pole[0] * seconds))
    return cmath.exp(complex(mirror.pole[0], mirror.pole[1]) * seconds)


@inlined
def shift_during(mirror: MirrorState, move: Move, t: int) -> tuple[float, float]:
    turn, swing = turn_over(mirror, move.t, t), move.swing
    x = move.x + swing[0, 0] * turn.real - swing[0, 1] * turn.imag
    return x, move.y + swing[1, 0] * turn.real - swing[1, 1] * turn.imag


@inlined
def _number_at(mirror: MirrorState, moves: Records[Move], t: int) -> int:
    """The newest move that has begun by `t`."""
    low, high = max(mirror.moves - _MOVES_KEPT, 0), mirror.moves - 1
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if _numbered(mirror, moves, middle).t <= t else (low, middle - 1)
    return low


@inlined
def shift_then(mirror: MirrorState, moves: Records[Move], t: int) -> tuple[float, float]:
    return shift_during(mirror, _numbered(mirror, moves, _number_at(mirror, moves, t)), t)


@inlined
def whole_shift(mirrors: Records[MirrorState], moves: Records[Move], t: int) -> tuple[float, float]:
    x, y = shift_then(mirrors[0], moves, t)
    for part in range(1, len(mirrors)):
        more = shift_then(mirrors[part], moves, t)
        x, y = x + more[0], y + more[1]
    return x, y


@inlined
def _numbered(mirror: MirrorState, moves: Records[Move], number: int) -> Move:
    return moves[mirror.first + number % _MOVES_KEPT]


@inlined
def _following(mirror: MirrorState, moves: Records[Move], number: int, t: int) -> int:
    while number + 1 < mirror.moves and _numbered(mirror, moves, number + 1).t <= t:
        number += 1
    return number


@kernel
def _move(
    mirrors: Records[MirrorState], moves: Records[Move], part: int, t: int, x: float, y: float
) -> None:
    add_move(mirrors[part], moves, t, x, y)


@kernel
def _shift_at(mirrors: Records[MirrorState], moves: Records[Move], t: int) -> tuple[float, float]:
    return whole_shift(mirrors, moves, t)


@kernel
def _fill(
    mirrors: Records[MirrorState], moves: Records[Move], events: Events, shifts: Floats
) -> None:
    for part in range(len(mirrors)):
        mirror = mirrors[part]
        number = _number_at(mirror, moves, events[0].t)
        for index in range(len(events)):
            t = events[index].t
            number = _following(mirror, moves, number, t)
            x, y = shift_during(mirror, _numbered(mirror, moves, number), t)
            if part:
                x, y = x + shifts[index, 0], y + shifts[index, 1]
            shifts[index, 0], shifts[index, 1] = x, y


@kernel
def _add_to(mirrors: Records[MirrorState], moves: Records[Move], rows: Estimates) -> None:
    for part in range(len(mirrors)):
        mirror = mirrors[part]
        number = _number_at(mirror, moves, rows[0].t)
        for index in range(len(rows)):
            row = rows[index]
            number = _following(mirror, moves, number, row.t)
            x, y = shift_during(mirror, _numbered(mirror, moves, number), row.t)
            row.x += x
            row.y += y
