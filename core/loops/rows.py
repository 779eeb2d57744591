"""Writing estimates from compiled code."""

import math
from typing import Any

from ..compiler.jit import inlined, kernel
from ..estimates import NEVER, ROWS_PER_FLUSH, State
from ..estimators.filtering import position_at
from ..evidence.fading import peek_brightness
from ..evidence.lock import state_at
from ..evidence.rates import background_rate
from ..model.design import Design

_SEARCHING, _LOCKED = int(State.SEARCHING), int(State.LOCKED)


@kernel
def write_estimate(
    design: Design, models: Any, memory: Any, watches: Any, t: int, known: int, out: Any
) -> None:
    """The position is predicted to `t`. Missing light counts only up to `known`."""
    _write_row(design, models[0], memory, watches[0], t, known, out[0])


@inlined
def write_due(
    design: Design, model: Any, memory: Any, watch: Any, grids: Any, rows: Any, until: int
) -> bool:
    """Write the grids' rows up to and including `until`. False if they fill up first."""
    for number in range(len(grids)):
        grid = grids[number]
        while grid.due <= until:
            if grid.filled == ROWS_PER_FLUSH:
                return False
            _write_row(design, model, memory, watch, grid.due, grid.due, rows[number, grid.filled])
            grid.filled += 1
            grid.due += grid.step
    return True


@inlined
def write_each(
    design: Design, model: Any, memory: Any, watch: Any, grids: Any, rows: Any, t: int
) -> bool:
    """Write a row for each reader of every event. False if that leaves no room for the next."""
    room = True
    for number in range(len(grids)):
        grid = grids[number]
        if grid.step == 0:
            _write_row(design, model, memory, watch, t, t, rows[number, grid.filled])
            grid.filled += 1
            room &= grid.filled < ROWS_PER_FLUSH
    return room


@inlined
def _write_row(
    design: Design, model: Any, memory: Any, watch: Any, t: int, known: int, row: Any
) -> None:
    row.t = t
    row.x, row.y, row.var_x, row.cov_xy, row.var_y = position_at(design, model, memory, t)
    row.state = _LOCKED
    row.signal_rate, row.background_rate = watch.given_rate, watch.given_background
    if design.watched:
        row.state = state_at(model, watch, known, max(row.var_x, row.var_y))
        if row.state == _SEARCHING:
            row.x = row.y = row.var_x = row.cov_xy = row.var_y = math.nan
        elif watch.following:
            row.signal_rate = model.signal_rate
            if design.fades:
                row.signal_rate *= peek_brightness(watch, known, model.signal_rate * watch.visible)
        if math.isnan(row.background_rate):
            row.background_rate = background_rate(watch, known)


@inlined
def next_due(grids: Any) -> int:
    due = NEVER
    for number in range(len(grids)):
        due = min(due, grids[number].due)
    return due


@inlined
def wants_each_event(grids: Any) -> bool:
    wanted = False
    for number in range(len(grids)):
        wanted |= grids[number].step == 0
    return wanted
