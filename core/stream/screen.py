"""Lets through only events that are on the detector and in time order, and counts the rest.

A jump forward in time is believed once the next event agrees with it, so one wild stamp cannot
make everything after it late. A run of events far behind the newest is a clock that restarted.
"""

import operator
from typing import Any

import numpy as np

from ..compiler.jit import bound, inlined, kernel
from ..compiler.lanes import INT32, INT64, SINGLE, Lanes, Mask, as_lanes
from ..compiler.linking import Linked, linked
from ..compiler.tracing import Index, Memory, traced
from ..events import EVENT, MAX_TIME, SECOND, Event, Events

REASONS = ("not_finite", "off_detector", "out_of_order", "future")
_NOT_FINITE, _OFF_DETECTOR, _OUT_OF_ORDER, _FUTURE = range(len(REASONS))

RESTART_RUN = 8
_WINDOW = 256
_PATIENCE_GAPS = 64
# An event is two words, a time and a place. This is the order that is quickest to take them in.
_LANES, _TIMES, _PLACES = 4, (0, 4, 2, 6), (1, 5, 3, 7)
_LEAST_PATIENCE = 1_000
_LEAST_RESTART = SECOND // 100
_LONE_JUMP = 3600 * SECOND

_STATE = np.dtype(
    [
        ("right", "f4"),
        ("bottom", "f4"),
        ("started", "?"),
        ("first", "i8"),
        ("newest", "i8"),
        ("patience", "i8"),  # the longest gap that is no jump: 64 of the last window's mean gaps
        ("window_began", "i8"),
        ("in_window", "i8"),
        ("holding", "?"),  # whether `waiting[0]` is a jump that awaits the next event
        ("refused_jump", "i8"),
        ("run", "i8"),  # events in a row that look like a restart
        ("stashed", "i8"),  # how many of them are in `waiting[1:]`
        ("dropped", "i8", len(REASONS)),
    ],
    align=True,
)


class Screen:
    def __init__(self, width: int, height: int) -> None:
        self._states = np.zeros(1, _STATE)
        self._state: Any = self._states[0]
        self._state["right"], self._state["bottom"] = width - 0.5, height - 0.5
        self._waiting = np.zeros(1 + RESTART_RUN, EVENT)
        self._sift = bound(_sift, self._states, self._waiting)
        self.forget_the_time()

    @property
    def dropped(self) -> dict[str, int]:
        return dict(zip(REASONS, self._state["dropped"].tolist(), strict=True))

    @property
    def waiting(self) -> int:
        """Events that are neither passed nor dropped yet."""
        return int(self._state["holding"]) + int(self._state["stashed"])

    def sift(self, events: Events, out: Events) -> tuple[int, int, int, bool]:
        """Copy good events to `out` until either ends or the clock restarts.

        Returns how many were taken from `events`, how many were written, the time of the last of
        those, and whether to call `restart`.
        """
        return self._sift(events, out)

    def linked_sift(self) -> Linked:
        return linked(_sift, (self._states, self._waiting), (self._waiting, self._waiting))

    def restart(self) -> Events:
        """Begin a new epoch. Returns its first events, which must be sifted again."""
        stash = self._waiting[1 : 1 + self._state["stashed"]].copy()
        self._state["dropped"][_FUTURE] += self._state["holding"]
        self.forget_the_time()
        return stash

    def settle(self) -> Events:
        """Decide about waiting events when no more are coming. Returns any to sift again."""
        state = self._state
        state["dropped"][_OUT_OF_ORDER] += state["stashed"]
        state["stashed"] = 0
        if not state["holding"]:
            return self._waiting[:0]
        state["holding"] = False
        held, newest = int(self._waiting[0]["t"]), int(state["newest"])
        plausible = max(newest - int(state["first"]), _LONE_JUMP)
        if held - newest > plausible and not 0 <= held - int(state["refused_jump"]) <= plausible:
            state["dropped"][_FUTURE] += 1
            state["refused_jump"] = held
            return self._waiting[:0]
        state["newest"] = held
        return self._waiting[:1].copy()

    def forget_the_time(self) -> None:
        state = self._state
        state["started"] = state["holding"] = False
        state["run"] = state["stashed"] = state["in_window"] = 0
        state["patience"] = SECOND
        state["refused_jump"] = -MAX_TIME


@kernel
def _sift(states: Any, waiting: Events, events: Events, out: Events) -> tuple[int, int, int, bool]:
    state = states[0]
    taken = kept = 0
    while taken < len(events) and kept < len(out):
        if state.started and not state.holding and state.run == 0:
            count = _copy_ordinary(state, events[taken:], out[kept:])
            taken, kept = taken + count, kept + count
            if count:
                continue
        event = events[taken]
        if _is_unusable(state, event):
            taken += 1
        elif state.holding and event.t >= state.newest:
            if waiting[0].t - event.t < event.t - state.newest or event.t >= waiting[0].t:
                _accept(state, waiting[0], out, kept)
                kept += 1
            else:
                state.dropped[_FUTURE] += 1
            state.holding = False
        else:
            taken += 1
            kept += _place(state, waiting, event, out, kept)
            if state.run == RESTART_RUN:
                return taken, kept, state.newest, True
    return taken, kept, state.newest, False


@inlined
def _copy_ordinary(state: Any, events: Any, out: Events) -> int:
    """Copy events up to the first that needs a decision, or to the end of the window."""
    count = min(len(events), len(out), _WINDOW - state.in_window)
    patience, edges = state.patience + _LEAST_PATIENCE, (state.right, state.bottom)
    done = 0
    # The lanes compare each time with the next, so the ends of the run are checked here.
    if count >= _LANES and _is_timely(events[0].t, state.newest, patience):
        done = (min(count, len(events) - 1)) // _LANES * _LANES
        is_plain = _copy_in_lanes(events, out, done // _LANES, patience, edges)
        done *= is_plain and state.newest <= events[max(done - 1, 0)].t <= MAX_TIME
    before = events[done - 1].t if done else state.newest
    while done < count:
        event = events[np.uint64(done)]
        if not (_is_timely(event.t, before, patience) and _on_detector(event, *edges)):
            break
        out[np.uint64(done)], before, done = event, event.t, done + 1
    if done:
        _count_passed(state, before, done)
    return done


@inlined
def _is_timely(t: int, before: int, patience: int) -> bool:
    return bool(np.uint64(t - before) <= np.uint64(patience)) and t <= MAX_TIME


@traced(returns=bool)
def _copy_in_lanes(events: Memory, out: Memory, groups: Index, patience: Any, edges: Any) -> Mask:
    """True if every event is on the detector, and the one after it is timely."""
    words, copy = events.viewed(INT64), out.viewed(INT64)
    far = Lanes.of([edge.converted(SINGLE) for edge in edges] * _LANES)
    faults = words.running(0, operator.or_, _LANES)
    for group in words.repeat(groups):
        here, there = words.shifted(group, 2 * _LANES), copy.shifted(group, 2 * _LANES)
        front, back = here.load(0, _LANES), here.load(_LANES, _LANES)
        there.store(0, front, _LANES)
        there.store(_LANES, back, _LANES)
        following = here.load(2, _LANES).picked(_TIMES, here.load(2 + _LANES, _LANES))
        gaps, places = following - front.picked(_TIMES, back), front.picked(_PLACES, back)
        places = places.viewed(SINGLE)
        is_off = ~((places >= -0.5) & (places <= far))
        late = (gaps | Lanes(words.builder, patience) - gaps) & -(2**63)
        faults.include(late | is_off.select(as_lanes(words.builder, -1, INT32), 0).viewed(INT64))
    return ~((faults.value < 0) | (faults.value > 0)).any()


@inlined
def _on_detector(event: Event, right: float, bottom: float) -> bool:
    edge = np.float32(-0.5)
    return bool(edge <= event.x <= right and edge <= event.y <= bottom)


@inlined
def _count_passed(state: Any, newest: int, count: int) -> None:
    state.newest = newest
    state.in_window += count
    if state.in_window == _WINDOW:
        state.patience = (newest - state.window_began) // (_WINDOW // _PATIENCE_GAPS)
        state.window_began, state.in_window = newest, 0


@inlined
def _is_unusable(state: Any, event: Event) -> bool:
    if not (np.isfinite(event.x) and np.isfinite(event.y)):
        state.dropped[_NOT_FINITE] += 1
    elif not _on_detector(event, state.right, state.bottom):
        state.dropped[_OFF_DETECTOR] += 1
    elif event.t > MAX_TIME:
        state.dropped[_FUTURE] += 1
    elif event.t < -MAX_TIME:
        state.dropped[_OUT_OF_ORDER] += 1
    else:
        return False
    return True


@inlined
def _place(state: Any, waiting: Events, event: Event, out: Events, kept: int) -> int:
    """Pass, hold, stash or drop an event by its time. Returns 1 if it was passed."""
    if not state.started:
        state.started = True
        state.first = state.newest = state.window_began = event.t
    behind = state.newest - event.t
    near_zero = behind > max(abs(event.t), _LEAST_RESTART)
    if behind > state.patience and (behind > SECOND or near_zero):
        waiting[1 + state.stashed] = event
        state.stashed += 1
        state.run += 1
        return 0
    if behind > 0:
        state.dropped[_OUT_OF_ORDER] += 1
        return 0
    if -behind > state.patience + _LEAST_PATIENCE:
        waiting[0], state.holding = event, True
        return 0
    _accept(state, event, out, kept)
    return 1


@inlined
def _accept(state: Any, event: Event, out: Events, kept: int) -> None:
    out[kept] = event
    _count_passed(state, event.t, 1)
    state.dropped[_OUT_OF_ORDER] += state.stashed
    state.run = state.stashed = 0
