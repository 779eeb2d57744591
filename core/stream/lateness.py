"""How late a source can be, so that the wait for its next batch is not taken for darkness.

An event is late if it turns up after the tracker was asked about a later time. Nothing here
touches the filter or its rows: it only decides how much of a silence counts in a prediction.
"""

import heapq

from ..events import MAX_TIME

# A source is overdue once it is this much later than it has been.
_MARGIN = 1.5
# A wait is remembered for this many times its own length, so no time scale is assumed.
_MEMORY = 30
# What arrives within this share of a wait after it belongs to the same delivery.
_DELIVERY = 0.25
# A source's habits are unknown until it has run for this many of its longest waits.
_WAITS_TO_KNOW = 8


class Lateness:
    """All times are nanoseconds on the detector's clock."""

    def __init__(self) -> None:
        self.reported = -MAX_TIME
        """No event before this is still to come."""
        self.heard_at = -MAX_TIME
        self.oldest_age = 0
        """How old the first events of a batch can be, going by the arrivals alone."""
        self.patience = 0
        """The longest silence that is only a wait."""
        self._now = -MAX_TIME
        self._least = self._at_first = self._known_at = 0
        # The newest delivery: the wait for it, when it began, what had been reported by then, and
        # how late it has proved to be. Its time is counted in the silences that have elapsed.
        self._wait = self._began = self._from = self._lateness = self._elapsed = 0
        self._earlier: list[tuple[int, int]] = []
        """Those of other deliveries, with when to forget each."""

    def allow(self, least: int, at_first: int) -> None:
        """Any source may be `least` late, and one that has only just begun `at_first`."""
        self._least = self._known_at = least
        self.patience = self._at_first = max(least, at_first)

    def known_until(self, now: int) -> int:
        """Note that it is `now`, and return the time up to which missing light counts."""
        self._now = now
        if now < self.heard_at:
            self.heard_at = now
        return now if now < self.reported or now - self.heard_at > self.patience else self.reported

    def hear(self, oldest: int, newest: int) -> None:
        """Events with these times have just arrived."""
        # This is on the path from photon to mirror, where `min` and `max` would show.
        now, is_first = self._now, self.heard_at == -MAX_TIME
        silence = now - (oldest if is_first else self.heard_at)
        if silence > 0:
            self._elapsed += silence
            # After real darkness the first event is fresh, however long the silence was.
            age = now - oldest if now > oldest else 0
            wait = age if age < silence else silence
            if wait > self._wait or self._elapsed - self._began > _DELIVERY * self._wait:
                self._begin_delivery(wait, oldest if is_first else self.reported)
        self.reported, self.heard_at = newest, now if now > newest else newest
        # A backlog catches up. A sender that paused or restarted its clock was never late.
        caught_up = newest - self._from - (self._elapsed - self._began)
        caught_up = caught_up if caught_up < self._wait else self._wait
        if caught_up > self._lateness:
            self._lateness = caught_up
            if _MARGIN * caught_up > self.patience:
                self.patience = int(_MARGIN * caught_up)

    def mark(self, t: int) -> None:
        self.reported, self.heard_at = max(self.reported, t), max(self.heard_at, t)

    def _begin_delivery(self, wait: int, reported: int) -> None:
        """One stall is no habit, so the longest lateness counts only while it is the newest."""
        if _MARGIN * self._lateness > self._least:
            self._earlier.append((self._lateness, self._began + _MEMORY * self._lateness))
        habit = 0
        if self._earlier:
            self._earlier = [entry for entry in self._earlier if entry[1] > self._elapsed]
            habit = heapq.nlargest(2, self._earlier)[1][0] if len(self._earlier) > 1 else 0
        if self._at_first:
            self._known_at = max(self._known_at, _WAITS_TO_KNOW * self._lateness)
            self._at_first *= self._elapsed - wait < self._known_at
        self._wait, self._began, self._from, self._lateness = wait, self._elapsed, reported, 0
        self.oldest_age = int(_MARGIN * (wait if wait > habit else habit))
        self.patience = self._at_first or self._least
        if habit:
            self.patience = max(int(_MARGIN * habit), self.patience)
