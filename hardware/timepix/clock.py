"""Extends a hit's 30-bit time, which wraps every 26.8 s. All times here are in 25 ns ticks.

The first hit keeps its own stamp, and each later one takes the wrap nearest the one before.
Global time carries the count across silences. Only its steps are used, never its value, since it
may be stale at first and hits may come before it.
"""

from typing import Any

import numpy as np

from ...core.compiler.jit import inlined

WRAP = 2**30
_SECOND = 40_000_000
NEAR = _SECOND // 10
_LONGEST_STEP = 600 * _SECOND

CLOCK = np.dtype(
    [
        ("started", "?"),
        ("now", "i8"),
        ("before_jump", "i8"),  # where to return if the last jump was one wild stamp
        ("just_set", "?"),  # whether `now` is from global time, with no hit since
        ("anchored", "?"),
        ("global_time", "i8"),
        ("offset", "i8"),  # whole wraps from global time to ours
        ("proven", "?"),  # whether hits have fallen between two global times, as they should
        ("holding", "?"),
        ("held", "i8"),  # a global time that awaits the next one's agreement
    ],
    align=True,
)


@inlined
def nearest(stamp: int, reference: int) -> int:
    return reference + ((stamp - reference + WRAP // 2) & (WRAP - 1)) - WRAP // 2


@inlined
def _following(stamp: int, reference: int) -> int:
    earliest = reference - _SECOND
    return earliest + ((stamp - earliest) & (WRAP - 1))


@inlined
def place_hit(clock: Any, stamp: int) -> int:
    """The full time of a hit that opens a run of hits, or is not `NEAR` the one before."""
    if not clock.started:
        clock.started, clock.now, clock.before_jump = True, stamp, stamp
        clock.offset = stamp - _following(stamp, clock.global_time)
    time = nearest(stamp, clock.now)
    if clock.just_set:
        time = _following(stamp, clock.now)
    elif abs(time - clock.now) > NEAR:
        returned = nearest(stamp, clock.before_jump)
        announced = clock.global_time + clock.offset
        if abs(returned - clock.before_jump) <= NEAR:
            time = returned
        elif announced > clock.now and abs(nearest(stamp, announced) - announced) <= _SECOND:
            time = nearest(stamp, announced) if clock.anchored else time
    clock.before_jump = clock.now if abs(time - clock.now) > NEAR else time
    clock.now, clock.just_set = time, False
    return time


@inlined
def hear_global_time(clock: Any, time: int) -> None:
    amid_hits = not clock.just_set and abs(nearest(time, clock.now) - clock.now) <= NEAR
    agrees_with_held = clock.holding and _is_step(time - clock.held)
    clock.holding = False
    if not (clock.started and clock.anchored):
        _anchor(clock, time)
    elif _is_step(time - clock.global_time):
        previous, announced = clock.global_time + clock.offset, time + clock.offset
        if amid_hits and not clock.proven and abs(announced - clock.now) > NEAR:
            _anchor(clock, time)
        else:
            if not clock.just_set and previous <= clock.now <= announced + NEAR:
                clock.proven = True
            _set(clock, time)
    elif not clock.proven:
        _anchor(clock, time)
    elif time < min(_SECOND, clock.global_time) and not amid_hits:
        # The camera's timer was reset.
        clock.offset, clock.proven = 0, False
        _set(clock, time)
    elif not agrees_with_held:
        clock.holding, clock.held = True, time
    elif time > clock.global_time:
        _set(clock, time)
    else:
        _anchor(clock, time)


@inlined
def _is_step(ticks: int) -> bool:
    # The chips of a quad report in any order.
    return -NEAR <= ticks <= _LONGEST_STEP


@inlined
def _anchor(clock: Any, time: int) -> None:
    """Count steps from `time`, without yet believing that it is now."""
    clock.anchored, clock.proven, clock.just_set, clock.global_time = True, False, False, time
    clock.offset = _following(time, clock.now) - time


@inlined
def _set(clock: Any, time: int) -> None:
    clock.global_time, clock.just_set = time, True
    clock.now = clock.before_jump = time + clock.offset
