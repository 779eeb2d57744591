"""The loop that gives the bank one event at a time."""

from ..arrays import Floats
from ..compiler.jit import kernel
from ..compiler.records import Records
from ..estimates import NEVER, Output
from ..estimators.edges import allow_for_edges
from ..estimators.filtering import notice_continuous_position
from ..estimators.gate_box import draw_box, open_box
from ..estimators.knocks import Knocks, move_bank
from ..estimators.steps import recast
from ..evidence.journal import Journal, log_update
from ..evidence.lock import calls_for_a_look
from ..evidence.readers import (
    FILLED_WINDOW,
    SKIPPED_WINDOW,
    Readers,
    close_window,
    resume_after_knock,
)
from ..evidence.window import Waypoints
from ..model.design import Design
from ..model.mask import Pixels
from ..model.parameters import Model
from .other_light import Batch, is_in_use
from .photons import CONTINUOUS, KNOCKED, OUTGREW_BOX, SHADED, follow, follow_merged
from .rows import next_due, wants_each_event, write_due, write_each


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    waypoints: Waypoints | None,
    knocks: Records[Knocks] | None,
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Take in events, and return how many. `follow` does, and this does all that it leaves.

    It stops early when a grid's rows are full, after a knock, or when the lock calls. What is None
    is not even compiled: `waypoints` for a bare tracker, and the next two unless they are in use.
    """
    model, readers, (bits, rectangles) = models[0], all_readers[0], pixels
    (events, shifts, other_light), lock, edges = batch, readers.lock, readers.edges
    taken, after_each, is_steered = 0, wants_each_event(output), len(shifts) > 0
    while taken < len(events):
        t = events[taken].t
        if not write_due(design, model, memory, readers, output, t - 1):
            break
        if design.watched and t > lock.poll_at and calls_for_a_look(model, lock, t):
            break
        if t > model.box_until:
            open_box(model)
        until = min(next_due(output), max(lock.poll_at, t) if design.watched else NEVER)
        part = events[: taken + 1 if after_each else len(events)], shifts, other_light
        before, masked = taken, readers.background.masked
        if design.may_merge and model.is_tight and not (model.picture.count or is_in_use(readers)):
            one, uses = memory[design.recent_at :], model.box_uses
            recast(design, memory, design.merged, one)
            taken, reasons = follow_merged(
                design.merged, model, one, readers, knocks, journal, bits, part, taken, until
            )
            # Otherwise the rounding would depend on where the events were cut.
            if model.box_uses != uses:
                recast(design.merged, one, design, memory)
        else:
            taken, reasons = follow(
                design, model, memory, readers, knocks, journal, bits, part, taken, until
            )
        index = taken if reasons & (CONTINUOUS | SHADED) else taken - 1
        event, shift = events[index], (0.0, 0.0)
        if is_steered:
            shift = shifts[index, 0], shifts[index, 1]
        if reasons & CONTINUOUS:
            notice_continuous_position(design, model, memory, event)
        if design.watched and reasons & SHADED:
            allow_for_edges(design, model, memory, edges, rectangles, shift, event.t, lock.coasting)
        if reasons & SKIPPED_WINDOW:
            readers.window.surround = 0
        if waypoints is not None and reasons & FILLED_WINDOW:
            close_window(
                design, model, memory, readers, waypoints, rectangles[0], shift, is_steered
            )
        elif reasons & OUTGREW_BOX:
            draw_box(design, model, memory)
        if knocks is not None and reasons & KNOCKED:
            move_bank(design, model, memory, knocks[0], event.t)
            resume_after_knock(model, readers, event.t)
            if journal is not None:
                # This takes the place of the event's own entry, if it has one.
                readers.journalled -= knocks[0].had_odds
                place = event.x - shift[0], (event.y - shift[1]) * (design.dims - 1)
                log_update(design, model, memory, journal[readers.journalled], event.t, place, True)
                readers.journalled += 1
        wants_a_row = after_each and taken - before > readers.background.masked - masked
        if wants_a_row and not write_each(design, model, memory, readers, output, event.t):
            break
        if reasons & KNOCKED or (design.watched and lock.calling):
            break
    return taken
