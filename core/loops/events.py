"""The loop that gives the bank one event at a time."""

import numpy as np

from ..arrays import Floats
from ..compiler.jit import kernel
from ..compiler.records import Records
from ..estimates import Output
from ..estimators.edges import allow_for_edges
from ..estimators.filtering import notice_continuous_position, take_in
from ..estimators.gate_box import box_distance, inside_box
from ..estimators.knocks import Knocks, weigh_knocks
from ..estimators.steps import within_gate
from ..evidence.fading import brightness_at, count_fading_photon
from ..evidence.journal import Journal, log_update
from ..evidence.lock import calls_for_a_look
from ..evidence.readers import Readers, close_window, read, resume_after_knock
from ..evidence.window import Waypoints
from ..model.design import Design
from ..model.mask import Pixels, is_masked
from ..model.parameters import Model
from ..model.propagation import foresee_step, foreseen_step
from .other_light import PLAIN, Batch, is_in_use, is_set_aside, weigh
from .prefilter import next_inside, no_flags, skip_background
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
    """Take in events, and return how many.

    It stops early when a grid's rows are full, after a knock, or when the lock calls. What is None
    is not even compiled: `waypoints` for a bare tracker, and the next two unless they are in use.
    """
    model, readers, (bits, rectangles) = models[0], all_readers[0], pixels
    events, shifts, other_light = batch
    lock, background, edges = readers.lock, readers.background, readers.edges
    due, after_each = next_due(output), wants_each_event(output)
    shift, index, flags = (0.0, 0.0), -1, no_flags()
    has_other_light = design.is_general and is_in_use(readers) and len(other_light[1]) > 0
    is_steered = len(shifts) > 0
    may_skip, weight = knocks is None and not (after_each or has_other_light), PLAIN
    while index + 1 < len(events):
        index += 1
        if may_skip and (model.box_reach < np.inf or not lock.following):
            index, flags = skip_background(
                design, model, readers, bits, events, shifts, index, due, flags
            )
        event = events[np.uint64(index)]
        t = event.t
        if t > due:
            if not write_due(design, model, memory, readers, output, t - 1):
                return index
            due = next_due(output)
        if design.watched and t > lock.poll_at and calls_for_a_look(model, lock, t):
            return index
        if len(bits) and is_masked(bits, event):
            background.masked += 1
            continue
        if is_steered:
            shift = shifts[index, 0], shifts[index, 1]
        x, y = event.x - shift[0], (event.y - shift[1]) * (design.dims - 1)
        distance = box_distance(model, x, y)
        if design.watched:
            background.counted += 1
            readers.window.surround += distance <= readers.window.surround_reach
        if has_other_light:
            weight = weigh(design, model, readers, other_light, event, (x, y))
        odds, knocked, is_full = 0.0, False, False
        if inside_box(model, t, distance) and lock.following and weight.is_heeded:
            if model.may_be_continuous:
                notice_continuous_position(design, model, memory, event)
            if waypoints is not None and not edges.is_well_clear:
                allow_for_edges(design, model, memory, edges, rectangles, shift, t, lock.coasting)
            step = foreseen_step(design, model, memory, t - model.t)
            upcoming = events[np.uint64(min(next_inside(flags, index), len(events) - 1))]
            foresee_step(design, model, memory, upcoming.t - t)
            if within_gate(design, model, memory, step, x, y):
                if design.fades:
                    model.brightness = brightness_at(
                        readers.fading, t, model.signal_rate * model.visible
                    )
                if design.fades or has_other_light:
                    brightness = model.brightness * weight.gain
                    model.signal_to_noise = model.mean_signal_to_noise * brightness
                evidence = take_in(design, model, memory, step, t, (x, y), shift)
                odds = evidence.odds
                if design.fades:
                    count_fading_photon(readers.fading, evidence.photons)
                elif has_other_light:
                    model.signal_to_noise = model.mean_signal_to_noise
                if waypoints is not None:
                    is_full = read(design, model, memory, readers, evidence, shift, is_steered)
        is_foreign = has_other_light and is_set_aside(
            design, model, readers, weight, t, (x, y), odds
        )
        if is_foreign:
            other_light[1][index] = True
            readers.window.surround -= distance <= readers.window.surround_reach
        if waypoints is not None and is_full:
            close_window(
                design, model, memory, readers, waypoints, rectangles[0], shift, is_steered
            )
        if knocks is not None and lock.following and not (is_foreign and not odds):
            knocked = weigh_knocks(design, model, memory, knocks[0], t, x, y, odds)
            if knocked:
                resume_after_knock(model, readers, t)
        if journal is not None and (odds > 0 or knocked):
            log_update(design, model, memory, journal[readers.journalled], t, (x, y), knocked)
            readers.journalled += 1
        full = after_each and not write_each(design, model, memory, readers, output, t)
        if full or knocked or (design.watched and lock.calling):
            return index + 1
    return len(events)
