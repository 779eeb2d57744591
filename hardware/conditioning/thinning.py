"""Far from a locked spot, one hit in so many stands for a photon, and the rest are not sorted.

The background keeps its mean density, so the tracker need not know, and would find a spot there.
A far hit that is kept gets a negative weight, which keeps it out of every cluster.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.compiler.jit import kernel
from ...core.events import SECOND
from ..source import Region
from .hits import Hits

# Below this many hits a second, doing without saves under a tenth of a core.
_LEAST_RATE = 4e6
_HITS_PER_LOOK = 2**18


class Thinning(NamedTuple):
    """Beyond `reach` of this place along either axis, keep only this share of the hits."""

    x: float
    y: float
    reach: float
    share: float


class Thinner:
    """Decides when to thin. `photons_per_hit` is as clustering has found it, if it has."""

    def __init__(self) -> None:
        self.region: Region | None = None
        self.photons_per_hit: float | None = None
        self._is_busy, self._count, self._since = False, 0, 0
        self._owed = 0.0

    @property
    def thinning(self) -> Thinning | None:
        if self._is_busy and self.region and self.photons_per_hit:
            return Thinning._make([*map(float, self.region), self.photons_per_hit])
        return None

    def count(self, hits: int, t: int) -> None:
        """So many more have come by the time `t`."""
        self._since, self._count = self._since if self._count else t, self._count + hits
        if self._count > _HITS_PER_LOOK:
            self._is_busy = self._count * SECOND > _LEAST_RATE * abs(t - self._since)
            self._count = 0

    def thinned(self, hits: Hits) -> Hits:
        """In place, for a source that cannot leave far hits out as it decodes."""
        if len(hits):
            self.count(len(hits), int(hits[-1]["t"]))
        thinning = self.thinning
        # With no hits, this loads the kernel, so that no live one waits for it.
        if thinning or not len(hits):
            count, self._owed = _thin(hits, tuple(thinning or (0.0,) * 4), self._owed)
            return hits[:count]
        return hits


@kernel
def _thin(hits: Any, thinning: Any, owed: float) -> tuple[int, float]:
    x, y, reach, share = thinning
    count, step, debt = 0, np.uint64(share * 2**32), np.uint64(owed * 2**32)
    for index in range(len(hits)):
        hit, kept = hits[index], hits[np.uint64(count)]
        is_far = max(abs(hit.x - x), abs(hit.y - y)) > reach
        debt = (debt & np.uint64(2**32 - 1)) + step * np.uint64(is_far)
        weight = hit.weight * np.float32(1 - 2 * is_far)
        kept.t, kept.x, kept.y, kept.weight = hit.t, hit.x, hit.y, weight
        count += np.int64(debt >> np.uint64(32)) | (not is_far)
    return int(count), float(debt & np.uint64(2**32 - 1)) / 2**32
