"""Joins touching hits into photons.

Two hits touch if their pixels are the same or among each other's eight neighbours, and their
times are within the window. A photon is a connected set of hits, at their weighted centroid and
the time of the first. The sets are a union-find forest, each rooted at its first hit.

A hit is compared with the 32 before it all at once, in vector lanes. Only when the window holds
more than that are the older ones looked up in a grid.
"""

from typing import Any

import numpy as np

from ...core.compiler.bits import RANGE_BITS, bits_in_range, count_leading_zeros
from ...core.compiler.jit import inlined, kernel
from ...core.events import EVENT, MAX_TIME, Events
from .hits import Hits

# A pixel that never stops firing must not hold up the photons behind it.
MAX_WINDOWS = 64
MAX_OPEN_HITS = 2**16
_RECENT = RANGE_BITS
_GRID_SIDE = 256
_BURST = 256
_CAPACITY = _RECENT + 2 * MAX_OPEN_HITS + 2 * _BURST
_FARTHEST = 2.0**30
_NOWHERE = -(2**31)

# Other hits are named by how far back they are, so that hits can be moved.
_NODE = np.dtype(
    [
        ("to_parent", "i8"),
        ("to_earlier", "i8"),  # the hit before it in its cell of the grid
        ("kin", "i8"),  # as bits, which of the recent hits are known to be in its cluster
        ("last", "i8"),  # from here on, the whole cluster's, at its root
        ("weight", "f8"),
        ("sum_x", "f8"),
        ("sum_y", "f8"),
    ]
)
# Open hits lie from `tail` to `head`, and those before `gridded` are in the grid or too old for
# it. The grid holds a hit's index plus `moved`, which never changes.
_COUNTERS = "window", "tail", "gridded", "head", "moved", "now"
_STATE = np.dtype([*((name, "i8") for name in _COUNTERS), ("joining", "i8", _BURST)])


class Clusterer:
    """Takes hits in time order. A step back in time ends every open cluster."""

    def __init__(self, window: int) -> None:
        self._states = np.array([(window, _RECENT, _RECENT, _RECENT, 0, 0, 0)], _STATE)
        self._nodes, self._times = np.zeros(_CAPACITY, _NODE), np.zeros(_CAPACITY, np.int64)
        self._columns, self._rows = np.zeros((2, _CAPACITY), np.int32)
        # Each cell's newest hit. To fit in the cache, larger detectors wrap round and old entries
        # stay, so whatever is found here has its pixel checked.
        self._grid = np.zeros(_GRID_SIDE**2, np.int64)

    def push(self, hits: Hits) -> Events:
        out = self._room_for(len(hits))
        parts = self._states, self._nodes, self._times, self._columns, self._rows, self._grid
        return out[: _cluster(*parts, hits, out)]

    def advance(self, now: int) -> Events:
        """The photons that are complete if no hit before `now` is to come."""
        out = self._room_for(0)
        return out[: _advance(self._states, self._nodes, self._times, now, False, out)]

    def flush(self) -> Events:
        out = self._room_for(0)
        return out[: _advance(self._states, self._nodes, self._times, 0, True, out)]

    def _room_for(self, hits: int) -> Events:
        state = self._states[0]
        return np.empty(hits + int(state["head"] - state["tail"]), EVENT)


@kernel
def _cluster(
    states: Any, nodes: Any, times: Any, columns: Any, rows: Any, grid: Any, hits: Any, out: Any
) -> int:
    state = states[0]
    count = start = 0
    while start < len(hits):
        now = hits[start].t
        count = _emit(state, nodes, times, now, _is_break(state.now, now), out, count)
        _move_to_front(state, nodes, times, columns, rows)
        first, room = state.head, min(_BURST, MAX_OPEN_HITS - (state.head - state.tail))
        _enter(state, times, columns, rows, hits[start : start + room])
        open_since = state.window, state.tail
        # Whether a hit is alone is too random to branch on, so each begins as if it were.
        listed = 0
        for index in range(first, state.head):
            node = nodes[np.uint64(index)]
            node.to_parent = 0
            _clear(node)
            _add_hit(node, hits[np.uint64(start + index - first)])
            state.joining[np.uint64(listed)] = index
            listed += columns[np.uint64(index)] != _NOWHERE
        for number in range(listed):
            index = state.joining[number]
            _clear(nodes[np.uint64(index)])
            root, is_crowded = _join_recent(nodes, times, columns, rows, index, *open_since)
            if is_crowded:
                root = _join_older(state, nodes, times, columns, rows, grid, index, root)
            _add_hit(nodes[np.uint64(root)], hits[np.uint64(start + index - first)])
        start += state.head - first
    return _emit(state, nodes, times, state.now, False, out, count)


@kernel
def _advance(states: Any, nodes: Any, times: Any, now: int, everything: bool, out: Any) -> int:
    return _emit(states[0], nodes, times, now, everything, out, 0)


@inlined
def _emit(
    state: Any, nodes: Any, times: Any, now: int, everything: bool, out: Any, count: int
) -> int:
    head, window, listed = state.head, state.window, count
    while state.tail < head:
        stop = min(state.tail + _BURST, head)
        # Whether a hit is a root is too random to branch on: each is listed, but not all counted.
        for index in range(state.tail, stop):
            out[np.uint64(listed)].t = index
            listed += nodes[np.uint64(index)].to_parent == 0
        for place in range(count, listed):
            photon = out[np.uint64(place)]
            root = photon.t
            node, t = nodes[np.uint64(root)], times[np.uint64(root)]
            growing = node.last >= now - window and t >= now - MAX_WINDOWS * window
            if growing and not everything and head - root < MAX_OPEN_HITS:
                state.tail = root
                return place
            photon.t, photon.x, photon.y = t, node.sum_x / node.weight, node.sum_y / node.weight
        state.tail, count = stop, listed
    return count


@inlined
def _move_to_front(state: Any, nodes: Any, times: Any, columns: Any, rows: Any) -> None:
    """Reuse the same memory, which stays in the cache, once that is cheap."""
    closed = state.tail - _RECENT
    if closed < state.head - state.tail:
        return
    for index in range(state.tail, state.head):
        to = index - closed
        nodes[to], times[to] = nodes[index], times[index]
        columns[to], rows[to] = columns[index], rows[index]
    state.tail, state.head = _RECENT, state.head - closed
    state.gridded, state.moved = state.gridded - closed, state.moved + closed


@inlined
def _is_break(before: int, now: int) -> bool:
    return now < before or now > MAX_TIME or before < -MAX_TIME


@inlined
def _enter(state: Any, times: Any, columns: Any, rows: Any, hits: Any) -> None:
    """Note the hits' times and pixels, up to a break in time."""
    index, now = np.uint64(state.head), state.now
    for number in range(len(hits)):
        hit = hits[number]
        if number and _is_break(now, hit.t):
            break
        times[index] = now = hit.t
        # A hit with no real place stays alone, for the tracker to count. So does a thinned one.
        is_placed = (abs(hit.x) < _FARTHEST) & (abs(hit.y) < _FARTHEST) & (hit.weight >= 0)
        column, rows[index] = _pixel(hit.x), _pixel(hit.y)
        columns[index] = column + (_NOWHERE - column) * (not is_placed)
        index += np.uint64(1)
    state.head, state.now = index, now


@inlined
def _pixel(place: float) -> int:
    return int(np.floor(min(_FARTHEST, max(-_FARTHEST, place)) + 0.5))


@inlined
def _join_recent(
    nodes: Any, times: Any, columns: Any, rows: Any, index: int, window: int, tail: int
) -> tuple[int, bool]:
    """Returns the hit's root, and whether even older hits may be within the window."""
    at, first = np.uint64(index), index - _RECENT
    timely = bits_in_range(times, first, times[at] - window, window)
    timely &= -1 << max(tail - first, 0)
    touching = timely & bits_in_range(columns, first, columns[at] - 1, 2)
    touching &= bits_in_range(rows, first, rows[at] - 1, 2)
    oldest_root = times[at] - MAX_WINDOWS * window
    nodes[at].kin, root, kin = 0, index, 0
    # With none touching, the first turn is with the hit itself: that is cheaper than to ask.
    bit = 63 - count_leading_zeros(touching) if touching else _RECENT
    while True:
        other = _open_root(nodes, times, first + bit, tail, oldest_root)
        if other >= 0:
            root = other if root == index else _merge(nodes, root, other)
            kin |= 1 << bit | nodes[np.uint64(first + bit)].kin >> (_RECENT - bit)
        touching &= ~(kin | 1 << bit)
        if not touching:
            break
        bit = 63 - count_leading_zeros(touching)
    nodes[at].to_parent, nodes[at].kin = index - root, kin
    return root, timely & 1 == 1


@inlined
def _join_older(
    state: Any, nodes: Any, times: Any, columns: Any, rows: Any, grid: Any, index: int, root: int
) -> int:
    since, tail, moved = times[index] - state.window, state.tail, state.moved
    for older in range(max(state.gridded, tail), index - _RECENT):
        if times[older] >= since and columns[older] != _NOWHERE:
            cell = _cell(columns[older], rows[older])
            nodes[older].to_earlier, grid[cell] = older + moved - grid[cell], older + moved
    state.gridded = index - _RECENT
    oldest_root = times[index] - MAX_WINDOWS * state.window
    for row in range(rows[index] - 1, rows[index] + 2):
        for column in range(columns[index] - 1, columns[index] + 2):
            member = grid[_cell(column, row)] - moved
            while member >= tail and times[member] >= since:
                if columns[member] == column and rows[member] == row:
                    other = _open_root(nodes, times, member, tail, oldest_root)
                    root = _merge(nodes, root, other) if other >= 0 else root
                    break
                member -= nodes[member].to_earlier
    return root


@inlined
def _cell(column: int, row: int) -> Any:
    return np.uint64((row & (_GRID_SIDE - 1)) * _GRID_SIDE + (column & (_GRID_SIDE - 1)))


@inlined
def _open_root(nodes: Any, times: Any, member: int, tail: int, oldest: int) -> int:
    """The root of a hit's cluster, or -1 if that has been closed or began before `oldest`."""
    node = nodes[np.uint64(member)]
    root = member - node.to_parent
    if root >= tail:
        # A root is its own parent, so a step too many is harmless, and cheaper than asking.
        root -= nodes[np.uint64(root)].to_parent
    while root >= tail and nodes[np.uint64(root)].to_parent:
        root -= nodes[np.uint64(root)].to_parent
    node.to_parent = member - root
    return root if root >= tail and times[np.uint64(root)] >= oldest else -1


@inlined
def _merge(nodes: Any, one: int, other: int) -> int:
    """Make one cluster of two, given by their roots. Returns its root."""
    if one != other:
        kept, joined = nodes[np.uint64(min(one, other))], nodes[np.uint64(max(one, other))]
        joined.to_parent = abs(one - other)
        kept.weight += joined.weight
        kept.sum_x += joined.sum_x
        kept.sum_y += joined.sum_y
    return min(one, other)


@inlined
def _clear(node: Any) -> None:
    node.weight = node.sum_x = node.sum_y = 0.0


@inlined
def _add_hit(root: Any, hit: Any) -> None:
    weight = np.float64(hit.weight)
    root.last = hit.t
    root.weight += weight
    root.sum_x += weight * hit.x
    root.sum_y += weight * hit.y
