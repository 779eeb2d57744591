"""How many events go to an update, and how far the present block has got."""

import math

from ..compiler.jit import inlined
from ..compiler.records import Record
from ..events import MAX_TIME


class Pace(Record):
    size: int
    span: int
    """A block also ends with the first event that is this many nanoseconds after its own first."""
    reads_open_blocks: bool
    """Whether rows and commands use the events of a block that is not yet full."""
    # When to choose again: at this age of the lock, or outside these rates.
    due: float
    least_rate: float
    most_rate: float
    is_open: bool
    count: int
    began: int
    ended: int

    def fix(self, size: int) -> None:
        self.size, self.span, self.due, self.most_rate = size, MAX_TIME, math.inf, math.inf


@inlined
def wants_choosing(pace: Pace, age: float, rate: float) -> bool:
    return (age >= pace.due) | (rate < pace.least_rate) | (rate > pace.most_rate)


@inlined
def is_full(pace: Pace) -> bool:
    return pace.count >= pace.size or (pace.count > 0 and pace.ended - pace.began > pace.span)
