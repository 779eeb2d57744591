"""Writing estimates from compiled code."""

import math
from typing import Any, cast

from numba.extending import overload

from ..arrays import Floats
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..estimates import NEVER, ROWS_PER_FLUSH, Estimates, Output, State
from ..estimators.filtering import position_at
from ..evidence.background import background_rate
from ..evidence.fading import peek_brightness
from ..evidence.lock import state_at
from ..evidence.rates import misfit
from ..evidence.readers import Readers
from ..evidence.shot import Shot
from ..model.design import Design
from ..model.parameters import Model
from ..model.turn import angle_variance

_SEARCHING, _LOCKED = int(State.SEARCHING), int(State.LOCKED)


@kernel
def write_estimate(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    t: int,
    known: int,
    out: Estimates,
) -> None:
    """The position is predicted to `t`. Missing light counts only up to `known`."""
    _write_row(design, models[0], memory, all_readers[0], t, known, out, 0)


@kernel
def write_until(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    output: Output,
    until: int,
) -> bool:
    return write_due(design, models[0], memory, all_readers[0], output, until)


@inlined
def write_due(
    design: Design, model: Model, memory: Floats, readers: Readers, output: Output, until: int
) -> bool:
    """Write the grids' rows up to and including `until`. False if they fill up first."""
    grids, rows = output
    for number in range(len(grids)):
        grid = grids[number]
        while grid.due <= until:
            if grid.filled == ROWS_PER_FLUSH:
                return False
            _write_row(
                design, model, memory, readers, grid.due, grid.due, rows[number], grid.filled
            )
            grid.filled += 1
            grid.due += grid.step
    return True


@inlined
def write_each(
    design: Design, model: Model, memory: Floats, readers: Readers, output: Output, t: int
) -> bool:
    """Write a row for each grid of every event. False if that leaves no room for the next."""
    (grids, rows), room = output, True
    for number in range(len(grids)):
        grid = grids[number]
        if grid.step == 0:
            _write_row(design, model, memory, readers, t, t, rows[number], grid.filled)
            grid.filled += 1
            room &= grid.filled < ROWS_PER_FLUSH
    return room


@inlined
def _write_row(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    t: int,
    known: int,
    rows: Estimates,
    at: int,
) -> None:
    """Given the row itself, numba would reuse a plain row's code for a field's, with no angle."""
    row = rows[at]
    row.t, row.state = t, _LOCKED
    row.x, row.y, row.var_x, row.cov_xy, row.var_y = position_at(design, model, memory, t)
    row.signal_rate, row.background_rate = readers.rates.given_rate, readers.background.known
    if design.watched:
        row.state = state_at(model, readers.lock, known, max(row.var_x, row.var_y))
        if row.state == _SEARCHING:
            row.x = row.y = row.var_x = row.cov_xy = row.var_y = math.nan
        elif readers.shot.is_in_use:
            _add_shot(design, readers.shot, rows, at)
        elif readers.lock.following:
            extra = misfit(design, model, readers.rates)
            row.var_x, row.var_y = row.var_x + extra, row.var_y + extra * (design.dims - 1)
            row.signal_rate = model.signal_rate
            if design.fades:
                rate = model.signal_rate * model.visible
                row.signal_rate *= peek_brightness(readers.fading, known, rate)
        if math.isnan(row.background_rate) and readers.shot.is_in_use:
            row.background_rate = readers.shot.background_rate
        elif math.isnan(row.background_rate):
            row.background_rate = background_rate(readers.background, readers.window.photons, known)
    turn, unknown = model.turn, math.nan if row.state == _SEARCHING else 0.0
    _write_angle(rows, at, turn.angle + unknown, angle_variance(turn, t) + turn.blur + unknown)


def _write_angle(rows: Any, at: int, angle: float, variance: float) -> None:
    rows[at].angle, rows[at].var_angle = angle, variance


@overload(_write_angle, jit_options=cast(Any, {"_nrt": False, "forceinline": True}), strict=False)
def _if_the_row_has_one(rows: Any, _at: Any, _angle: Any, _variance: Any) -> Any:
    return (
        _write_angle if "angle" in rows.dtype.fields else lambda _rows, _at, _angle, _variance: None
    )


@inlined
def _add_shot(design: Design, shot: Shot, rows: Estimates, at: int) -> None:
    """A frame's own row has the place where its light landed. Any other has the lasting place."""
    row, planar = rows[at], design.dims - 1
    if row.t == shot.t:
        row.x, row.y = row.x + shot.offset[0], row.y + shot.offset[1] * planar
        row.var_x, row.cov_xy = shot.covariance[0], shot.covariance[1] * planar
        row.var_y = shot.covariance[2] * planar
    else:
        row.var_x, row.var_y = row.var_x + shot.jitter, row.var_y + shot.jitter * planar
    if math.isnan(row.signal_rate):
        row.signal_rate = shot.signal_rate


@inlined
def next_due(output: Output) -> int:
    due = NEVER
    for number in range(len(output[0])):
        due = min(due, output[0][number].due)
    return due


@inlined
def wants_each_event(output: Output) -> bool:
    wanted = False
    for number in range(len(output[0])):
        wanted |= output[0][number].step == 0
    return wanted
