"""How late a source can be, so that the wait for its next batch is not taken for darkness.

An event is late if it turns up after the tracker was asked about a later time. Nothing here
touches the filter or its rows: it only decides how much of a silence counts in a prediction.
"""

from typing import Annotated

from ..arrays import Ints
from ..compiler.jit import bound, inlined, kernel
from ..compiler.records import Record, Records
from ..events import MAX_TIME

# A source is overdue once it is this much later than it has been.
_MARGIN = 1.5
# A wait is remembered for this many times its own length, so no time scale is assumed.
_MEMORY = 30
# What arrives within this share of a wait after it belongs to the same delivery.
_DELIVERY = 0.25
# A source's habits are unknown until it has run for this many of its longest waits.
_WAITS_TO_KNOW = 8
# Twice as many as can be remembered at once of waits of one length.
_MOST_EARLIER = 2 * int(_MEMORY / _DELIVERY)


class Deliveries(Record):
    """All times are nanoseconds on the detector's clock."""

    reported: int
    """No event before this is still to come."""
    heard_at: int
    oldest_age: int
    """How old the first events of a batch can be, going by the arrivals alone."""
    patience: int
    """The longest silence that is only a wait."""
    now: int
    least: int
    at_first: int
    known_at: int
    # The newest delivery: the wait for it, when it began, what had been reported by then, and
    # how late it has proved to be. Its time is counted in the silences that have elapsed.
    wait: int
    began: int
    before: int
    lateness: int
    elapsed: int
    remembered: int
    earlier: Annotated[Ints, (_MOST_EARLIER, 2)]
    """The lateness of other deliveries, with when to forget each."""


class Lateness:
    def __init__(self) -> None:
        self.states = Deliveries.zeros()
        self.state = state = self.states[0]
        state.reported = state.heard_at = state.now = -MAX_TIME
        self.known_until, self.hear, self.mark = (
            bound(step, self.states) for step in (known_until, hear, mark)
        )

    def allow(self, least: int, at_first: int) -> None:
        """Any source may be `least` late, and one that has only just begun `at_first`."""
        self.state.least = self.state.known_at = least
        self.state.patience = self.state.at_first = max(least, at_first)

    def compile(self) -> None:
        self.hear(0, 0)
        self.mark(self.known_until(0))


@kernel
def known_until(states: Records[Deliveries], now: int) -> int:
    """Note that it is `now`, and return the time up to which missing light counts."""
    state = states[0]
    state.now, state.heard_at = now, min(state.heard_at, now)
    return now if now < state.reported or now - state.heard_at > state.patience else state.reported


@kernel
def hear(states: Records[Deliveries], oldest: int, newest: int) -> None:
    """Events with these times have just arrived."""
    state = states[0]
    now, is_first = state.now, state.heard_at == -MAX_TIME
    silence = now - (oldest if is_first else state.heard_at)
    if silence > 0:
        state.elapsed += silence
        # After real darkness the first event is fresh, however long the silence was.
        wait = min(max(now - oldest, 0), silence)
        if wait > state.wait or state.elapsed - state.began > _DELIVERY * state.wait:
            _begin_delivery(state, wait, oldest if is_first else state.reported)
    state.reported, state.heard_at = newest, max(now, newest)
    # A backlog catches up. A sender that paused or restarted its clock was never late.
    caught_up = min(newest - state.before - (state.elapsed - state.began), state.wait)
    if caught_up > state.lateness:
        state.lateness, state.patience = caught_up, max(state.patience, int(_MARGIN * caught_up))


@kernel
def mark(states: Records[Deliveries], t: int) -> None:
    states[0].reported, states[0].heard_at = max(states[0].reported, t), max(states[0].heard_at, t)


@inlined
def _begin_delivery(state: Deliveries, wait: int, reported: int) -> None:
    """One stall is no habit, so the longest lateness counts only while it is the newest."""
    earlier, count = state.earlier, state.remembered
    if _MARGIN * state.lateness > state.least:
        count = min(count + 1, _MOST_EARLIER)
        earlier[count - 1, 0] = state.lateness
        earlier[count - 1, 1] = state.began + _MEMORY * state.lateness
    longest = habit = kept = 0
    for index in range(count):
        lateness, until = earlier[index, 0], earlier[index, 1]
        if until > state.elapsed:
            earlier[kept, 0], earlier[kept, 1], kept = lateness, until, kept + 1
            longest, habit = max(longest, lateness), max(habit, min(longest, lateness))
    if state.at_first:
        state.known_at = max(state.known_at, _WAITS_TO_KNOW * state.lateness)
        state.at_first *= state.elapsed - wait < state.known_at
    state.wait, state.began, state.before, state.lateness = wait, state.elapsed, reported, 0
    state.remembered, state.oldest_age = kept, int(_MARGIN * max(wait, habit))
    state.patience = max(int(_MARGIN * habit), state.at_first or state.least)
