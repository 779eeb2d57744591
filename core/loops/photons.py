"""The inner loop, which does for each event only what nearly every event needs."""

import numpy as np

from ..arrays import Bits, Floats
from ..compiler.bits import count_trailing_zeros
from ..compiler.hints import rarely
from ..compiler.jit import outlined
from ..compiler.records import Records
from ..estimators.edges import is_shaded
from ..estimators.filtering import is_continuous, passes_gate, take_in
from ..estimators.gate_box import use_box
from ..estimators.knocks import Knocks, weigh_knocks
from ..evidence.fading import brightness_at, count_fading_photon
from ..evidence.journal import Journal, log_update
from ..evidence.readers import Readers, read
from ..model.design import Design
from ..model.parameters import Model
from ..model.propagation import step_over
from .other_light import PLAIN, Batch, is_in_use, is_set_aside, weigh
from .prefilter import count_before, count_events, first_after, flags_from, is_set

# Why it has returned before the end, as bits that follow those of `read`. The first three are
# about the next event, and the others about the last one taken.
LATE, SHADED, CONTINUOUS = 8, 16, 32
OUTGREW_BOX, KNOCKED = 64, 128


def _follow(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    knocks: Records[Knocks] | None,
    journal: Journal | None,
    bits: Bits,
    batch: Batch,
    taken: int,
    until: int,
) -> tuple[int, int]:
    """Take in events from number `taken` on, up to the time `until`. Returns how far, and why."""
    (events, shifts, other_light), lock, edges = batch, readers.lock, readers.edges
    has_other_light = design.is_general and is_in_use(readers) and len(other_light[1]) > 0
    stops_at_all, is_steered = knocks is not None or has_other_light, len(shifts) > 0
    shift, weight, reasons = (0.0, 0.0), PLAIN, 0
    while taken < len(events) and not reasons:
        flags = flags_from(design, model, readers, bits, batch, taken)
        stops, taken = flags.live if stops_at_all else flags.inside, flags.end
        while stops:
            index = flags.first + count_trailing_zeros(stops)
            event, stops = events[np.uint64(index)], stops & stops - np.uint64(1)
            t, is_inside = event.t, not stops_at_all or is_set(flags.inside, flags, index)
            if rarely(t > min(until, model.box_until)):
                break
            if rarely(is_steered):
                shift = shifts[np.uint64(index), 0], shifts[np.uint64(index), 1]
            if is_inside and rarely(is_continuous(model, event)):
                taken, reasons = index, CONTINUOUS
                break
            if design.watched and is_inside and rarely(is_shaded(design, memory, edges, shift, t)):
                taken, reasons = index, SHADED
                break
            place = event.x - shift[0], (event.y - shift[1]) if design.dims == 2 else 0.0
            if rarely(has_other_light):
                weight = weigh(design, model, readers, other_light, event, place)
            odds = 0.0
            if is_inside and weight.is_heeded:
                step = step_over(design, model, memory, t - model.t)
                if not rarely(not passes_gate(design, model, memory, step, place)):
                    contrast = model.signal_to_noise * weight.gain
                    if design.fades:
                        rate = model.signal_rate * model.visible
                        model.brightness = brightness_at(readers.fading, t, rate)
                        contrast *= model.brightness
                    evidence = take_in(design, model, memory, step, t, place, shift, contrast)
                    odds = evidence.odds
                    if design.fades:
                        count_fading_photon(readers.fading, evidence.photons)
                    if rarely(not use_box(design, model, memory)):
                        reasons |= OUTGREW_BOX
                    if design.watched:
                        reasons |= read(design, model, memory, readers, evidence, shift, is_steered)
                    if journal is not None:
                        log_update(
                            design, model, memory, journal[readers.journalled], t, place, False
                        )
                        readers.journalled += 1
            is_foreign = False
            if rarely(has_other_light):
                number = readers.background.counted + count_before(flags.live, flags, index + 1)
                is_foreign = is_set_aside(design, model, readers, weight, t, place, odds, number)
                other_light[1][index] = is_foreign
                readers.window.surround -= is_foreign and is_set(flags.surrounding, flags, index)
            if knocks is not None and lock.following and not (is_foreign and not odds):
                reasons |= KNOCKED * weigh_knocks(design, model, memory, knocks[0], t, place, odds)
            if rarely(reasons != 0):
                taken = index + 1
                break
        if not reasons and events[np.uint64(taken - 1)].t > min(until, model.box_until):
            taken, reasons = first_after(events, flags.first, min(until, model.box_until)), LATE
        count_events(design, readers, flags, taken)
    return taken, reasons


# The whole bank is a seventh slower if it is told so, since it has no registers to spare.
follow, follow_merged = outlined(_follow), outlined(_follow, are_arguments_apart=True)
