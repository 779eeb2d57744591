"""The loop for `tracker.block`. Blocks are cut by count, so batching changes nothing."""

import numpy as np

from ..arrays import Bits, Floats, Point, Singles
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record, Records
from ..estimates import Output
from ..estimators.block import take_in_block
from ..estimators.edges import allow_for_edges
from ..estimators.filtering import notice_continuous_position
from ..estimators.gate_box import leading_position
from ..events import Event, Events
from ..evidence.journal import Journal, log_update
from ..evidence.lock import TESTED_BRIGHTNESS, calls_for_a_look
from ..evidence.readers import Readers, close_window, read
from ..evidence.window import Waypoints
from ..model.design import Design
from ..model.mask import Pixels, is_masked
from ..model.parameters import Model
from ..stream.history import fetch_next_pass
from .rows import next_due, wants_each_event, write_due, write_each
from .sieve import Batch, is_in_use, is_set_aside, plain_odds, weigh


class Filling(Record):
    is_open: bool
    count: int
    began: int
    lock: int
    """The lock's number. A new one begins a new block."""


# The block that is being filled, and its places as a row of x and a row of y.
Block = tuple[Records[Filling], Singles]


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    waypoints: Waypoints,
    block: Block,
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Like `events.advance`."""
    model, readers, filling, places = models[0], all_readers[0], block[0][0], block[1]
    events, shifts, sieve = batch
    lock, size, after_each, index = readers.lock, places.shape[1], wants_each_event(output), 0
    if filling.lock != lock.count:
        filling.is_open, filling.count, filling.lock = False, 0, lock.count
    while index < len(events):
        first = events[index]
        if not write_due(design, model, memory, readers, output, first.t - 1):
            return index
        if not filling.is_open:
            if lock.following:
                # The time that a block takes to fill is no silence.
                lock.grain = int(min(1.5e9 * size / (model.seen_rate * model.visible), 1e18))
            if design.watched and first.t > lock.poll_at and calls_for_a_look(model, lock, first.t):
                return index
            filling.is_open, filling.began = True, first.t
        stop = index + 1 if after_each else min(index + size - filling.count, len(events))
        due = next_due(output)
        while events[stop - 1].t > due:
            stop = index + (stop - index + 1) // 2
        fetch_next_pass(events, index, stop - index)
        if design.watched and is_in_use(readers) and len(sieve[1]):
            part = events[index:stop], shifts[index:stop], (sieve[0], sieve[1][index:stop])
            taken = _sift(design, model, memory, readers, pixels[0], part, places, filling.count)
        else:
            taken = _gather(
                design, pixels[0], events[index:stop], shifts[index:stop], places, filling.count
            )
            readers.background.masked += stop - index - taken
            readers.background.counted += taken
        filling.count += taken
        last, index = events[stop - 1], stop
        if filling.count == size:
            filling.is_open, filling.count = False, 0
            if lock.following:
                shift = (shifts[stop - 1, 0], shifts[stop - 1, 1]) if len(shifts) else (0.0, 0.0)
                _update(
                    design,
                    model,
                    memory,
                    readers,
                    waypoints,
                    block,
                    pixels[1],
                    last,
                    shift,
                    len(shifts) > 0,
                )
                if journal is not None:
                    log_update(
                        design, model, memory, journal[readers.journalled], last.t, shift, False
                    )
                    readers.journalled += 1
        is_row_due = after_each and taken > 0
        if (
            is_row_due and not write_each(design, model, memory, readers, output, last.t)
        ) or lock.calling:
            return index
    return index


@inlined
def _gather(
    design: Design, bits: Bits, events: Events, shifts: Floats, places: Singles, filled: int
) -> int:
    """Add the unmasked events to the block, less the mirror's shift. Returns how many."""
    xs, ys, count = places[0, filled:], places[1, filled:], 0
    if not len(bits) and not len(shifts):
        for index in range(len(events)):
            xs[index], ys[index] = events[index].x, events[index].y * np.float32(design.dims - 1)
        return len(events)
    for index in range(len(events)):
        event = events[index]
        shift_x, shift_y = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
        xs[count], ys[count] = event.x - shift_x, (event.y - shift_y) * (design.dims - 1)
        count += not (len(bits) and is_masked(bits, event))
    return count


@inlined
def _sift(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    bits: Bits,
    batch: Batch,
    places: Singles,
    filled: int,
) -> int:
    """`_gather`, without what is set aside, since a block's events all have the same weight."""
    (events, shifts, sieve), count = batch, filled
    spot = leading_position(design, memory)
    for index in range(len(events)):
        event = events[index]
        if len(bits) and is_masked(bits, event):
            readers.background.masked += 1
            continue
        readers.background.counted += 1
        shift_x, shift_y = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
        x, y = event.x - shift_x, (event.y - shift_y) * (design.dims - 1)
        weight, odds = weigh(design, model, readers, sieve, event, (x, y)), 0.0
        if readers.lock.following and weight.is_heeded:
            odds = weight.gain * plain_odds(model, spot, (x, y))
        sieve[1][index] = is_set_aside(design, model, readers, weight, event.t, (x, y), odds)
        places[0, count], places[1, count] = x, y
        count += not sieve[1][index]
    return count - filled


@inlined
def _update(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    waypoints: Waypoints,
    block: Block,
    rectangles: Floats,
    last: Event,
    shift: Point,
    is_steered: bool,
) -> None:
    window, is_dark = readers.window, readers.lock.coasting
    if model.may_be_continuous:
        notice_continuous_position(design, model, memory, last)
    if design.watched:
        allow_for_edges(design, model, memory, readers.edges, rectangles, shift, last.t, is_dark)
    tested, span = (
        TESTED_BRIGHTNESS * model.seen_rate / model.signal_rate,
        (block[0][0].began, last.t),
    )
    evidence, surround = take_in_block(
        design, model, memory, block[1], span, shift, tested, window.surround_reach
    )
    window.surround += surround
    if design.watched and read(design, model, memory, readers, evidence, shift, is_steered):
        close_window(design, model, memory, readers, waypoints, rectangles[0], shift, is_steered)
