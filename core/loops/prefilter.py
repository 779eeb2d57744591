"""Passing over background, 64 events at a time.

Whether an event is signal is too random for the processor to predict. So one pass in vector lanes
flags the events that are masked, near the spot, or inside its box. The loop goes straight from one
inside to the next, and only counts the others.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bits
from ..compiler.bits import count_ones
from ..compiler.jit import inlined
from ..compiler.lanes import SINGLE, Lanes, Mask
from ..compiler.tracing import Index, Memory, traced
from ..events import Events
from ..evidence.readers import Readers
from ..model.design import Design
from ..model.parameters import Model
from ..stream.history import fetch_next_pass
from ..stream.places import LANES, less_shifts, masked_among, places_in
from .other_light import Batch

_SPAN = 64
_ONE = np.uint64(1)


class Flags(NamedTuple):
    """Bit i of each word is about event `first` + i, up to `end`."""

    first: int
    end: int
    inside: np.uint64
    surrounding: np.uint64
    live: np.uint64
    """Those that are not masked. No other has either of the flags above."""


@inlined
def flags_from(
    design: Design, model: Model, readers: Readers, bits: Bits, batch: Batch, first: int
) -> Flags:
    events, shifts, _ = batch
    count, middle = min(len(events) - first, _SPAN), (model.box_x, model.box_y)
    reaches = model.box_reach if readers.lock.following else -1.0, readers.window.surround_reach
    if len(shifts):
        inside, surrounding = _within(design, events, shifts, first, count, middle, reaches)
    else:
        inside, surrounding = _within(design, events, None, first, count, middle, reaches)
    live = _lowest(count)
    if len(bits):
        live &= ~_masked(events, first, count, bits, bits.shape[1])[0]
    fetch_next_pass(events, first, _SPAN)
    return Flags(first, first + count, inside & live, surrounding & live, live)


@inlined
def is_set(word: np.uint64, flags: Flags, index: int) -> bool:
    return word >> np.uint64(index - flags.first) & _ONE != 0


@inlined
def count_before(word: np.uint64, flags: Flags, index: int) -> int:
    return count_ones(word & _lowest(index - flags.first))


@inlined
def count_events(design: Design, readers: Readers, flags: Flags, end: int) -> None:
    """Those from the first that has flags, up to `end`."""
    live = count_before(flags.live, flags, end)
    readers.background.masked += end - flags.first - live
    if design.watched:
        readers.background.counted += live
        readers.window.surround += count_before(flags.surrounding, flags, end)


@inlined
def first_after(events: Events, index: int, t: int) -> int:
    """There must be one."""
    while events[np.uint64(index)].t <= t:
        index += 1
    return index


@inlined
def _lowest(count: int) -> np.uint64:
    return (_ONE << np.uint64(count)) - _ONE if count < _SPAN else ~np.uint64(0)


@traced(returns=2, words=True)
def _within(
    design: Design,
    events: Memory,
    shifts: Memory | None,
    first: Index,
    count: Index,
    middle: Any,
    reaches: Any,
) -> list[Lanes]:
    """For each reach, the events within it of the `middle`."""
    middle, reaches = ([each.converted(SINGLE) for each in pair] for pair in (middle, reaches))

    def test(offset: Lanes, width: int) -> list[Mask]:
        at = (offset + Lanes(events.builder, first)).value
        x, y = less_shifts(places_in(events, at, width), shifts, at)
        distance = abs(x - middle[0])
        if design.dims == 2:
            distance = distance.at_least(abs(y - middle[1]))
        return [distance <= reach for reach in reaches]

    return events.flagged(count, LANES, test, len(reaches))


@traced(returns=1, words=True)
def _masked(events: Memory, first: Index, count: Index, bits: Memory, row_bytes: Index) -> Any:
    def test(offset: Lanes, width: int) -> list[Mask]:
        places = places_in(events.shifted(first, 2), offset.value, width)
        return [masked_among(places, bits, row_bytes)]

    return events.flagged(count, LANES, test)
