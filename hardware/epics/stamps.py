"""Which of an image's stamps to go by.

Some drivers put ticks of their own clock where seconds belong, and some give a whole series one
stamp. So each stamp is checked against the times at which the images came.
"""

import logging
from typing import Any

from ...core.events import SECOND
from .ndarray import STAMPS, stamp_of, time_of

# Images come in bursts, and a simulator may run fast, so only a wild pace counts.
_WILDEST_PACE = 100

log = logging.getLogger("photonlock")


class Stamps:
    def __init__(self, name: str) -> None:
        self._name, self._trusted = name, list(STAMPS)
        self.begin()

    def begin(self) -> None:
        """The server may have restarted."""
        self._first, self._last = dict[str, tuple[int, int]](), dict[str, int]()

    def time_of(self, image: Any) -> int | None:
        return time_of(image, self._trusted)

    def check(self, image: Any, arrived: int) -> None:
        """Give it each new image once."""
        for field in list(self._trusted):
            if (t := stamp_of(image, field)) is None:
                continue
            last, self._last[field] = self._last.get(field), t
            if last is None or t < last:
                self._first[field] = t, arrived
            first, first_arrived = self._first[field]
            if t == last or t - first > _WILDEST_PACE * (arrived - first_arrived) + SECOND:
                self._trusted.remove(field)
                fault = "stands still" if t == last else "is not in seconds"
                log.warning("the %s of %s %s, so it is not used", field, self._name, fault)
