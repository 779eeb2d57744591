"""A near miss of the search, to be tried again on all the events since.

A dim spot that moves seldom stands out from a scan twice, but its evidence keeps growing.
"""

from ..stream.history import History
from .scan import Peak

_GROWTH = 0.1


class Lead:
    def __init__(self, history: History) -> None:
        self._history = history
        self._peak: Peak | None = None
        self._first, self._length, self._evidence = 0, 0, 0.0

    def offer(self, peak: Peak, length: int, evidence: float) -> None:
        """A fit about `peak` in the last `length` events fell short. The best such is kept."""
        if self._peak is None or evidence > self._evidence:
            self._peak, self._evidence = peak, evidence
            self._first, self._length = self._history.count - length, length

    def lengths_due(self) -> list[int]:
        """The window to try it on, once that has grown enough."""
        length = self._history.count - self._first
        if length > min(len(self._history), 2 * self._length):
            self._peak = None
        return [length] if self._peak and length >= (1 + _GROWTH) * self._length else []

    def take(self, length: int) -> list[Peak]:
        """The peak, if it is due on the last `length` events. It is then no longer kept."""
        if length not in self.lengths_due() or (peak := self._peak) is None:
            return []
        self._peak, grown = None, length / self._length
        return [peak._replace(excess=peak.excess * grown, density=peak.density * grown)]
