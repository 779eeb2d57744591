"""Holds hits for a while and releases them in time order.

Every decision depends on the sequence of hits alone, never on how it was cut into batches.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.compiler.jit import inlined, kernel
from ...core.events import MAX_TIME, SECOND
from ..rawbytes import move_bytes
from .hits import HIT, Hits

MAX_HELD = 2**21
RESTART_RUN = 8
_LEAST_JUMP = SECOND // 10
_BLOCK = 2**15
_DIGIT_BITS = 11
_INDEX_BITS = 16
_INDEX_MASK = 2**_INDEX_BITS - 1
_KEY_BITS = 64 - _INDEX_BITS

_STATE = np.dtype(
    [
        ("hold", "i8"),
        ("jump", "i8"),  # a step this long, either way, is not mere disorder
        ("started", "?"),
        ("newest", "i8"),
        ("previous", "i8"),
        ("horizon", "i8"),  # hits up to this time may leave, and earlier ones are late
        ("holding", "?"),  # whether `aside[0]` is a jump that awaits the next hit
        ("run", "i8"),  # hits in `aside[1:]` that look like a restart
        ("out_of_order", "i8"),
        ("future", "i8"),
    ],
    align=True,
)

_log = logging.getLogger("photonlock")


class Reorderer:
    """Sorts hits that are at most `hold` nanoseconds late, and counts the rest in `skipped`.

    What it yields is valid until the next is asked for.
    """

    def __init__(self, hold: int, skipped: Counter[str], limit: int = MAX_HELD) -> None:
        self._states = np.zeros(1, _STATE)
        self._state: Any = self._states[0]
        self._state["hold"], self._state["jump"] = hold, max(_LEAST_JUMP, 2 * hold)
        self._state["horizon"] = -MAX_TIME
        self._skipped, self._limit, self._warned = skipped, limit, False
        self._aside = np.zeros(1 + RESTART_RUN, HIT)
        self._admitted = np.empty(_BLOCK, HIT)
        self._orders = np.empty((2, _BLOCK), np.int64)
        self._counts = np.empty(2**_DIGIT_BITS, np.uint32)
        self._held = np.empty(2 * (limit + 2 * _BLOCK), HIT)
        self._start = self._end = 0
        self._until_check = _BLOCK - 1

    @property
    def horizon(self) -> int:
        """No hit earlier than this will follow, unless the clock restarts."""
        return int(self._state["horizon"])

    @property
    def newest(self) -> int:
        return int(self._state["newest"])

    def push(self, hits: Hits) -> Iterator[Hits]:
        while len(hits):
            # Far from the limit its checks can do nothing, so there is no need to stop for them.
            is_roomy = self._end - self._start + _BLOCK <= self._limit
            piece = hits[: _BLOCK - 1 if is_roomy else self._until_check]
            taken, count = _admit(self._states, self._aside, piece, self._admitted)
            hits, self._until_check = hits[taken:], self._until_check - taken
            self._insert(self._admitted[:count])
            if self._until_check <= 0:
                self._until_check += _BLOCK - 1
                self._enforce_limit()
            self._count_dropped()
            yield self._release(self.horizon)
            if self._state["run"] == RESTART_RUN:
                yield from self._restart()

    def flush(self) -> Iterator[Hits]:
        """Release what is held. A lone jump goes too: only the tracker can still judge it."""
        yield self._release(MAX_TIME)
        if self._state["holding"]:
            self._state["holding"] = False
            yield self._aside[:1]

    def finish(self) -> Iterator[Hits]:
        """Flush, and take whatever follows as a new stream."""
        yield from self.flush()
        self._state["out_of_order"] += self._state["run"]
        self._count_dropped()
        self._forget_time()

    def _restart(self) -> Iterator[Hits]:
        first_hits = self._aside[1:].copy()
        self._state["future"] += self._state["holding"]
        yield self._release(MAX_TIME)
        self._forget_time()
        yield from self.push(first_hits)

    def _forget_time(self) -> None:
        state = self._state
        state["started"] = state["holding"] = False
        state["run"], state["horizon"] = 0, -MAX_TIME

    def _count_dropped(self) -> None:
        for reason in ("out_of_order", "future"):
            if self._state[reason]:
                self._skipped[reason] += int(self._state[reason])
                self._state[reason] = 0

    def _insert(self, hits: Hits) -> None:
        count = self._end - self._start
        if self._start >= 4 * count or self._end + len(hits) > len(self._held):
            size = HIT.itemsize
            _move_to_front(self._held.view(np.uint8), self._start * size, count * size)
            self._start, self._end = 0, count
        order = self._orders[_sort(hits, self._orders, self._counts)]
        _merge(self._held[self._start :], count, hits, order)
        self._end += len(hits)

    def _enforce_limit(self) -> None:
        if self._end - self._start <= self._limit:
            return
        last_to_leave = int(self._held[self._end - self._limit - 1]["t"])
        if last_to_leave > self.horizon:
            self._state["horizon"] = last_to_leave
            if not self._warned:
                self._warned = True
                _log.warning(
                    "input.reorder spans more than the %d events that can be held, "
                    "so they are held for less",
                    self._limit,
                )

    def _release(self, until: int) -> Hits:
        held = self._held[self._start : self._end]
        count = _count_until(held, until)
        self._start += count
        return held[:count]


@kernel
def _admit(states: Any, aside: Any, hits: Any, out: Any) -> tuple[int, int]:
    """Copy the hits worth sorting to `out`, up to a restart. Returns those taken and written."""
    state = states[0]
    count = taken = 0
    while taken < len(hits):
        if state.started and not (state.run or state.holding):
            ordinary = _admit_ordinary(state, hits[taken:], out[count:])
            taken, count = taken + ordinary, count + ordinary
            if taken == len(hits):
                break
        hit = hits[taken]
        taken += 1
        if hit.t > MAX_TIME:
            state.future += 1
            continue
        if hit.t < -MAX_TIME:
            state.out_of_order += 1
            continue
        if not state.started:
            state.started, state.newest, state.previous = True, hit.t, hit.t
        if hit.t < state.horizon:
            if state.newest - hit.t <= state.jump:
                state.out_of_order += 1
                continue
            state.run += 1
            aside[state.run] = hit
            if state.run == RESTART_RUN:
                return taken, count
            continue
        if state.run:
            state.out_of_order += state.run
            state.run = 0
        if state.holding:
            state.holding = False
            if aside[0].t - hit.t <= max(state.jump // 2, hit.t - state.newest):
                out[count] = aside[0]
                count += 1
                _advance(state, aside[0].t)
            else:
                state.future += 1
        if hit.t - max(state.newest, state.previous) > state.jump:
            aside[0], state.holding = hit, True
            continue
        out[count] = hit
        count += 1
        _advance(state, hit.t)
    return len(hits), count


@inlined
def _admit_ordinary(state: Any, hits: Any, out: Any) -> int:
    """Copy hits until one is late or jumps, with the clock in registers. Returns how many."""
    newest, previous, horizon = state.newest, state.previous, state.horizon
    hold, jump = state.hold, state.jump
    count = 0
    for index in range(len(hits)):
        t = hits[index].t
        if t < horizon or t > MAX_TIME or t - max(newest, previous) > jump:
            break
        out[index] = hits[index]
        newest, previous = max(newest, min(t, previous)), t
        horizon = max(horizon, newest - hold)
        count += 1
    state.newest, state.previous, state.horizon = newest, previous, horizon
    return count


@inlined
def _advance(state: Any, t: int) -> None:
    # The clock is where two hits in a row have reached, so one early stamp makes nothing late.
    state.newest = max(state.newest, min(t, state.previous))
    state.previous = t
    state.horizon = max(state.horizon, state.newest - state.hold)


@kernel
def _sort(hits: Any, orders: Any, counts: Any) -> int:
    """A stable radix sort by time. Returns which row of `orders` has the sorted keys.

    A key has a hit's index in its low bits and its time above, so that passes read in sequence.
    """
    earliest, latest = MAX_TIME, -MAX_TIME
    for index in range(len(hits)):
        earliest, latest = min(earliest, hits[index].t), max(latest, hits[index].t)
        orders[0, index] = index
    # A few hits do not repay clearing many counts.
    bits = _DIGIT_BITS if len(hits) > 256 else 5
    mask, shift, row, in_key = (1 << bits) - 1, 0, 0, 0
    while shift < 63 and (latest - earliest) >> shift > 0:
        before, after = orders[row], orders[1 - row]
        if in_key < bits:
            for rank in range(len(hits)):
                index = before[rank] & _INDEX_MASK
                before[rank] = (hits[index].t - earliest) >> shift << _INDEX_BITS | index
            in_key = _KEY_BITS
        place = 64 - in_key
        for digit in range(mask + 1):
            counts[digit] = 0
        for rank in range(len(hits)):
            counts[np.uint64(before[rank] >> place & mask)] += 1
        total = 0
        for digit in range(mask + 1):
            counts[digit], total = total, total + counts[digit]
        for rank in range(len(hits)):
            key = before[rank]
            bucket = np.uint64(key >> place & mask)
            position = counts[bucket]
            after[position], counts[bucket] = key, position + 1
        shift, row, in_key = shift + bits, 1 - row, in_key - bits
    return row


@kernel
def _merge(held: Any, count: int, hits: Any, order: Any) -> None:
    """Merge from the back, so that only the held hits that overlap the new ones move."""
    for rank in range(len(hits) - 1, -1, -1):
        hit = hits[order[np.uint64(rank)] & _INDEX_MASK]
        while count and held[np.uint64(count - 1)].t > hit.t:
            held[np.uint64(count + rank)] = held[np.uint64(count - 1)]
            count -= 1
        held[np.uint64(count + rank)] = hit


@kernel
def _move_to_front(data: Any, start: int, size: int) -> None:
    move_bytes(data, 0, data, start, size)


@kernel
def _count_until(held: Any, until: int) -> int:
    low, high = 0, len(held)
    while low < high:
        middle = (low + high) // 2
        if held[middle].t <= until:
            low = middle + 1
        else:
            high = middle
    return low
