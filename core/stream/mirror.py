"""The shift c(t) that the commands sent so far are modelled to give the spot."""

import cmath
import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Ints
from ..compiler.jit import bound, inlined, kernel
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
    pole: Annotated[Floats, 2]
    step_swing: Annotated[Floats, 2]
    """What a step of 1 adds to the swing. Both are 0 for a mirror that moves at once."""


def swing_of_a_step(pole: complex) -> complex:
    """At first the mirror stays where it was, and one that rings keeps its speed too."""
    return complex(-1, -pole.real / pole.imag if pole.imag else 0.0) if pole else 0j


class Mirror:
    def __init__(self, pole: complex) -> None:
        self.states, self.moves = MirrorState.zeros(), Move.zeros(_MOVES_KEPT)
        self.state, swing = self.states[0], swing_of_a_step(pole)
        self.state.moves, self.moves[0].t = 1, -MAX_TIME
        self.state.pole[:], self.state.step_swing[:] = (
            (pole.real, pole.imag),
            (swing.real, swing.imag),
        )
        self.has_moved = False
        self.fill = bound(_fill, self.states, self.moves)
        """`fill(events, shifts)` writes the shift at each event."""

    @property
    def last_move(self) -> Move:
        return self.moves[(self.state.moves - 1) % _MOVES_KEPT]

    def linked_fill(self) -> Linked:
        return linked(_fill, (self.states, self.moves), (np.zeros(0, EVENT), np.zeros((0, 2))))

    def move(self, t: int, x: float, y: float) -> None:
        self.has_moved = True
        _move(self.states, self.moves, t, x, y)

    def notice_moves(self) -> None:
        """Call after a kernel may have added one.

        `has_moved` changes the estimates slightly, so it must turn just where a replay's will.
        """
        self.has_moved = self.has_moved or bool(self.state.moves > 1)

    def shift_at(self, t: int) -> tuple[float, float]:
        return _shift_at(self.states, self.moves, t) if self.has_moved else (0.0, 0.0)

    @property
    def oldest(self) -> int:
        """The time from which the shift is still known."""
        return int(self.moves[max(self.state.moves - _MOVES_KEPT, 0) % _MOVES_KEPT].t)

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
        first, last = self.moves[0], self.last_move
        first.x, first.y, first.swing[:] = last.x, last.y, 0.0
        self.state.moves, first.t = 1, -MAX_TIME

    def compile(self, events: Events, rows: Estimates) -> None:
        self.move(0, 0.0, 0.0)
        self.fill(events, np.zeros((len(events), 2)))
        self.add_to(rows)
        self.shift_at(0)


@inlined
def last_move(mirror: MirrorState, moves: Records[Move]) -> Move:
    return moves[(mirror.moves - 1) % _MOVES_KEPT]


@inlined
def add_move(mirror: MirrorState, moves: Records[Move], t: int, x: float, y: float) -> None:
    before = last_move(mirror, moves)
    t = max(t, before.t)
    move = moves[mirror.moves % _MOVES_KEPT]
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
        low, high = (middle, high) if moves[middle % _MOVES_KEPT].t <= t else (low, middle - 1)
    return low


@inlined
def shift_then(mirror: MirrorState, moves: Records[Move], t: int) -> tuple[float, float]:
    return shift_during(mirror, moves[_number_at(mirror, moves, t) % _MOVES_KEPT], t)


@inlined
def _following(mirror: MirrorState, moves: Records[Move], number: int, t: int) -> int:
    while number + 1 < mirror.moves and moves[(number + 1) % _MOVES_KEPT].t <= t:
        number += 1
    return number


@kernel
def _move(mirrors: Records[MirrorState], moves: Records[Move], t: int, x: float, y: float) -> None:
    add_move(mirrors[0], moves, t, x, y)


@kernel
def _shift_at(mirrors: Records[MirrorState], moves: Records[Move], t: int) -> tuple[float, float]:
    return shift_then(mirrors[0], moves, t)


@kernel
def _fill(
    mirrors: Records[MirrorState], moves: Records[Move], events: Events, shifts: Floats
) -> None:
    mirror = mirrors[0]
    number = _number_at(mirror, moves, events[0].t)
    for index in range(len(events)):
        t = events[index].t
        number = _following(mirror, moves, number, t)
        shifts[index, 0], shifts[index, 1] = shift_during(mirror, moves[number % _MOVES_KEPT], t)


@kernel
def _add_to(mirrors: Records[MirrorState], moves: Records[Move], rows: Estimates) -> None:
    mirror = mirrors[0]
    number = _number_at(mirror, moves, rows[0].t)
    for index in range(len(rows)):
        row = rows[index]
        number = _following(mirror, moves, number, row.t)
        x, y = shift_during(mirror, moves[number % _MOVES_KEPT], row.t)
        row.x += x
        row.y += y
