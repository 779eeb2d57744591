"""The compiled loop for `tracker.block`. Blocks are cut by count, so batching changes nothing."""

from typing import Any

import numpy as np

from ..compiler.jit import inlined, kernel
from ..estimators.block import BlockSums, take_in_block
from ..estimators.edges import allow_for_edges
from ..evidence.lock import (
    DECISIVE,
    DOUBT_TO_COAST,
    TESTED_BRIGHTNESS,
    calls_for_a_look,
    weigh_light,
)
from ..evidence.rates import PHOTONS_PER_LAP, end_lap, skip_lap
from ..evidence.response import check_response_of
from ..model.design import Design
from ..model.mask import is_masked
from ..stream.history import fetch_next_pass
from .events import notice_continuous_position
from .rows import next_due, wants_each_event, write_due, write_each


@kernel
def advance_in_blocks(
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
    places: Any,
) -> int:
    """Like `advance`. `places`, shaped (2, block), holds the block that is being filled."""
    model, watch, size = models[0], watches[0], places.shape[1]
    after_each, index = wants_each_event(grids), 0
    while index < len(events):
        first = events[index]
        if not write_due(design, model, memory, watch, grids, rows, first.t - 1):
            return index
        if not watch.block_is_open:
            _allow_for_the_wait(watch, size)
            if design.watched and first.t > watch.poll_at and calls_for_a_look(watch, first.t):
                return index
            watch.block_is_open, watch.block_began = True, first.t
        stop = index + 1 if after_each else min(index + size - watch.block_filled, len(events))
        due = next_due(grids)
        while events[stop - 1].t > due:
            stop = index + (stop - index + 1) // 2
        fetch_next_pass(events, index, stop - index)
        taken = _gather(design, watch, mask_bits, events[index:stop], shifts[index:stop], places)
        last, index = events[stop - 1], stop
        if watch.block_filled == size:
            watch.block_is_open, watch.block_filled = False, 0
            if watch.following:
                shift = (shifts[stop - 1, 0], shifts[stop - 1, 1]) if len(shifts) else (0.0, 0.0)
                if watch.may_be_continuous:
                    notice_continuous_position(design, model, memory, watch, last)
                sums = _update(design, model, memory, watch, rectangles, places, shift, last.t)
                if len(shifts):
                    _check_response(design, model, memory, watch, shift, sums)
                if design.watched:
                    _keep_watch(
                        design, model, memory, watch, trail, rectangles, shift, last.t, sums
                    )
        full = (
            after_each
            and taken
            and not write_each(design, model, memory, watch, grids, rows, last.t)
        )
        if full or watch.calling:
            return index
    return index


@inlined
def _allow_for_the_wait(watch: Any, size: int) -> None:
    """The time that a block takes to fill is no silence."""
    if watch.following:
        watch.grain = int(min(1.5e9 * size / (watch.seen_rate * watch.visible), 1e18))


@inlined
def _gather(design: Design, watch: Any, bits: Any, events: Any, shifts: Any, places: Any) -> int:
    """Add the unmasked events to the block, less the mirror's shift. Returns how many."""
    xs, ys, count = places[0, watch.block_filled :], places[1, watch.block_filled :], 0
    if not len(bits) and not len(shifts):
        count = len(events)
        for index in range(count):
            xs[index], ys[index] = events[index].x, events[index].y * np.float32(design.dims - 1)
    else:
        for index in range(len(events)):
            event = events[index]
            shift_x, shift_y = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
            xs[count], ys[count] = event.x - shift_x, (event.y - shift_y) * (design.dims - 1)
            count += not (len(bits) and is_masked(bits, event))
    watch.masked += len(events) - count
    watch.counted += count
    watch.block_filled += count
    return count


@inlined
def _update(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    rectangles: Any,
    places: Any,
    shift: tuple[float, float],
    ended: int,
) -> BlockSums:
    if design.watched:
        allow_for_edges(design, model, memory, watch, rectangles, shift, ended, watch.coasting)
    tested = TESTED_BRIGHTNESS * watch.seen_rate / model.signal_rate
    return take_in_block(
        design, model, memory, places, (watch.block_began, ended), tested, watch.surround_reach
    )


@inlined
def _check_response(
    design: Design, model: Any, memory: Any, watch: Any, shift: tuple[float, float], sums: BlockSums
) -> None:
    place = (
        sums.pull_x + sums.worth * (sums.x + shift[0]),
        sums.pull_y + sums.worth * (sums.y + shift[1]),
    )
    weights = sums.worth, sums.worth
    check_response_of(
        design, model, memory, watch, shift, weights, (sums.pull_x, sums.pull_y), place
    )


@inlined
def _keep_watch(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    trail: Any,
    rectangles: Any,
    shift: tuple[float, float],
    ended: int,
    sums: BlockSums,
) -> None:
    was_coasting, seconds = watch.coasting, max(ended - watch.since, 0) * 1e-9
    watch.since = ended
    doubt = watch.doubt + TESTED_BRIGHTNESS * watch.seen_rate * watch.visible * seconds
    weigh_light(watch, ended, min(doubt - sums.evidence, 1.5 * DOUBT_TO_COAST))
    watch.coasting |= watch.doubt > DOUBT_TO_COAST
    watch.dim_evidence = min(sums.evidence, 2 * DECISIVE) - DECISIVE if watch.coasting else 0.0
    if was_coasting or watch.coasting:
        skip_lap(watch, ended)
        return
    watch.lap_photons += sums.photons
    watch.lap_exposure += watch.visible * seconds
    watch.lap_spread += sums.spread
    watch.lap_surround += int(sums.surround)
    watch.lap_pull[0] += sums.pull_x
    watch.lap_pull[1] += sums.pull_y
    # The prior's own error is common to the whole block, so the pulls do not average out.
    watch.lap_squares[1] += sums.pull_power * (1 + sums.worth * sums.variance / model.spot[0])
    if watch.lap_photons >= PHOTONS_PER_LAP:
        end_lap(design, model, memory, watch, trail, rectangles[0], shift)
