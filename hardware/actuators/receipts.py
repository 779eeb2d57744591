"""Which datagrams have arrived, judged by the refusals that did not come back.

A refusal is reported by a later send, and does not say which datagram it is for. A host sends
another at most one a second, so for that long after a refusal, silence proves nothing. After that
it is free to refuse at once, and a datagram is in doubt only for the round trip.
"""

from collections import deque

# In seconds, and neither applies on loopback.
_BETWEEN_REFUSALS, _ROUND_TRIP = 1.25, 0.02


class Receipts:
    def __init__(self, is_loopback: bool, now: float) -> None:
        self._between, self._round_trip = (
            (0, 0) if is_loopback else (_BETWEEN_REFUSALS, _ROUND_TRIP)
        )
        self._in_doubt: deque[tuple[float, tuple[float, float]]] = deque()
        # The last refusal may have gone to an earlier run.
        self.refuse(now)

    def refuse(self, now: float) -> None:
        self._in_doubt.clear()
        self._silent_until = now + self._between

    def confirm(self, now: float) -> tuple[float, float] | None:
        """A send has met no refusal. Returns the newest position that has thus arrived."""
        position = None
        while self._in_doubt and self._in_doubt[0][0] + self._round_trip <= now:
            _, position = self._in_doubt.popleft()
        return position

    def expect(self, position: tuple[float, float], now: float) -> None:
        if now >= self._silent_until:
            self._in_doubt.append((now, position))
