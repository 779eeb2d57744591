"""The loop that gives the ensemble one event at a time."""

from typing import NamedTuple

from ..arrays import Floats, Point
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record, Records
from ..estimates import Output, State
from ..estimators.filtering import position_at
from ..estimators.particles import Cloud, Elements, take_in_count
from ..evidence.journal import Journal, log_update
from ..evidence.lock import is_coasting, state_at
from ..evidence.readers import FILLED_WINDOW, Readers, read, watch_motion
from ..evidence.window import begin_window
from ..model.design import Design
from ..model.lookup import element_at
from ..model.mask import Pixels, is_masked
from ..model.parameters import Model
from .other_light import Batch
from .rows import next_due, wants_each_event, write_due, write_each

EVENTS_PER_LOOK = 32

_SEARCHING = int(State.SEARCHING)


class Tally(Record):
    """The events since the lock was last sure, for the search."""

    events: int
    began: int
    ended: int


class Array(NamedTuple):
    elements: Elements
    tallies: Records[Tally]
    counts: Floats


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    cloud: Cloud,
    array: Array,
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Like `events.advance`. The lock calls when a search is due."""
    model, readers, elements, tally = models[0], all_readers[0], array.elements, array.tallies[0]
    events, shifts, _ = batch
    lock, due, after_each = readers.lock, next_due(output), wants_each_event(output)
    for index in range(len(events)):
        event = events[index]
        t = event.t
        if t > due:
            if not write_due(design, model, memory, readers, output, t - 1):
                return index
            due = next_due(output)
        fired = element_at(elements.outlines, event.x, event.y * (design.dims - 1))
        is_hidden = len(pixels[0]) > 0 and is_masked(pixels[0], event)
        if fired < 0 or is_hidden or elements.is_masked[fired]:
            readers.background.masked += 1
            continue
        shift = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
        if lock.following and is_coasting(model, lock, t):
            _, _, var_x, _, var_y = position_at(design, model, memory, t)
            lock.following = state_at(model, lock, t, max(var_x, var_y)) != _SEARCHING
        if lock.following:
            _update(
                design, model, memory, readers, cloud, elements, t, fired, shift, len(shifts) > 0
            )
            if journal is not None:
                log_update(design, model, memory, journal[readers.journalled], t, shift, False)
                readers.journalled += 1
        if lock.following and not lock.coasting:
            tally.events, tally.began = 0, t
        else:
            lock.calling |= _count(tally, array.counts, t, fired)
        if (
            after_each and not write_each(design, model, memory, readers, output, t)
        ) or lock.calling:
            return index + 1
    return len(events)


@inlined
def _update(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    cloud: Cloud,
    elements: Elements,
    t: int,
    fired: int,
    shift: Point,
    is_steered: bool,
) -> None:
    is_lit = not is_coasting(model, readers.lock, t)
    gap = max(t - readers.lock.since, 0)
    evidence = take_in_count(design, model, memory, cloud, elements, (t, gap), fired, shift, is_lit)
    if cloud.dark_row >= 0:
        readers.background.known = model.background_density * elements.area
    if read(design, model, memory, readers, evidence, shift, is_steered) & FILLED_WINDOW:
        readers.window.age += readers.window.photons
        watch_motion(design, model, memory, readers)
        begin_window(readers.window, t)


@inlined
def _count(tally: Tally, counts: Floats, t: int, fired: int) -> bool:
    if tally.events == 0:
        for element in range(len(counts)):
            counts[element] = 0.0
    counts[fired] += 1
    tally.events, tally.ended = tally.events + 1, t
    return tally.events % EVENTS_PER_LOOK == 0
