"""Telling the time on a live detector's clock, from when its events arrive."""

import time

from ...core.compiler.jit import bound, kernel
from ...core.compiler.records import Record, Records
from ...core.events import MAX_TIME, SECOND
from ...core.stream.lateness import Deliveries, Lateness, known_until, mark

# Schedulers and networks hold any sender up for this long now and then.
HICCUP_SECONDS = 0.06
_LONGEST_USUAL_BATCH = 0.2
# How much slower than the host's a detector's clock may run and still be followed smoothly.
_DRIFT = 0.01
_NOTHING_YET = -(2**63)


class Anchor(Record):
    """The detector's time was `t` at the host's time `at`, and runs at `pace`."""

    t: int
    at: float
    pace: float
    followed: int
    patience: int


class SourceClock:
    """The newest time reported, plus the host's time since that arrived.

    The first packets of a batch hold its oldest events, and some batches are slower on their way
    than others. Neither turns the clock back. Host times are those of `time.monotonic`.
    """

    def __init__(
        self, lateness: Lateness, speed: float = 1.0, hiccup: float = HICCUP_SECONDS
    ) -> None:
        """`speed` is the detector's seconds per host second."""
        self.lateness, self.anchors, pace = lateness, Anchor.zeros(), speed * SECOND
        self.anchors[0].pace, self.anchors[0].followed = pace, _NOTHING_YET
        lateness.allow(int(hiccup * pace), int(_LONGEST_USUAL_BATCH * pace))
        self._time_at = bound(time_at, self.anchors)
        self.expect, self._follow, self.mark = (
            bound(step, self.anchors, lateness.states) for step in (expect, follow, follow_mark)
        )
        _load_kernels()

    @property
    def is_overdue(self) -> bool:
        """Whether the source has been silent for plainly longer than it ever is."""
        state = self.lateness.state
        return self.now() - int(state.heard_at) > int(state.patience)

    def now(self) -> int:
        return self._time_at(time.monotonic())

    def follow(self, arrived: float) -> None:
        self._follow(arrived, time.monotonic())

    def hear(self, oldest: int, newest: int) -> None:
        """`expect` and `follow`, for events that have arrived just now and go to no tracker."""
        self.expect(arrived := time.monotonic())
        self.lateness.hear(oldest, newest)
        self.follow(arrived)


def _load_kernels() -> None:
    """Now, so that no live event waits for them."""
    anchors, lateness = Anchor.zeros(), Lateness()
    lateness.compile()
    expect(anchors, lateness.states, 0.0)
    follow(anchors, lateness.states, 0.0, 0.0)
    follow_mark(anchors, lateness.states, time_at(anchors, 0.0), 0.0)


@kernel
def time_at(anchors: Records[Anchor], host: float) -> int:
    return anchors[0].t + int((host - anchors[0].at) * anchors[0].pace)


@kernel
def expect(anchors: Records[Anchor], deliveries: Records[Deliveries], arrived: float) -> None:
    """Call before `deliveries` hears of the events that arrived at this host time."""
    is_first = anchors[0].followed == _NOTHING_YET
    known_until(deliveries, -MAX_TIME if is_first else time_at(anchors, arrived))
    anchors[0].patience = deliveries[0].patience


@kernel
def follow(
    anchors: Records[Anchor], deliveries: Records[Deliveries], arrived: float, host: float
) -> None:
    """Call after it has, at the time `host`. A second call changes nothing."""
    anchor, state = anchors[0], deliveries[0]
    if state.reported == anchor.followed:
        return
    anchor.followed = state.reported
    age = time_at(anchors, arrived) - state.reported
    if age > state.oldest_age or age > anchor.patience:
        age = 0
    age -= int(_DRIFT * (arrived - anchor.at) * anchor.pace)
    anchor.t, anchor.at = state.reported + max(age, 0), arrived
    # The time that events then spend in a queue is not the source's doing.
    state.heard_at = time_at(anchors, host)


@kernel
def follow_mark(
    anchors: Records[Anchor], deliveries: Records[Deliveries], t: int, arrived: float
) -> None:
    """A mark may lag well behind the sender's clock, so it only ever moves this one forward."""
    anchor = anchors[0]
    mark(deliveries, t)
    if anchor.followed != _NOTHING_YET:
        anchor.followed = deliveries[0].reported
        if t > time_at(anchors, arrived):
            anchor.t, anchor.at = t, arrived
