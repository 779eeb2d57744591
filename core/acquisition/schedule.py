"""When a search looks, and how far back, counted in events.

A bright, quick spot shows in a short window and a faint one in a long window. Each length is
scanned a few times per its own length, so the cost per event is bounded.
"""

from ..stream.history import DEPTH

# So a spot waits at most this share longer than it must to be found.
_GROWTH = 0.15
FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT = 24, 8, 512
_LENGTHS = tuple(2**power for power in range(7, DEPTH.bit_length() - 1, 2))


class Schedule:
    def __init__(self, head_start: int = 0) -> None:
        """The search may also use `head_start` events from before it began."""
        self.searched = self._head_start = head_start
        self._scanned = dict.fromkeys((*_LENGTHS, DEPTH), head_start)

    def next_wait(self) -> int:
        waited = self.searched - self._head_start
        wait = min(max(int(_GROWTH * waited), _SHORTEST_WAIT), _LONGEST_WAIT)
        self.searched += wait if waited else FIRST_WAIT
        return self.searched - self._head_start - waited

    def windows(self) -> list[int]:
        """The lengths to scan now, shortest first."""
        whole, lengths = min(self.searched, DEPTH), []
        for length, scanned in self._scanned.items():
            if length == DEPTH:
                due = self.searched - scanned >= whole * (_GROWTH / 2 if whole < DEPTH else 1 / 3)
            else:
                due = self.searched - scanned >= length / 3 and 1.5 * length < whole
            if due:
                self._scanned[length] = self.searched
                lengths.append(min(length, whole))
        return lengths
