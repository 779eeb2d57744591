"""The loop that gives a few large elements their counts a block at a time."""

import numpy as np

from ..arrays import Bits, Floats
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..estimates import Output
from ..estimators.block import forget_provisional, take_step, update_provisionally
from ..estimators.counts import ONE_EVENT, Counts, follow_rates, weigh_counts
from ..estimators.particles import Cloud, Elements
from ..events import Events
from ..evidence.journal import Journal, log_update
from ..evidence.lock import TESTED_BRIGHTNESS
from ..evidence.pace import is_full
from ..evidence.readers import FILLED_WINDOW, Readers, read, watch_motion
from ..evidence.window import begin_window
from ..model.design import Design
from ..model.lookup import element_at
from ..model.mask import Pixels, is_masked
from ..model.parameters import Model
from .filling import allow_for_filling, end_of_piece
from .other_light import Batch
from .rows import next_due, wants_each_event, write_due, write_each

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    cloud: Cloud,
    block: tuple[Elements, Counts],
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Like `events.advance`, while there is a lock. Once it coasts, the particles take over."""
    model, readers, (elements, counts) = models[0], all_readers[0], block
    (events, shifts, _), lock, pace, index = batch, readers.lock, readers.pace, 0
    while True:
        is_over = index == len(events) or lock.calling
        if pace.count and (
            is_over or wants_each_event(output) or events[index].t > next_due(output)
        ):
            span = pace.began, pace.ended
            newton = weigh_counts(design, model, memory, elements, counts, span, pace.count, 0.0)[0]
            update_provisionally(design, model, memory, newton)
        if index and not write_each(design, model, memory, readers, output, events[index - 1].t):
            return index
        if is_over or not write_due(design, model, memory, readers, output, events[index].t - 1):
            return index
        if not pace.is_open:
            allow_for_filling(model, readers)
            pace.is_open, pace.began, counts.shift[0], counts.shift[1] = True, events[index].t, 0, 0
            for element in range(len(counts.tallies)):
                counts.tallies[element] = 0
        stop = end_of_piece(readers, events, index, output)
        piece = events[index:stop], shifts[index:stop]
        taken = _count(design, elements, counts, pixels[0], piece, pace.count)
        readers.background.masked += stop - index - taken
        pace.count, pace.ended, index = pace.count + taken, events[stop - 1].t, stop
        if is_full(pace):
            shift = counts.shift[0] / pace.count, counts.shift[1] / pace.count
            _update(design, model, memory, readers, cloud, block, shift, len(shifts) > 0)
            if journal is not None:
                entry = journal[readers.journalled]
                log_update(design, model, memory, entry, pace.ended, shift, False)
                readers.journalled += 1
            pace.is_open, pace.count = False, 0
            lock.calling |= lock.coasting or pace.size == 1


@inlined
def _count(
    design: Design,
    elements: Elements,
    counts: Counts,
    bits: Bits,
    piece: tuple[Events, Floats],
    filled: int,
) -> int:
    """Returns how many were on a live element."""
    (events, shifts), known, none, count = piece, counts.known, len(elements.dark), filled
    words = events.view(np.int64)
    for index in range(len(events)):
        word = words[2 * index + 1]
        slot = np.uint64(word) * _GOLDEN_RATIO >> np.uint64(56)
        if known[0, slot] != word:
            event = events[index]
            fired = element_at(elements.outlines, event.x, event.y * (design.dims - 1))
            is_hidden = len(bits) > 0 and is_masked(bits, event)
            is_dead = fired < 0 or is_hidden or elements.is_masked[fired]
            known[0, slot], known[1, slot] = word, none if is_dead else fired
        element = known[1, slot]
        counts.tallies[np.uint64(element)] += ONE_EVENT + count
        count += element != none
        if len(shifts) and element != none:
            counts.shift[0] += shifts[index, 0]
            counts.shift[1] += shifts[index, 1]
    return count - filled


@inlined
def _update(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    cloud: Cloud,
    block: tuple[Elements, Counts],
    shift: tuple[float, float],
    is_steered: bool,
) -> None:
    (elements, counts), pace = block, readers.pace
    span, seconds = (pace.began, pace.ended), max(pace.ended - readers.lock.since, 0) * 1e-9
    forget_provisional(model)
    newton, evidence = weigh_counts(
        design, model, memory, elements, counts, span, pace.count, TESTED_BRIGHTNESS
    )
    take_step(design, model, memory, newton, evidence)
    if read(design, model, memory, readers, evidence, shift, is_steered) & FILLED_WINDOW:
        readers.window.age += readers.window.photons
        watch_motion(design, model, memory, readers)
        begin_window(readers.window, pace.ended)
    if not readers.lock.coasting:
        follow_rates(model, cloud, elements, counts, pace.count, seconds)
    if cloud.dark_row >= 0:
        readers.background.known = model.background_density * elements.area
