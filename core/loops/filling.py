"""What the loops over blocks share. The events alone cut the blocks, so batching does not."""

from ..compiler.jit import inlined
from ..estimates import Output
from ..events import Events
from ..evidence.readers import Readers
from ..model.parameters import Model
from .rows import next_due, wants_each_event


@inlined
def allow_for_filling(model: Model, readers: Readers) -> None:
    """The time that a block takes to fill is no silence."""
    pace = readers.pace
    if readers.lock.following:
        usual = 1.5e9 * pace.size / (model.seen_rate * model.visible)
        readers.lock.grain = int(min(usual, 1.5 * pace.span, 1e18))


@inlined
def end_of_piece(readers: Readers, events: Events, index: int, output: Output) -> int:
    """How far from `index` the block can be filled before it is full or a row is due."""
    pace, until = readers.pace, next_due(output)
    stop = min(index + max(pace.size - pace.count, 1), len(events))
    stop = index + 1 if wants_each_event(output) else stop
    if events[stop - 1].t > min(until, pace.began + pace.span):
        stop = min(
            _first_after(events, index, stop, until),
            _first_after(events, index, stop, pace.began + pace.span) + 1,
        )
    return stop


@inlined
def _first_after(events: Events, low: int, high: int, t: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if events[middle].t > t else (middle + 1, high)
    return low
