"""Passing over background, 64 events at a time.

Whether an event is signal is too random for the processor to predict. So the events inside the
box are flagged as bits, in vector lanes, and the loop goes straight from one flag to the next.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bits, Floats
from ..compiler.bits import count_ones, count_trailing_zeros
from ..compiler.jit import inlined
from ..compiler.tracing import Fields, Memory, traced
from ..events import Events
from ..evidence.readers import Readers
from ..model.design import Design
from ..model.mask import is_masked
from ..model.parameters import Model
from ..stream.history import fetch_next_pass

_SPAN, _LANES = 64, 8
_ONE = np.uint64(1)


class Flagged(NamedTuple):
    """Bit i of each word is about event `first` + i."""

    first: int
    box: int
    inside: np.uint64
    surrounding: np.uint64
    masked: np.uint64


@inlined
def no_flags() -> Flagged:
    return Flagged(-_SPAN, 0, np.uint64(0), np.uint64(0), np.uint64(0))


@inlined
def skip_background(
    design: Design,
    model: Model,
    readers: Readers,
    bits: Bits,
    events: Events,
    shifts: Floats,
    index: int,
    due: int,
    flags: Flagged,
) -> tuple[int, Flagged]:
    """Count events that are plainly background. Returns the index of one that may need more."""
    until = min(due, readers.lock.poll_at) if design.watched else due
    if readers.lock.following:
        until = min(until, model.box_until)
    while True:
        if index - flags.first >= _SPAN or flags.box != model.boxes:
            if index + _SPAN >= len(events):
                return index, flags
            flags = _sift(design, model, readers, bits, events, shifts, index)
        done = np.uint64(index - flags.first)
        ahead, end = flags.inside >> done, flags.first + _SPAN
        stop = index + count_trailing_zeros(ahead) if ahead else end
        is_timely = events[np.uint64(stop)].t <= until
        if not is_timely:
            stop = _first_after(events, index, stop, until)
        skipped = (
            ~np.uint64(0) if stop - index == _SPAN else (_ONE << np.uint64(stop - index)) - _ONE
        )
        masked = count_ones(flags.masked >> done & skipped)
        readers.background.masked += masked
        if design.watched:
            readers.background.counted += stop - index - masked
            readers.window.surround += count_ones(flags.surrounding >> done & skipped)
        index = stop
        if ahead or not is_timely:
            return index, flags


@inlined
def next_inside(flags: Flagged, index: int) -> int:
    """A guess at the next event after `index` that is inside the box."""
    done = index + 1 - flags.first
    ahead = flags.inside >> np.uint64(done) if done < _SPAN else np.uint64(0)
    return index + 1 + (count_trailing_zeros(ahead) if ahead else 0)


@inlined
def _first_after(events: Events, index: int, stop: int, until: int) -> int:
    while index < stop and events[np.uint64(index)].t <= until:
        index += 1
    return index


@inlined
def _sift(
    design: Design,
    model: Model,
    readers: Readers,
    bits: Bits,
    events: Events,
    shifts: Floats,
    first: int,
) -> Flagged:
    reaches = model.box_reach if readers.lock.following else -1.0, readers.window.surround_reach
    if len(shifts):
        inside, surrounding = _within(design, model, events, shifts, first, reaches)
    else:
        inside, surrounding = _within(design, model, events, None, first, reaches)
    masked = np.uint64(0)
    fetch_next_pass(events, first, _SPAN)
    if len(bits):
        for offset in range(_SPAN):
            event = events[np.uint64(first + offset)]
            masked |= np.uint64(is_masked(bits, event)) << np.uint64(offset)
    return Flagged(first, model.boxes, inside & ~masked, surrounding & ~masked, masked)


@traced(returns=2, words=True)
def _within(
    design: Design, model: Fields, events: Memory, shifts: Memory | None, first: Any, reaches: Any
) -> Any:
    """For each reach, the events within it of the box's middle."""
    masks: list[Any] = [[] for _ in reaches]
    for start in range(0, _SPAN, _LANES):
        place = events.shifted(first, 2).shifted(2 * start).columns(4, _LANES, single=True)[2:]
        if shifts is not None:
            shift = shifts.shifted(first, 2).shifted(2 * start).columns(2, _LANES)
            place = [place[axis] - shift[axis] for axis in range(2)]
        distance = abs(place[0] - model.box_x)
        if design.dims == 2:
            distance = distance.at_least(abs(place[1] - model.box_y))
        for found, reach in zip(masks, reaches, strict=True):
            found.append(distance <= reach)
    return [found[0].packed_with(found[1:]) for found in masks]
