"""The compiled loop over events."""

from typing import Any

import numpy as np

from ..compiler.jit import inlined, kernel
from ..estimators.edges import allow_for_edges, is_well_clear
from ..estimators.filtering import take_in
from ..estimators.gate_box import draw_fence, fence_distance, inside_fence
from ..estimators.knocks import weigh_knocks
from ..estimators.steps import within_gate
from ..evidence.fading import brightness_at, count_fading_photon
from ..evidence.fixes import restart_fixes
from ..evidence.journal import log_update
from ..evidence.lock import (
    DOUBT_TO_HOLD_A_LAP,
    calls_for_a_look,
    notice_gap,
    put_off_the_look,
    weigh_evidence,
    weigh_light,
)
from ..evidence.rates import PHOTONS_PER_LAP, count_photon, end_lap, skip_lap
from ..evidence.response import check_response
from ..model.design import Design
from ..model.mask import is_masked
from ..model.parameters import derive
from ..model.propagation import foresee_step, foreseen_step
from .prefilter import next_inside, no_sieve, skip_background
from .rows import next_due, wants_each_event, write_due, write_each


@kernel
def advance(
    design: Design,
    models: Any,
    memory: Any,
    watches: Any,
    trail: Any,
    mask_bits: Any,
    rectangles: Any,
    events: Any,
    shifts: Any,
    grids: Any,
    rows: Any,
    knocks: Any,
    fades: Any,
    journal: Any,
) -> int:
    """Take in events, and return how many.

    It stops early when a grid's rows are full, after a knock, or with `watch.calling` set for the
    supervisor. `trail` is None for a bare tracker, and the last three arguments are None unless
    their feature is on: what they guard is then not even compiled.
    """
    model, watch = models[0], watches[0]
    due, after_each = next_due(grids), wants_each_event(grids)
    shift, index, sieve = (0.0, 0.0), -1, no_sieve()
    may_skip = knocks is None and not after_each
    while index + 1 < len(events):
        index += 1
        if may_skip and (model.fence_reach < np.inf or not watch.following):
            index, sieve = skip_background(
                design, model, watch, mask_bits, events, shifts, index, due, sieve
            )
        event = events[np.uint64(index)]
        t = event.t
        if t > due:
            if not write_due(design, model, memory, watch, grids, rows, t - 1):
                return index
            due = next_due(grids)
        if design.watched and t > watch.poll_at and calls_for_a_look(watch, t):
            return index
        if len(mask_bits) and is_masked(mask_bits, event):
            watch.masked += 1
            continue
        if len(shifts):
            shift = shifts[index, 0], shifts[index, 1]
        x, y = event.x - shift[0], (event.y - shift[1]) * (design.dims - 1)
        distance = fence_distance(model, x, y)
        if design.watched:
            watch.counted += 1
            watch.lap_surround += distance <= watch.surround_reach
        odds, knocked = 0.0, False
        if inside_fence(model, t, distance) and watch.following:
            if watch.may_be_continuous:
                notice_continuous_position(design, model, memory, watch, event)
            if trail is not None and not watch.is_well_clear:
                allow_for_edges(design, model, memory, watch, rectangles, shift, t, watch.coasting)
            step = foreseen_step(design, model, memory, t - model.t)
            upcoming = events[np.uint64(min(next_inside(sieve, index), len(events) - 1))]
            foresee_step(design, model, memory, upcoming.t - t)
            if within_gate(design, model, memory, step, x, y):
                if fades is not None:
                    watch.brightness = brightness_at(watch, t, model.signal_rate * watch.visible)
                    model.signal_to_noise = model.mean_signal_to_noise * watch.brightness
                sums = take_in(design, model, memory, step, t, x, y)
                odds = sums[0]
                if fades is not None:
                    count_fading_photon(watch, odds / (1 + odds))
                if trail is not None and len(shifts):
                    check_response(design, model, memory, watch, event, shift, sums)
                if trail is not None:
                    _keep_watch(
                        design,
                        model,
                        memory,
                        watch,
                        trail,
                        rectangles,
                        shift,
                        sums,
                        len(shifts) > 0,
                    )
        if knocks is not None and watch.following:
            knocked = weigh_knocks(design, model, memory, knocks[0], t, x, y, odds)
            if knocked:
                _resume_after_knock(model, watch, t)
        if journal is not None and (odds > 0 or knocked):
            log_update(design, model, memory, journal[watch.logged], t, x, y, odds, knocked)
            watch.logged += 1
        full = after_each and not write_each(design, model, memory, watch, grids, rows, t)
        if full or knocked or (design.watched and watch.calling):
            return index + 1
    return len(events)


@inlined
def _keep_watch(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    trail: Any,
    rectangles: Any,
    shift: tuple[float, float],
    sums: Any,
    is_steered: bool,
) -> None:
    gap, exposure, is_lit = weigh_evidence(design, model, watch, model.t, sums[0])
    if not is_lit:
        skip_lap(watch, model.t)
        return
    count_photon(watch, sums, exposure)
    if watch.lap_photons >= PHOTONS_PER_LAP and watch.doubt < DOUBT_TO_HOLD_A_LAP:
        end_lap(design, model, memory, watch, trail, rectangles[0], shift)
        put_off_the_look(watch, model.t)
        notice_gap(watch, gap)
        watch.shaded_until = model.t
        watch.is_well_clear = not is_steered and is_well_clear(design, model, memory, watch)


@inlined
def _resume_after_knock(model: Any, watch: Any, t: int) -> None:
    watch.since, watch.knocked_at, watch.clear_reach = t, watch.age, 0.0
    watch.is_well_clear = False
    weigh_light(watch, t, 0.0)
    skip_lap(watch, t)
    restart_fixes(watch, t)
    if watch.learns_relaxation:
        model.relaxation, model.foreseen_gap = 0.0, -1


@inlined
def notice_continuous_position(
    design: Design, model: Any, memory: Any, watch: Any, event: Any
) -> None:
    if event.x != np.floor(event.x) or event.y != np.floor(event.y):
        watch.may_be_continuous, model.pixel_variance = False, 0.0
        derive(design, model)
        draw_fence(design, model, memory)
