"""One command, by certainty equivalence: put the predicted spot on the target."""

import math
from typing import Any

import numpy as np

from ..compiler.jit import inlined, kernel
from ..estimators.filtering import position_at
from ..evidence.lock import is_coasting
from ..model.design import Design
from ..stream.mirror import add_move, last_move, shift_during
from .unrest import NO_FORECAST, UNREST, forecast, keep_holding, weigh_miss

ADVISING, APPLYING, PROBING, PARKING = range(4)

STEERING = np.dtype(
    [
        ("action", "i8"),
        ("command", "f8", 2),
        ("applied", "f8", 2),  # where the mirror was last really sent
        ("target", "f8", 2),
        ("goal", "f8", 2),  # where to park, or to probe about
        ("matrix", "f8", (2, 2)),
        ("inverse", "f8", (2, 2)),
        ("dither", "f8", 2),
        ("parking_gain", "f8"),  # as measured, so that the lock survives a faulty mirror's way back
        ("is_dark", "?"),
        ("is_thrown", "?"),
        ("hit_limit", "?"),
        ("limit", "f8"),
        ("slew", "f8"),
        ("period", "f8"),
        ("delay", "i8"),
        ("glide", "f8"),
        ("gliding", "?"),  # false until the next command finds out how far there is to go
        ("glide_from", "f8", 2),
        ("glide_began", "i8"),
        ("sent", "i8"),
        ("unrest", UNREST),
        ("trusted_until", "f8"),  # in photons: until then, losing a young lock is no suspicion
    ],
    align=True,
)

# Overdriving a lagging mirror speeds it up, but also multiplies noise: by at most about this.
_OVERDRIVE = 4.0
_LONGEST_SLEW_STEP = 0.01
_WIDTHS_OF_A_RUN = 4.0


@kernel
def steer(
    design: Design,
    models: Any,
    memory: Any,
    watches: Any,
    mirrors: Any,
    moves: Any,
    steerings: Any,
    now: int,
    known: int,
) -> tuple[float, float, bool, bool]:
    """The command (u, v) for `now`, whether it is a hold, and whether the loop needs a look.

    Missing light counts only up to `known`.
    """
    model, watch, mirror, steering = models[0], watches[0], mirrors[0], steerings[0]
    is_dark = not watch.following or (design.watched and is_coasting(watch, known))
    u, v, steering.is_dark = steering.command[0], steering.command[1], is_dark
    if is_dark:
        steering.gliding, steering.unrest.forecast_for = False, NO_FORECAST
    elif steering.action != ADVISING:
        _check_forecast(design, model, memory, watch, steering, now)
    if steering.action in (PARKING, PROBING):
        u, v = steering.goal[0] + steering.dither[0], steering.goal[1] + steering.dither[1]
    elif not is_dark:
        move_x, move_y = _wanted_move(design, model, memory, mirror, moves, steering, now)
        inverse, applied, dither = steering.inverse, steering.applied, steering.dither
        u = applied[0] + dither[0] + inverse[0, 0] * move_x + inverse[0, 1] * move_y
        v = applied[1] + dither[1] + inverse[1, 0] * move_x + inverse[1, 1] * move_y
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
    steering.is_thrown = is_dark and _is_unsteady(steering, watch)
    return (
        u,
        v,
        holding,
        watch.overshoots or steering.hit_limit or is_restless or steering.is_thrown,
    )


@inlined
def _is_unsteady(steering: Any, watch: Any) -> bool:
    """Whether the mirror, and not a fade, may be why the spot has just been lost."""
    unrest, applied = steering.unrest, steering.applied
    is_young = unrest.checkpoints < 2 and watch.mirrored_photons > steering.trusted_until
    du, dv, matrix = (
        applied[0] - unrest.held[0],
        applied[1] - unrest.held[1],
        steering.matrix,
    )
    moved = (matrix[0, 0] * du + matrix[0, 1] * dv) ** 2 + (
        matrix[1, 0] * du + matrix[1, 1] * dv
    ) ** 2
    has_run = moved > _WIDTHS_OF_A_RUN**2 * unrest.spot
    return moved > 0 and (is_young or has_run or _is_troubled(unrest, watch))


@inlined
def _is_troubled(unrest: Any, watch: Any) -> bool:
    return unrest.level > unrest.tolerance / 2 or watch.overshoots


@inlined
def _check_forecast(
    design: Design, model: Any, memory: Any, watch: Any, steering: Any, now: int
) -> None:
    unrest, photons = steering.unrest, watch.mirrored_photons
    if steering.action == APPLYING and not steering.gliding:
        unrest.checkpoints = min(unrest.checkpoints, 1)
    if unrest.forecast_for <= model.t:
        x, y, var_x, _, _ = position_at(design, model, memory, model.t)
        unrest.spot = min(unrest.spot, model.spot[0])
        variance = unrest.spot + min(var_x, unrest.spot)
        miss = weigh_miss(unrest, x + watch.stray[0], y + watch.stray[1], variance, photons)
        if steering.action == APPLYING and not _is_troubled(unrest, watch):
            keep_holding(unrest, steering.applied, miss, now, photons)
    elif unrest.forecast_for <= now + steering.delay:
        return
    x, y, _, _, _ = position_at(design, model, memory, now + steering.delay)
    forecast(unrest, x, y, now + steering.delay, photons)


@inlined
def _wanted_move(
    design: Design, model: Any, memory: Any, mirror: Any, moves: Any, steering: Any, now: int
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
def _limited(wanted: float, previous: float, step: float, limit: float) -> float:
    if not math.isfinite(wanted):
        return previous
    return min(max(wanted, previous - step, -limit), previous + step, limit)


@inlined
def _apply(design: Design, mirror: Any, moves: Any, steering: Any, now: int) -> None:
    """Tell the model what was really sent, after the limits. Nothing is then left to wind up."""
    du, dv = steering.command[0] - steering.applied[0], steering.command[1] - steering.applied[1]
    if du or dv:
        before, matrix = last_move(mirror, moves), steering.matrix
        if steering.action == PARKING:
            du, dv = du * steering.parking_gain, dv * steering.parking_gain
        x = before.x + matrix[0, 0] * du + matrix[0, 1] * dv
        y = (before.y + matrix[1, 0] * du + matrix[1, 1] * dv) * (design.dims - 1)
        add_move(mirror, moves, now + steering.delay, x, y)
        steering.applied[0], steering.applied[1] = steering.command[0], steering.command[1]
