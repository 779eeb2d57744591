"""What a packet's index says: a loss, a duplicate, a late packet, a restart, or damage.

The index alone cannot tell these apart when it steps back, so the recent packets are remembered
with their first events. A packet is thrown away only on that evidence; otherwise it is believed.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.compiler.jit import inlined

FRESH, DUPLICATE, LATE = range(3)

HISTORY = 1024
# Further on than this, the first packet again is a replay and not an echo from the network.
FIRST_PACKET_ECHO = 16
# A longer gap is believed only when the next packet follows on from it.
MAX_GAP = 2**32
# Indices are cut to 62 bits, so that no sum or difference overflows.
INDEX_MASK = 2**62 - 1

_NONE = -1
_END_OF_TIME = 2**63 - 1

NUMBERING = np.dtype(
    [
        ("expected", "i8"),  # the next packet's index
        ("origin", "i8"),  # the first index ever heard
        ("newest", "i8"),  # the first time in the last fresh packet
        ("heard", "i8"),  # packets put in the history since the sender started
        ("interrupted", "i8"),  # whether a reconnection or a silence came before this packet
        ("leap", "i8"),  # where an unconfirmed gap's packet ended
        ("former", "i8"),  # `expected` before the index last stepped back
        ("former_newest", "i8"),
        ("former_heard", "i8"),
    ]
)
HEARD = np.dtype(
    [
        ("index", "i8"),
        ("events", "i8"),
        ("time", "i8"),
        ("position", "i8"),
        ("gap", "i8"),
        ("time_before_gap", "i8"),
    ]
)


def start_numbering() -> tuple[NDArray[Any], NDArray[Any]]:
    """The state and the history of a reader that has heard nothing."""
    state = np.zeros(1, NUMBERING)
    state["expected"] = state["leap"] = state["former"] = _NONE
    return state, np.zeros(HISTORY, HEARD)


@inlined
def _remember(
    state: Any, history: Any, index: int, count: int, time: int, position: int, gap: int
) -> None:
    entry = history[state["heard"] % HISTORY]
    entry["index"], entry["events"] = index, count
    entry["time"], entry["position"] = time, position
    entry["gap"], entry["time_before_gap"] = gap, state["newest"]
    state["heard"] += 1


@inlined
def _recognise(state: Any, history: Any, index: int, count: int, time: int, position: int) -> int:
    """Look among the recent packets for this one, or for the gap that it left."""
    if index == 0 and (state["interrupted"] or state["heard"] > FIRST_PACKET_ECHO):
        return FRESH
    verdict = FRESH
    for slot in range(min(state["heard"], HISTORY)):
        entry = history[slot]
        same_numbers = entry["index"] == index and entry["events"] == count
        if same_numbers and entry["time"] == time and entry["position"] == position:
            return DUPLICATE
        in_gap = entry["index"] - entry["gap"] <= index <= entry["index"] - count
        if in_gap and entry["time_before_gap"] <= time <= entry["time"]:
            verdict = LATE
    return verdict


@inlined
def _resumes_former(state: Any, index: int, time: int) -> bool:
    """Whether the last step back was only a stray, and the old numbering goes on."""
    since = state["heard"] - state["former_heard"]
    if state["former"] <= state["expected"] or time < state["former_newest"]:
        return False
    if since == 1:
        return index >= state["former"]
    # Several strays in a row are likely only if they are from before we began to listen.
    return index == state["former"] and index > state["origin"] >= state["expected"]


@inlined
def _step_back(state: Any, index: int, count: int, time: int) -> None:
    """Follow a lower index as a restart, and keep the way back in case it is not one."""
    is_newest = time > state["newest"]
    if index == 0:
        state["heard"] = 0
    # The newest events under an old index, if that is damage, still used up their numbers.
    state["former"] = state["expected"] + (count if is_newest else 0)
    state["former_newest"], state["former_heard"] = state["newest"], state["heard"]
    state["expected"] = index


@inlined
def judge(
    state: Any, history: Any, index: int, count: int, time: int, position: int
) -> tuple[int, int]:
    """The verdict on a packet, and the number of events lost just before it.

    `time` and `position` are the two 64-bit words of its first event.
    """
    if state["expected"] == _NONE:
        state["expected"] = state["origin"] = index
    if index > state["expected"] and _resumes_former(state, index, time):
        state["expected"], state["former"] = state["former"], _NONE
    if index < state["expected"]:
        verdict = _recognise(state, history, index, count, time, position)
        if verdict == LATE:
            _remember(state, history, index, count, time, position, 0)
        if verdict != FRESH:
            return verdict, 0
        _step_back(state, index, count, time)

    gap = index - state["expected"]
    if gap > MAX_GAP and index != state["leap"]:
        state["leap"] = index + count
        index, gap = state["expected"], 0
    else:
        state["leap"] = _NONE
    _remember(state, history, index, count, time, position, gap)
    state["expected"], state["newest"], state["interrupted"] = index + count, time, False
    return FRESH, gap


@inlined
def judge_header(state: Any, history: Any, index: int, count: int) -> int:
    """The events lost before a packet that brought none: it is empty, or was cut short."""
    if state["expected"] == _NONE:
        state["expected"] = state["origin"] = index
        state["newest"] = -_END_OF_TIME
    gap = index - state["expected"]
    if not 0 <= gap <= MAX_GAP:
        return 0
    if gap:
        _remember(state, history, index, 0, _END_OF_TIME, 0, gap)
    state["expected"] = index + count
    return gap + count
