"""Telling the time on a live detector's clock, from when its events arrive."""

import time

from ...core.events import MAX_TIME, SECOND
from ...core.stream.lateness import Lateness

# Schedulers and networks hold any sender up for this long now and then.
HICCUP_SECONDS = 0.06
_LONGEST_USUAL_BATCH = 0.2
# How much slower than the host's a detector's clock may run and still be followed smoothly.
_DRIFT = 0.01


class SourceClock:
    """The newest time reported, plus the host's time since that arrived.

    The first packets of a batch hold its oldest events, and some batches are slower on their way
    than others. Neither turns the clock back. Host times are those of `time.monotonic`.
    """

    def __init__(
        self, lateness: Lateness, speed: float = 1.0, hiccup: float = HICCUP_SECONDS
    ) -> None:
        """`speed` is the detector's seconds per host second."""
        self.lateness, self._pace = lateness, speed * SECOND
        self._anchor, self._anchored_at = 0, 0.0
        self._followed: int | None = None
        self._patience = 0
        lateness.allow(int(hiccup * self._pace), int(_LONGEST_USUAL_BATCH * self._pace))

    @property
    def is_overdue(self) -> bool:
        """Whether the source has been silent for plainly longer than it ever is."""
        return self.now() - self.lateness.heard_at > self.lateness.patience

    def now(self) -> int:
        return self._anchor + int((time.monotonic() - self._anchored_at) * self._pace)

    def expect(self, arrived: float) -> None:
        """Call before `lateness` hears of the events that arrived at this host time."""
        self.lateness.known_until(-MAX_TIME if self._followed is None else self._at(arrived))
        self._patience = self.lateness.patience

    def follow(self, arrived: float) -> None:
        """Call after it has."""
        lateness = self.lateness
        if lateness.reported == self._followed:
            return
        self._followed = lateness.reported
        age = self._at(arrived) - lateness.reported
        if age > lateness.oldest_age or age > self._patience:
            age = 0
        age -= int(_DRIFT * (arrived - self._anchored_at) * self._pace)
        self._anchor, self._anchored_at = lateness.reported + (age if age > 0 else 0), arrived
        # The time that events then spend in a queue is not the source's doing.
        lateness.heard_at = self.now()

    def hear(self, oldest: int, newest: int) -> None:
        """Both, for events that have arrived just now and go to no tracker."""
        self.expect(arrived := time.monotonic())
        self.lateness.hear(oldest, newest)
        self.follow(arrived)

    def mark(self, t: int, arrived: float) -> None:
        """A mark may lag well behind the sender's clock, so it only ever moves this one forward."""
        self.lateness.mark(t)
        if self._followed is not None:
            self._followed = self.lateness.reported
            if t > self._at(arrived):
                self._anchor, self._anchored_at = t, arrived

    def _at(self, host: float) -> int:
        return self._anchor + int((host - self._anchored_at) * self._pace)
