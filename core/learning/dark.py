"""Each pixel's own background, from the counts of a dark recording.

A pixel has few counts, so it borrows from its row, its column and its surroundings, and stands by
itself only as far as they plainly differ.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, median_filter

from ..arrays import Flags, Floats, Singles

# In nats: a difference of this much evidence is half believed.
_HALF_BELIEVED = 9.0
_WIDTHS = 32.0, 16.0, 8.0, 4.0, 2.0, 1.0
_FLOOR_PERCENTILE = 10
_ROUNDS = 2


def dark_map(counts: Floats, live: Flags, seconds: float) -> Singles:
    """Events per second beyond the flat floor, which is learnt while tracking."""
    counts, smooth = counts * live, np.full(counts.shape, max(np.median(counts[live]), 1e-3))
    pixels, lines = np.ones(counts.shape), np.ones(counts.shape)
    for _ in range(_ROUNDS):
        local = np.maximum(median_filter(counts, 3, mode="mirror"), smooth * lines)
        is_hot = _believed(counts, local) > 2
        usable = live & ~is_hot
        lines[:] = 1.0
        for axis in range(2 * (min(counts.shape) > 1)):
            seen, due = ((image * usable).sum(axis) for image in (counts, smooth * lines))
            due *= median_filter((seen + 1) / (due + 1), 9, mode="mirror")
            lines *= np.expand_dims(_believed(seen, due), axis)
        smooth *= (np.sum(counts * usable / lines) + 1e-9) / (np.sum(smooth * usable) + 1e-9)
        for width in _WIDTHS:
            area = (2 * np.sqrt(np.pi) * width) ** np.count_nonzero(np.subtract(counts.shape, 1))
            seen, due = (gaussian_filter(im * usable, width) for im in (counts / lines, smooth))
            smooth *= _believed(area * seen, area * due)
        pixels = _believed(counts, smooth * lines)
    floor = np.percentile(smooth[live], _FLOOR_PERCENTILE)
    return (live * (smooth * lines * pixels - floor).clip(0) / seconds).astype(np.float32)


def _believed(seen: Floats, due: Floats) -> Floats:
    """The factor by which to correct Poisson counts that were `due`."""
    seen, due = seen + 1e-6, due + 1e-6
    evidence = (seen * np.log(seen / due) - seen + due) ** 4
    return 1 + (seen / due - 1) * evidence / (evidence + _HALF_BELIEVED**4)
