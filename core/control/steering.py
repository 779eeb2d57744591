"""One command, by certainty equivalence: put the predicted spot on the target."""

import math
from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record, Records
from ..estimators.filtering import position_at
from ..evidence.lock import is_coasting
from ..evidence.readers import Readers
from ..evidence.response import Response
from ..model.design import Design
from ..model.parameters import Model
from ..stream.mirror import MirrorState, Move, add_move, last_move, shift_during
from .unrest import NO_FORECAST, Unrest, forecast, keep_holding, weigh_miss

ADVISING, APPLYING, PROBING, PARKING = range(4)


class Steering(Record):
    action: int
    command: Annotated[Floats, 2]
    applied: Annotated[Floats, 2]
    """Where the mirror was last really sent."""
    target: Annotated[Floats, 2]
    goal: Annotated[Floats, 2]
    """Where to park, or to probe about."""
    matrix: Annotated[Floats, (2, 2)]
    inverse: Annotated[Floats, (2, 2)]
    dither: Annotated[Floats, 2]
    parking_gain: float
    """As measured, so that the lock survives a faulty mirror's way back."""
    is_dark: bool
    is_thrown: bool
    hit_limit: bool
    limit: float
    slew: float
    period: float
    delay: int
    glide: float
    gliding: bool
    """False until the next command finds out how far there is to go."""
    glide_from: Annotated[Floats, 2]
    glide_began: int
    sent: int
    unrest: Unrest
    trusted_until: float
    """In photons: until then, losing a young lock is no suspicion."""


# Overdriving a lagging mirror speeds it up, but also multiplies noise: by at most about this.
_OVERDRIVE = 4.0
_LONGEST_SLEW_STEP = 0.01
_WIDTHS_OF_A_RUN = 4.0


@kernel
def steer(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    mirrors: Records[MirrorState],
    moves: Records[Move],
    steerings: Records[Steering],
    now: int,
    known: int,
) -> tuple[float, float, bool, bool]:
    """The command (u, v) for `now`, whether it is a hold, and whether the loop needs a look.

    Missing light counts only up to `known`.
    """
    model, mirror, steering = models[0], mirrors[0], steerings[0]
    lock, response = all_readers[0].lock, all_readers[0].response
    is_dark = not lock.following or (design.watched and is_coasting(model, lock, known))
    u, v, steering.is_dark = steering.command[0], steering.command[1], is_dark
    if is_dark:
        steering.gliding, steering.unrest.forecast_for = False, NO_FORECAST
    elif steering.action != ADVISING:
        _check_forecast(design, model, memory, response, steering, now)
    if steering.action in (PARKING, PROBING):
        u, v = steering.goal[0] + steering.dither[0], steering.goal[1] + steering.dither[1]
    elif not is_dark:
        move_x, move_y = _wanted_move(design, model, memory, mirror, moves, steering, now)
        du, dv = _times(steering.inverse, move_x, move_y)
        u = steering.applied[0] + steering.dither[0] + du
        v = steering.applied[1] + steering.dither[1] + dv
    elapsed = steering.period or min(max(now - steering.sent, 0) * 1e-9, _LONGEST_SLEW_STEP)
    u = _limited(u, steering.command[0], steering.slew * elapsed, steering.limit)
    v = _limited(v, steering.command[1], steering.slew * elapsed, steering.limit)
    if steering.action == APPLYING:
        limit, was_u, was_v = steering.limit, steering.command[0], steering.command[1]
        steering.hit_limit |= abs(was_u) < limit <= abs(u) or abs(was_v) < limit <= abs(v)
    holding = is_dark and u == steering.command[0] and v == steering.command[1]
    steering.command[0], steering.command[1], steering.sent = u, v, now
    if steering.action != ADVISING:
        _apply(design, mirror, moves, steering, now)
    is_restless = steering.unrest.level > steering.unrest.tolerance
    steering.is_thrown = is_dark and _is_unsteady(steering, response)
    is_suspect = response.overshoots or steering.hit_limit or is_restless or steering.is_thrown
    return u, v, holding, is_suspect


@inlined
def _is_unsteady(steering: Steering, response: Response) -> bool:
    """Whether the mirror, and not a fade, may be why the spot has just been lost."""
    unrest, applied = steering.unrest, steering.applied
    is_young = unrest.checkpoints < 2 and response.photons > steering.trusted_until
    x, y = _times(steering.matrix, applied[0] - unrest.held[0], applied[1] - unrest.held[1])
    moved = x * x + y * y
    has_run = moved > _WIDTHS_OF_A_RUN**2 * unrest.spot
    return moved > 0 and (is_young or has_run or _is_troubled(unrest, response))


@inlined
def _is_troubled(unrest: Unrest, response: Response) -> bool:
    return unrest.level > unrest.tolerance / 2 or response.overshoots


@inlined
def _check_forecast(
    design: Design, model: Model, memory: Floats, response: Response, steering: Steering, now: int
) -> None:
    unrest, photons = steering.unrest, response.photons
    if steering.action == APPLYING and not steering.gliding:
        unrest.checkpoints = min(unrest.checkpoints, 1)
    if unrest.forecast_for <= model.t:
        x, y, var_x, _, _ = position_at(design, model, memory, model.t)
        unrest.spot = min(unrest.spot, model.spot[0])
        variance = unrest.spot + min(var_x, unrest.spot)
        miss = weigh_miss(unrest, x + response.stray[0], y + response.stray[1], variance, photons)
        if steering.action == APPLYING:
            keep_holding(
                unrest, steering.applied, miss, now, photons, _is_troubled(unrest, response)
            )
    elif unrest.forecast_for <= now + steering.delay:
        return
    x, y, _, _, _ = position_at(design, model, memory, now + steering.delay)
    forecast(unrest, x, y, now + steering.delay, photons)


@inlined
def _wanted_move(
    design: Design,
    model: Model,
    memory: Floats,
    mirror: MirrorState,
    moves: Records[Move],
    steering: Steering,
    now: int,
) -> tuple[float, float]:
    """How many pixels from its last goal the mirror should now be sent."""
    before, begins = last_move(mirror, moves), now + steering.delay
    reached, ahead = 1.0, 0.5 * steering.period
    if mirror.lag > 0 and steering.action == APPLYING:
        horizon = max(steering.period, mirror.lag / _OVERDRIVE)
        reached, ahead = -math.expm1(-horizon / mirror.lag), ahead + min(horizon, mirror.lag)
    x, y, _, _, _ = position_at(design, model, memory, begins + int(ahead * 1e9))
    shift_x, shift_y = shift_during(mirror, before, begins)
    off_x, off_y = x + shift_x - steering.target[0], y + shift_y - steering.target[1]
    if steering.action == APPLYING:
        if not steering.gliding:
            steering.gliding, steering.glide_began = True, now
            steering.glide_from[0], steering.glide_from[1] = off_x, off_y
        gone = abs(now - steering.glide_began) * 1e-9
        left = 1 - gone / steering.glide if gone < steering.glide else 0.0
        off_x, off_y = off_x - left * steering.glide_from[0], off_y - left * steering.glide_from[1]
    move_y = (shift_y - before.y - off_y / reached) * (design.dims - 1)
    return shift_x - before.x - off_x / reached, move_y


@inlined
def _times(matrix: Floats, x: float, y: float) -> Point:
    return matrix[0, 0] * x + matrix[0, 1] * y, matrix[1, 0] * x + matrix[1, 1] * y


@inlined
def _limited(wanted: float, previous: float, step: float, limit: float) -> float:
    if not math.isfinite(wanted):
        return previous
    return min(max(wanted, previous - step, -limit), previous + step, limit)


@inlined
def _apply(
    design: Design, mirror: MirrorState, moves: Records[Move], steering: Steering, now: int
) -> None:
    """Tell the model what was really sent, after the limits. Nothing is then left to wind up."""
    du, dv = steering.command[0] - steering.applied[0], steering.command[1] - steering.applied[1]
    if du or dv:
        gain = steering.parking_gain if steering.action == PARKING else 1.0
        before, (x, y) = last_move(mirror, moves), _times(steering.matrix, gain * du, gain * dv)
        x, y = before.x + x, (before.y + y) * (design.dims - 1)
        add_move(mirror, moves, now + steering.delay, x, y)
        steering.applied[0], steering.applied[1] = steering.command[0], steering.command[1]
