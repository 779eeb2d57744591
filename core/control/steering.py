"""One command, by certainty equivalence: put the predicted spot on the target."""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Point
from ..compiler.jit import in_python, inlined, kernel
from ..compiler.records import Record, Records
from ..estimators.filtering import position_at
from ..evidence.readers import Readers
from ..evidence.response import Response
from ..model.design import Design
from ..model.parameters import Model
from ..stream.mirror import (
    MirrorState,
    Move,
    add_move,
    add_step,
    last_move,
    turn_over,
)
from .aiming import Aim, is_dark, weigh_doubt, weigh_residual, write_misses
from .gears import Gears, allow, on_a_step, take_up, through_the_slack, worth_moving
from .law import KNOTS, Law, choose_step
from .limits import Limits, allowed, limited, longest_step, nearest_in_range, reaches_an_end
from .resting import Resting, keep_holding
from .unrest import NO_FORECAST, Unrest, forecast, weigh_miss

ADVISING, APPLYING, PROBING, MOVING = range(4)
"""MOVING is to `goal` with no feedback: a park, a move by hand, or a search."""


class Steering(Record):
    action: int
    part: int
    """Its number among the bench's mirrors."""
    aim: Aim
    """That of the beam by which it is checked."""
    is_coupled: bool
    """If so, the bench writes `wanted`, `usual`, `doubt` and `is_blind` before each command."""
    is_blind: bool
    was_blind: bool
    """Whether no beam that it moves is lit."""
    doubt: Annotated[Floats, (2, 2)]
    """`Aim`'s variance and growth, along u and v."""
    gears: Gears
    moved: Annotated[Floats, 2]
    moved_after: int
    """How far the last command is taken to move the mirror, and how long after it was sent."""
    command: Annotated[Floats, 2]
    applied: Annotated[Floats, 2]
    """Where the mirror was last really sent."""
    swing: Annotated[Floats, (2, 2)]
    """As in a `Move`, but in the units of u and v, when the last command acted."""
    swung_at: int
    usual: Annotated[Floats, 2]
    """Where the mirror was last wanted. The command may be far from that, to hurry it."""
    law: Law
    wanted: Annotated[Floats, (2, KNOTS)]
    """Where the mirror should be at the law's knots, from `applied`."""
    goal: Annotated[Floats, 2]
    """Where to move to, to probe about, or to rest in the dark."""
    matrix: Annotated[Floats, (2, 2)]
    metric: Annotated[Floats, (2, 2)]
    inverse: Annotated[Floats, (2, 2)]
    dither: Annotated[Floats, 2]
    parking_gain: float
    """As measured, so that the lock survives a faulty mirror's way back."""
    is_thrown: bool
    hit_limit: bool
    is_cut_off: bool
    """Whether commands are failing to reach the mirror."""
    delay: int
    limits: Limits
    sent: int
    beat: float
    """The seconds from a command until the loop can see what it did."""
    unrest: Unrest
    resting: Resting
    trusted_until: float
    """In photons: until then, losing a young lock is no suspicion."""

    def reachable(self, position: Floats | Point) -> Floats:
        """The nearest command that is within the range, and on a step."""
        limits, stepped = self.limits, in_python(on_a_step)
        ends = zip(range(2), limits.clipped(position), limits.least, limits.most, strict=True)
        return limits.clipped(np.array([stepped(self.gears, *each) for each in ends]))

    def set_matrix(self, matrix: Floats, inverse: Floats, dims: int) -> None:
        self.matrix[:], self.inverse[:] = matrix, inverse
        self.metric[:] = matrix[:dims].T @ matrix[:dims]


# In pixels. A ringing mirror that swings no farther than this from its goal is at rest.
_AT_REST = 0.02
_WIDTHS_OF_A_RUN = 4.0
_LEAST_MISS, _PHOTONS_OF_A_MISS = 0.25, 16.0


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
    elapsed: float,
) -> tuple[float, float, bool, bool]:
    """The command (u, v) for `now`, whether it is a hold, and whether the loop needs a look.

    Missing light counts only up to `known`. The last command was `elapsed` seconds ago.
    """
    model, steering, response = models[0], steerings[0], all_readers[0].response
    mirror, aim, limits = mirrors[steering.part], steering.aim, steering.limits
    was_dark, aim.is_dark = aim.is_dark, is_dark(design, model, all_readers[0], known)
    is_blind = steering.is_blind if steering.is_coupled else aim.is_dark
    if is_blind and not steering.was_blind and steering.action == APPLYING:
        steering.goal[0], steering.goal[1] = steering.usual[0], steering.usual[1]
    steering.is_blind = steering.was_blind = is_blind
    steering.beat = steering.delay * 1e-9 + max(limits.period, model.frame_time)
    if aim.is_dark:
        aim.gliding, steering.unrest.forecast_for = False, NO_FORECAST
    else:
        offset = weigh_residual(design, model, memory, mirrors, moves, aim, now)
        if steering.action != ADVISING:
            _check_forecast(design, model, memory, response, steering, offset, now)
    was = steering.command if steering.action == ADVISING else steering.applied
    u, v, longest = was[0], was[1], longest_step(limits, elapsed)
    if steering.is_cut_off and steering.action != ADVISING:
        longest = 0.0
    elif steering.action in (MOVING, PROBING):
        goal = steering.goal[0] + steering.dither[0], steering.goal[1] + steering.dither[1]
        u, v = _settling_at(mirror, steering, goal, now, longest)
    elif not is_blind:
        knots, spacing = knots_of(steering, mirror, now)
        if not steering.is_coupled:
            times = now, now + steering.delay, spacing, steering.action == APPLYING
            write_misses(
                design, model, memory, mirrors, moves, aim, times, steering.wanted[:, :knots]
            )
            if steering.gears.is_in_use:
                weigh_doubt(design, model, memory, aim, now, steering.beat)
            _solve_alone(steering, knots)
        u, v = steering.usual[0], steering.usual[1]
        if knots > 1:
            u, v = _by_the_law(mirror, steering, now, longest)
    elif steering.action == APPLYING and mirror.pole[1]:
        u, v = _settling_at(mirror, steering, (steering.goal[0], steering.goal[1]), now, longest)
    if steering.gears.is_in_use:
        u, v = _geared(steering, 0, u, was[0], longest), _geared(steering, 1, v, was[1], longest)
    else:
        u, v = limited(limits, 0, u, was[0], longest), limited(limits, 1, v, was[1], longest)
    if steering.action == APPLYING:
        steering.hit_limit |= reaches_an_end(limits, 0, u, was[0])
        steering.hit_limit |= reaches_an_end(limits, 1, v, was[1])
    holding = (is_blind or steering.is_cut_off) and u == was[0] and v == was[1]
    steering.command[0], steering.command[1], steering.sent, aim.weighed_at = u, v, now, now
    steering.moved[0] = steering.moved[1] = 0.0
    if steering.action != ADVISING:
        _apply(design, mirror, moves, steering, now)
    is_restless = steering.unrest.level > steering.unrest.tolerance or steering.unrest.runs_away
    # Once its own beam is dark, a coupled mirror's moves are for the others.
    if not (aim.is_dark and was_dark and steering.is_coupled):
        steering.is_thrown = aim.is_dark and _is_unsteady(steering, response)
    is_suspect = response.overshoots or steering.hit_limit or is_restless or steering.is_thrown
    return u, v, holding, is_suspect


@inlined
def _is_unsteady(steering: Steering, response: Response) -> bool:
    """Whether the mirror, and not a fade, may be why the spot has just been lost."""
    unrest, applied, held = steering.unrest, steering.applied, steering.resting.held.place
    is_young = unrest.steadiness < 1 and response.photons > steering.trusted_until
    x, y = _times(steering.matrix, applied[0] - held[0], applied[1] - held[1])
    moved = x * x + y * y
    has_run = moved > _WIDTHS_OF_A_RUN**2 * unrest.spot
    return moved > 0 and (is_young or has_run or _is_troubled(unrest, response))


@inlined
def _is_troubled(unrest: Unrest, response: Response) -> bool:
    return unrest.level > unrest.tolerance / 2 or response.overshoots


@inlined
def _check_forecast(
    design: Design,
    model: Model,
    memory: Floats,
    response: Response,
    steering: Steering,
    offset: Point,
    now: int,
) -> None:
    unrest, resting, photons = steering.unrest, steering.resting, response.photons
    if unrest.forecast_for <= model.t:
        x, y, var_x, _, _ = position_at(design, model, memory, model.t)
        unrest.spot = min(unrest.spot, model.spot[0])
        variance = unrest.spot * _share_of_a_miss(model) + min(var_x, unrest.spot)
        miss = weigh_miss(unrest, (x, y), response.stray, variance, photons)
        if steering.action == APPLYING:
            is_troubled = _is_troubled(unrest, response)
            keep_holding(resting, unrest, steering.applied, offset, miss, now, photons, is_troubled)
    elif unrest.forecast_for <= now + steering.delay:
        return
    x, y, var_x, _, var_y = position_at(design, model, memory, now + steering.delay)
    if not resting.judged:
        unrest.usual = var_x + var_y
    forecast(unrest, x, y, now + steering.delay, photons)


@inlined
def _share_of_a_miss(model: Model) -> float:
    """Of the spot's variance. A bright frame shows a growing swing long before a few photons do."""
    if not (model.measured_information and model.frame_time):
        return 1.0
    return min(_LEAST_MISS + _PHOTONS_OF_A_MISS / (model.seen_rate * model.frame_time), 1.0)


@inlined
def knots_of(steering: Steering, mirror: MirrorState, now: int) -> tuple[int, float]:
    """How many places the next command looks ahead to, and the seconds between them."""
    # With no `rate`, a command that stays for longer than the lag must not overdrive the mirror.
    period, law = steering.limits.period, steering.law
    is_stale = not period and (steering.sent - now) * 1e-9 * mirror.pole[0] > 1
    has_law = law.levels > 0 and steering.action == APPLYING and not is_stale
    return (KNOTS, law.spacing) if has_law else (1, period)


@inlined
def _solve_alone(steering: Steering, knots: int) -> None:
    """Turn one beam's misses, which are in `wanted`, into the moves of its one mirror."""
    applied, wanted = steering.applied, steering.wanted
    for knot in range(knots):
        du, dv = _times(steering.inverse, wanted[0, knot], wanted[1, knot])
        u, v = applied[0] + du + steering.dither[0], applied[1] + dv + steering.dither[1]
        u, v = nearest_in_range(steering.limits, steering.metric, u, v)
        wanted[0, knot], wanted[1, knot] = u - applied[0], v - applied[1]
        if knot == 0 and math.isfinite(u + v):
            steering.usual[0], steering.usual[1] = u, v
    for axis in range(2 * steering.gears.is_in_use):
        per_pixel = steering.inverse[axis, 0] ** 2 + steering.inverse[axis, 1] ** 2
        steering.doubt[0, axis] = per_pixel * steering.aim.variance
        steering.doubt[1, axis] = per_pixel * steering.aim.growth


@inlined
def _geared(steering: Steering, axis: int, wanted: float, was: float, longest: float) -> float:
    """The motor's command, within the limits."""
    gears, move = steering.gears, wanted - was
    if steering.action == PROBING and gears.is_probed:
        move = through_the_slack(gears, axis, move + gears.slack[axis] - gears.probed_slack[axis])
    elif steering.action == APPLYING:
        move = worth_moving(gears, axis, move, steering.doubt[0, axis], steering.doubt[1, axis])
        move = through_the_slack(gears, axis, move)
    longest = allow(gears, axis, longest) if longest else 0.0
    least, most = allowed(steering.limits, axis, was, longest)
    stepped = on_a_step(
        gears, axis, limited(steering.limits, axis, was + move, was, longest), least, most
    )
    return limited(steering.limits, axis, stepped, was, math.inf)


@inlined
def _settling_at(
    mirror: MirrorState, steering: Steering, goal: Point, now: int, longest: float
) -> Point:
    """A ringing mirror is damped on its way to `goal`, and is then left there."""
    if not mirror.pole[1]:
        return goal
    turn, unrest = turn_over(mirror, steering.swung_at, now + steering.delay), 0.0
    for axis in range(2):
        steering.wanted[axis, :] = way = goal[axis] - steering.applied[axis]
        swing = complex(steering.swing[axis, 0], steering.swing[axis, 1]) * turn
        pixels = math.hypot(steering.matrix[0, axis], steering.matrix[1, axis])
        unrest += pixels * (abs(way) + abs(swing))
    return _by_the_law(mirror, steering, now, longest) if unrest > _AT_REST else goal


@inlined
def _by_the_law(mirror: MirrorState, steering: Steering, now: int, longest: float) -> Point:
    turn = turn_over(mirror, steering.swung_at, now + steering.delay)
    for axis in range(2):
        swing = complex(steering.swing[axis, 0], steering.swing[axis, 1]) * turn
        was = steering.applied[axis]
        least, most = allowed(steering.limits, axis, was, longest)
        choose_step(steering.law, axis, steering.wanted[axis], swing, (least - was, most - was))
    return steering.applied[0] + steering.law.step[0], steering.applied[1] + steering.law.step[1]


@inlined
def _times(matrix: Floats, x: float, y: float) -> Point:
    return matrix[0, 0] * x + matrix[0, 1] * y, matrix[1, 0] * x + matrix[1, 1] * y


@inlined
def _apply(
    design: Design, mirror: MirrorState, moves: Records[Move], steering: Steering, now: int
) -> None:
    """Tell the model what was really sent, after the limits. Nothing is then left to wind up."""
    du, dv = steering.command[0] - steering.applied[0], steering.command[1] - steering.applied[1]
    steering.applied[0], steering.applied[1] = steering.command[0], steering.command[1]
    steering.moved_after = steering.delay
    if steering.gears.is_in_use:
        travel, du, dv = (du, dv), take_up(steering.gears, 0, du), take_up(steering.gears, 1, dv)
        slack = max(abs(travel[0] - du) * (du != 0), abs(travel[1] - dv) * (dv != 0))
        steering.moved_after += int(1e9 * min(slack / steering.limits.slew, 3600))
    if du or dv:
        gain = steering.parking_gain if steering.action == MOVING else 1.0
        steering.moved[0], steering.moved[1] = gain * du, gain * dv
        before, (x, y) = last_move(mirror, moves), _times(steering.matrix, gain * du, gain * dv)
        x, y = before.x + x, (before.y + y) * (design.dims - 1)
        add_move(mirror, moves, now + steering.moved_after, x, y)
        turn = turn_over(mirror, steering.swung_at, now + steering.delay)
        add_step(mirror, steering.swing[0], turn, du, steering.swing[0])
        add_step(mirror, steering.swing[1], turn, dv, steering.swing[1])
        steering.swung_at = now + steering.delay
