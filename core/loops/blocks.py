"""The loop that gives the bank its events a block at a time."""

import numpy as np

from ..arrays import Bits, Floats, Point, Singles
from ..compiler.jit import inlined, kernel
from ..compiler.lanes import SINGLE
from ..compiler.records import Records
from ..compiler.tracing import Index, Memory, traced
from ..estimates import Output
from ..estimators.block import (
    Newton,
    forget_provisional,
    take_step,
    update_provisionally,
    weigh_block,
)
from ..estimators.edges import allow_for_edges, is_shaded
from ..estimators.evidence import Evidence
from ..estimators.filtering import notice_continuous_position
from ..estimators.gate_box import leading_position
from ..events import Event, Events
from ..evidence.journal import Journal, log_update
from ..evidence.lock import TESTED_BRIGHTNESS, calls_for_a_look
from ..evidence.pace import is_full
from ..evidence.readers import FILLED_WINDOW, Readers, close_window, read
from ..evidence.window import Waypoints
from ..model.design import Design
from ..model.mask import Pixels, is_masked
from ..model.parameters import Model
from ..stream.places import LANES, less_shifts, places_in
from .filling import allow_for_filling, end_of_piece
from .other_light import Batch, is_in_use, is_set_aside, plain_odds, weigh
from .rows import next_due, wants_each_event, write_due, write_each

# The places of the block's events, as a row of x and a row of y.
Block = Singles


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    waypoints: Waypoints,
    places: Block,
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Like `events.advance`."""
    model, readers = models[0], all_readers[0]
    (events, shifts, other_light), lock, pace = batch, readers.lock, readers.pace
    index, taken, shift, after_each = 0, 0, (0.0, 0.0), wants_each_event(output)
    while True:
        is_over = index == len(events) or lock.calling
        is_read = is_over or after_each or events[index].t > next_due(output)
        if is_read and pace.reads_open_blocks and pace.count and lock.following:
            update_provisionally(
                design, model, memory, _weigh(design, model, memory, readers, places, shift)[0]
            )
        if taken and not write_each(design, model, memory, readers, output, events[index - 1].t):
            return index
        if is_over or not write_due(design, model, memory, readers, output, events[index].t - 1):
            return index
        if not pace.is_open:
            allow_for_filling(model, readers)
            t = events[index].t
            if design.watched and t > lock.poll_at and calls_for_a_look(model, lock, t):
                return index
            pace.is_open, pace.began = True, t
        stop = end_of_piece(readers, events, index, output)
        if design.watched and is_in_use(readers) and len(other_light[1]):
            part = (
                events[index:stop],
                shifts[index:stop],
                (other_light[0], other_light[1][index:stop]),
            )
            taken = _sift(design, model, memory, readers, pixels[0], part, places, pace.count)
        else:
            taken = _gather(
                design, pixels[0], events[index:stop], shifts[index:stop], places, pace.count
            )
            readers.background.masked += stop - index - taken
            readers.background.counted += taken
        last, index, is_steered = events[stop - 1], stop, len(shifts) > 0
        pace.count, pace.ended = pace.count + taken, last.t
        if is_full(pace):
            if lock.following:
                shift = (shifts[stop - 1, 0], shifts[stop - 1, 1]) if is_steered else shift
                _update(
                    design,
                    model,
                    memory,
                    readers,
                    waypoints,
                    places,
                    pixels[1],
                    last,
                    shift,
                    is_steered,
                )
                if journal is not None:
                    entry = journal[readers.journalled]
                    log_update(design, model, memory, entry, last.t, shift, False)
                    readers.journalled += 1
            pace.is_open, pace.count = False, 0
            lock.calling |= pace.size == 1


@inlined
def _weigh(
    design: Design, model: Model, memory: Floats, readers: Readers, places: Singles, shift: Point
) -> tuple[Newton, Evidence, int]:
    pace, tested = readers.pace, TESTED_BRIGHTNESS * model.seen_rate / model.signal_rate
    rows, span = (places[0], places[1]), (pace.began, pace.ended)
    return weigh_block(
        design, model, memory, rows, pace.count, span, shift, tested, readers.window.surround_reach
    )


@inlined
def _gather(
    design: Design, bits: Bits, events: Events, shifts: Floats, places: Singles, filled: int
) -> int:
    """Add the unmasked events to the block, less the mirror's shift. Returns how many."""
    xs, ys, count = places[0, filled:], places[1, filled:], len(events)
    if len(shifts):
        _copy_places(design, events, shifts, count, xs, ys)
    else:
        _copy_places(design, events, None, count, xs, ys)
    if len(bits):
        count = 0
        for index in range(len(events)):
            xs[np.uint64(count)], ys[np.uint64(count)] = xs[index], ys[index]
            count += not is_masked(bits, events[index])
    return count


@traced()
def _copy_places(
    design: Design, events: Memory, shifts: Memory | None, count: Index, xs: Memory, ys: Memory
) -> None:
    for offset, width in events.in_lanes(count, LANES):
        x, y = less_shifts(places_in(events, offset.value, width), shifts, offset.value)
        for row, values in ((xs, x), (ys, y * (design.dims - 1))):
            row.viewed(SINGLE).shifted(offset.value).store(0, values, width)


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
    (events, shifts, other_light), count = batch, filled
    spot = leading_position(design, memory)
    for index in range(len(events)):
        event = events[index]
        if len(bits) and is_masked(bits, event):
            readers.background.masked += 1
            continue
        readers.background.counted += 1
        shift_x, shift_y = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
        x, y = event.x - shift_x, (event.y - shift_y) * (design.dims - 1)
        weight, odds = weigh(design, model, readers, other_light, event, (x, y)), 0.0
        if readers.lock.following and weight.is_heeded:
            odds = weight.gain * plain_odds(model, spot, (x, y))
        number = readers.background.counted
        other_light[1][index] = is_set_aside(
            design, model, readers, weight, event.t, (x, y), odds, number
        )
        places[0, count], places[1, count] = x, y
        count += not other_light[1][index]
    return count - filled


@inlined
def _update(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    waypoints: Waypoints,
    places: Singles,
    rectangles: Floats,
    last: Event,
    shift: Point,
    is_steered: bool,
) -> None:
    window, is_dark = readers.window, readers.lock.coasting
    forget_provisional(model)
    notice_continuous_position(design, model, memory, last)
    if design.watched and is_shaded(design, memory, readers.edges, shift, last.t):
        allow_for_edges(design, model, memory, readers.edges, rectangles, shift, last.t, is_dark)
    newton, evidence, surround = _weigh(design, model, memory, readers, places, shift)
    take_step(design, model, memory, newton, evidence)
    window.surround += surround
    if (
        design.watched
        and read(design, model, memory, readers, evidence, shift, is_steered) & FILLED_WINDOW
    ):
        close_window(design, model, memory, readers, waypoints, rectangles[0], shift, is_steered)
