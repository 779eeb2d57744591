"""The estimate record, and the time grids on which the loop writes it."""

import enum
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .errors import PhotonlockError
from .events import MAX_TIME, SECOND


class State(enum.IntEnum):
    SEARCHING = 0
    LOCKED = 1
    COASTING = 2

    def __str__(self) -> str:
        return self.name.lower()


ESTIMATE = np.dtype(
    [
        ("t", "<i8"),
        ("x", "<f8"),
        ("y", "<f8"),
        ("var_x", "<f8"),
        ("cov_xy", "<f8"),
        ("var_y", "<f8"),
        ("state", "<i8"),
        ("signal_rate", "<f8"),
        ("background_rate", "<f8"),
    ]
)
FIELD_ESTIMATE = np.dtype([*ESTIMATE.descr, ("angle", "<f8"), ("var_angle", "<f8")])
"""What takes its place with `spot.field`."""
Estimates = NDArray[Any]
Estimate = np.void


class Row(Protocol):
    """One of them, as compiled code sees it."""

    t: int
    x: float
    y: float
    var_x: float
    cov_xy: float
    var_y: float
    state: int
    signal_rate: float
    background_rate: float


# A step of 0 asks for a row after each event; its `due` then stays at NEVER.
GRID = np.dtype([("step", "i8"), ("due", "i8"), ("filled", "i8")])
# Each grid's `GRID` record, and its rows.
Output = tuple[NDArray[Any], Estimates]
NEVER = np.iinfo(np.int64).max
ROWS_PER_FLUSH = 8192
MAX_ROWS_IN_A_SILENCE = 10_000_000
_USUAL_STEP = 0.01


def estimate_type(is_field: bool) -> np.dtype[Any]:
    return FIELD_ESTIMATE if is_field else ESTIMATE


def step_of(every: float) -> int:
    """The step of a grid in nanoseconds."""
    if not (math.isfinite(every) and (every == 0 or 1 <= every * SECOND < MAX_TIME)):
        raise PhotonlockError(f"every must be 0, or from 1e-9 to 1e9 seconds (got {every})")
    return round(every * SECOND)


def round_step(signal_rate: float | None) -> float:
    """The 1, 2 or 5 times a power of ten seconds that comes nearest to ten signal events."""
    ideal = min(max(10 / signal_rate, 1e-9), 1e8) if signal_rate else _USUAL_STEP
    decade = 10.0 ** math.floor(math.log10(ideal))
    return min((decade * step for step in (1, 2, 5, 10)), key=lambda s: abs(math.log(s / ideal)))


class Reader:
    """Someone who wants every estimate on a grid.

    `take` gets a view that is reused. With `skip` given, a silence too long to fill with rows is
    passed over and `skip` is told how many were left out; without, it is an error.
    """

    def __init__(
        self,
        every: float,
        take: Callable[[Estimates], None],
        skip: Callable[[int], None] | None = None,
    ) -> None:
        self.step, self.take, self.skip = step_of(every), take, skip


class Grids:
    """The readers, with the arrays through which the compiled loop serves them."""

    def __init__(self, place: Callable[[Estimates], None], dtype: np.dtype[Any] = ESTIMATE) -> None:
        """`place` adds the mirror's shift to rows."""
        self._place, self.dtype = place, dtype
        self.readers: list[Reader] = []
        self.schedule = np.zeros(0, GRID)
        self.rows = np.zeros((0, ROWS_PER_FLUSH), dtype)
        self.has_steps = False
        self.is_by_frame = False
        """If so, the loop writes no rows, and a step of 0 means one for each frame."""

    @property
    def output(self) -> Output:
        return (
            (self.schedule[:0], self.rows[:0]) if self.is_by_frame else (self.schedule, self.rows)
        )

    def add(self, reader: Reader, after: int | None) -> None:
        self.readers.append(reader)
        self.has_steps = any(each.step for each in self.readers)
        due = NEVER if after is None else _first_due(reader.step, after + 1)
        self.schedule = np.append(self.schedule, np.array((reader.step, due, 0), GRID))
        self.rows = np.zeros((len(self.readers), ROWS_PER_FLUSH), self.dtype)

    def remove(self, reader: Reader) -> None:
        index = self.readers.index(reader)
        del self.readers[index]
        self.has_steps = any(each.step for each in self.readers)
        self.schedule, self.rows = np.delete(self.schedule, index), self.rows[1:]

    def begin(self, t: int) -> None:
        self.schedule["due"] = [_first_due(reader.step, t) for reader in self.readers]

    def flush(self) -> None:
        for reader, grid, rows in zip(self.readers, self.schedule, self.rows, strict=True):
            filled, grid["filled"] = grid["filled"], 0
            if filled:
                self._place(rows[:filled])
                reader.take(rows[:filled])

    def write_last(self, t: int, estimate: Callable[[int], Estimate]) -> None:
        for reader, grid in zip(self.readers, self.schedule, strict=True):
            if grid["due"] == t:
                grid["due"] += reader.step
                reader.take(np.array([estimate(t)], self.dtype))

    def write_each(self, t: int, rows_at: Callable[[int], Estimates]) -> None:
        for reader in self.readers:
            if not reader.step:
                reader.take(rows_at(t))

    def limit_silence(self, until: int) -> None:
        """Deal with grids that would need too many rows to reach `until`."""
        for reader, grid in zip(self.readers, self.schedule, strict=True):
            rows = (until - int(grid["due"])) // max(reader.step, 1)
            if reader.skip is not None and rows > ROWS_PER_FLUSH:
                grid["due"] += rows * reader.step
                reader.skip(rows)
            elif rows > MAX_ROWS_IN_A_SILENCE:
                raise PhotonlockError(
                    f"the silence before t = {until / SECOND:.9g} s would take {rows:,} rows; the "
                    f"limit is {MAX_ROWS_IN_A_SILENCE:,}. Use a larger step for `every`, or 0"
                )


def _first_due(step: int, t: int) -> int:
    return -(-t // step) * step if step else NEVER
