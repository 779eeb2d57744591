"""Lasting light that is no spot, remembered so that its parts are not fitted at every look."""

import math
from typing import NamedTuple

from ..stream.history import Window
from .scan import Peak

# It is remembered for this many times as long as it was seen.
_MEMORY = 4


class _Decoy(NamedTuple):
    peak: Peak
    """Its excess is a share of all events."""
    middle: tuple[float, float]
    radius: float
    since: int
    until: int
    events: int

    def explains(self, peak: Peak) -> bool:
        """A peak that is twice as bright may be a spot on top of it."""
        is_part = math.dist(peak[:2], self.middle) < self.radius
        is_same = peak.cell == self.peak.cell and peak.overlaps(self.peak)
        is_dim = peak.excess / peak.cell**2 < 2 * self.peak.excess / self.peak.cell**2
        return is_dim and (is_part or is_same)


class Decoys:
    def __init__(self) -> None:
        self._decoys: list[_Decoy] = []

    def remember(
        self, window: Window, peak: Peak, middle: tuple[float, float] = (0, 0), radius: float = 0
    ) -> None:
        """`peak` may be part of a source that reaches `radius` from its `middle`."""
        began, ended = (int(window.events[end]["t"]) for end in (0, -1))
        until = ended + _MEMORY * (ended - began)
        share = _as_a_share(peak, window)
        self._decoys.append(_Decoy(share, middle, radius, began, until, len(window.events)))

    def explain(self, window: Window, peak: Peak) -> bool:
        now = int(window.events[-1]["t"])
        self._decoys = [decoy for decoy in self._decoys if decoy.since <= now < decoy.until]
        # A much longer window may show a dim spot within the decoy.
        known = (decoy for decoy in self._decoys if 2 * decoy.events > len(window.events))
        return any(decoy.explains(_as_a_share(peak, window)) for decoy in known)


def _as_a_share(peak: Peak, window: Window) -> Peak:
    return peak._replace(excess=peak.excess / len(window.events))
