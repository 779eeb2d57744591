"""Far from a locked spot, one hit in so many stands for a photon, and the rest are not sorted.

The background keeps its mean density, so the tracker need not know, and would find a spot there.
"""

from typing import Any

import numpy as np

from ...core.compiler.jit import kernel
from ...core.events import SECOND
from ..conditioning.hits import HIT, Hits
from ..source import Region

# Below this many hits a second, doing without saves under a tenth of a core.
_LEAST_RATE = 4e6
_HITS_PER_LOOK = 2**18


class Thinner:
    def __init__(self) -> None:
        self.region: Region | None = None
        self._is_busy, self._count, self._since = False, 0, 0
        self._owed = 0.0
        # Load the kernel now, so that no live hit waits for it.
        _thin(np.zeros(0, HIT), np.zeros(3, np.float32), 1.0, 0.0)

    def thinned(self, hits: Hits, photons_per_hit: float | None) -> Hits:
        """In place. `photons_per_hit` is as clustering has found it, if it has."""
        if not len(hits):
            return hits
        t = int(hits[-1]["t"])
        self._since, self._count = self._since if self._count else t, self._count + len(hits)
        if self._count > _HITS_PER_LOOK:
            self._is_busy = self._count * SECOND > _LEAST_RATE * abs(t - self._since)
            self._count = 0
        if not (self._is_busy and self.region and photons_per_hit):
            return hits
        count, self._owed = _thin(
            hits, np.array(self.region, np.float32), photons_per_hit, self._owed
        )
        return hits[:count]


@kernel
def _thin(hits: Any, region: Any, share: float, owed: float) -> tuple[int, float]:
    """A far hit that is kept gets a negative weight, which keeps it out of every cluster."""
    x, y, reach = region[0], region[1], region[2]
    count, step, debt = 0, np.uint64(share * 2**32), np.uint64(owed * 2**32)
    for index in range(len(hits)):
        hit, kept = hits[index], hits[np.uint64(count)]
        is_far = max(abs(hit.x - x), abs(hit.y - y)) > reach
        debt = (debt & np.uint64(2**32 - 1)) + step * np.uint64(is_far)
        weight = hit.weight * np.float32(1 - 2 * is_far)
        kept.t, kept.x, kept.y, kept.weight = hit.t, hit.x, hit.y, weight
        count += np.int64(debt >> np.uint64(32)) | (not is_far)
    return int(count), float(debt & np.uint64(2**32 - 1)) / 2**32
