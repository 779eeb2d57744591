"""The ensemble's compiled loop over events."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined, kernel
from ..estimates import State
from ..estimators.filtering import position_at
from ..estimators.particles import LEAST_DARK_SHARE, correct, illuminate, move, summarise
from ..estimators.steps import seed
from ..evidence.lock import is_coasting, state_at, weigh_evidence
from ..evidence.response import check_response_of
from ..model.design import Design
from ..model.lookup import element_at
from ..model.mask import is_masked
from .rows import next_due, wants_each_event, write_due, write_each

EVENTS_PER_LOOK = 32
TALLY = np.dtype([("events", "i8"), ("began", "i8"), ("is_due", "?")], align=True)
"""The events since the lock was last sure, for the search."""

_SEARCHING = int(State.SEARCHING)
_MOST_STEPS = 64
_NEAR = 3.5
# Darkness pushes the particles off the array, where they would explain it for ever.
_LEAST_VISIBLE = 0.25


class Elements(NamedTuple):
    outlines: Floats
    centres: Floats
    dark: Floats
    is_masked: Any
    best_share: float
    """The most of the spot that the array ever counts."""


@kernel
def advance(
    design: Design,
    models: Any,
    memory: Any,
    watches: Any,
    cloud: Any,
    table: Any,
    elements: Any,
    tallies: Any,
    counts: Any,
    events: Any,
    shifts: Any,
    mask_bits: Any,
    grids: Any,
    rows: Any,
) -> int:
    """Take in events, and return how many. It stops when rows are full or a search is due."""
    model, watch, tally = models[0], watches[0], tallies[0]
    due, after_each = next_due(grids), wants_each_event(grids)
    shift = (0.0, 0.0)
    for index in range(len(events)):
        event = events[index]
        t = event.t
        if t > due:
            if not write_due(design, model, memory, watch, grids, rows, t - 1):
                return index
            due = next_due(grids)
        fired = element_at(elements.outlines, event.x, event.y * (design.dims - 1))
        is_hidden = len(mask_bits) > 0 and is_masked(mask_bits, event)
        if fired < 0 or is_hidden or elements.is_masked[fired]:
            watch.masked += 1
            continue
        watch.counted += 1
        if len(shifts):
            shift = shifts[index, 0], shifts[index, 1]
        if watch.following and is_coasting(watch, t):
            _, _, var_x, _, var_y = position_at(design, model, memory, t)
            watch.following = state_at(model, watch, t, max(var_x, var_y)) != _SEARCHING
        if watch.following:
            seconds = min(max(t - watch.since, 0) * 1e-9, _MOST_STEPS / watch.seen_rate)
            odds = _take_in(design, model, memory, watch, cloud, table, elements, shift, t, fired)
            if len(shifts):
                chance, (off_x, off_y) = odds / (1 + odds), _innovation(cloud, elements, fired)
                light, x, y = _net_light(design, model, cloud, elements, shift, seconds, fired)
                weights, pull = (light, chance**2), (chance * off_x, chance * off_y)
                check_response_of(design, model, memory, watch, shift, weights, pull, (x, y))
        if watch.following and not watch.coasting:
            tally.events, tally.began = 0, t
        else:
            _count(tally, counts, fired)
        full = after_each and not write_each(design, model, memory, watch, grids, rows, t)
        if full or tally.is_due:
            return index + 1
    return len(events)


@inlined
def _take_in(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    cloud: Any,
    table: Any,
    elements: Any,
    shift: tuple[float, float],
    t: int,
    fired: int,
) -> float:
    """Returns the event's signal odds. While coasting, the particles only drift."""
    is_lit, seconds = not is_coasting(watch, t), max(t - watch.since, 0) * 1e-9
    # A step that expects at most one photon cannot overshoot.
    steps = 1 + int(min(watch.seen_rate * seconds, _MOST_STEPS)) * is_lit
    for left in range(steps, 0, -1):
        gap = (t - model.t) // left
        move(design, model, memory, cloud, gap)
        model.t += gap
        counted = illuminate(design, model, cloud, table, shift)
        watch.seen_rate = model.signal_rate * elements.best_share
        watch.visible = max(counted / watch.seen_rate, _LEAST_VISIBLE)
        if is_lit:
            correct(model, cloud, elements.dark, seconds / steps, fired if left == 1 else -1)
    summarise(design, cloud)
    seed(design, memory, cloud.moments)
    odds = cloud.mean_signal[fired] / (elements.dark[fired] + LEAST_DARK_SHARE * model.signal_rate)
    weigh_evidence(design, model, watch, t, odds / elements.best_share)
    return odds


@inlined
def _innovation(cloud: Any, elements: Any, fired: int) -> tuple[float, float]:
    """The fired element's centre, less the mean centre that a signal photon would report."""
    x = y = 0.0
    total = 1e-300
    for element in range(len(cloud.mean_signal)):
        signal = cloud.mean_signal[element]
        x += signal * (elements.centres[fired, 0] - elements.centres[element, 0])
        y += signal * (elements.centres[fired, 1] - elements.centres[element, 1])
        total += signal
    return x / total, y / total


@inlined
def _net_light(
    design: Design,
    model: Any,
    cloud: Any,
    elements: Any,
    shift: tuple[float, float],
    seconds: float,
    fired: int,
) -> tuple[float, float, float]:
    """The count near the spot less the dark counts expected there, and its moments in x and y.

    The mirror's probe needs these. Counts weighted by their signal odds would lean towards the
    predicted place, so far on large elements that a dead mirror would seem to answer.
    """
    spot_x, spot_y = cloud.moments[1] + shift[0], (cloud.moments[2] + shift[1]) * (design.dims - 1)
    light = x = y = 0.0
    for element in range(len(elements.dark)):
        centre_x, centre_y = elements.centres[element, 0], elements.centres[element, 1]
        if (centre_x - spot_x) ** 2 + (centre_y - spot_y) ** 2 < _NEAR**2 * model.spot[0]:
            net = (element == fired) - elements.dark[element] * seconds
            light, x, y = light + net, x + net * centre_x, y + net * centre_y
    return light, x, y


@inlined
def _count(tally: Any, counts: Any, fired: int) -> None:
    if tally.events == 0:
        for element in range(len(counts)):
            counts[element] = 0.0
    counts[fired] += 1
    tally.events += 1
    tally.is_due = tally.events % EVENTS_PER_LOOK == 0
