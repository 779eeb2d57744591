"""Telling a hot pixel from light.

A spot of σ = 0.5 px centred on a pixel gives it 68.5% of the counts in a row of three. Anything
wider, off centre or moving gives it less, as does any background. A pixel that takes
significantly more is not lit by a spot.
"""

import numpy as np
from numpy.typing import NDArray

from ..events import Events
from ..model.mask import Mask, pixels_of

MAX_HOT_PIXELS = 10_000

# Safely above the 68.5%.
_SHARE_ON_EVERY_AXIS = 0.75
# One axis must be enough for a pair of hot pixels, but not for a spot beside a dead one.
_SHARE_ON_ONE_AXIS = 0.93
# Where no axis has both its neighbours, most of a spot can fall on one pixel.
_SHARE_IN_A_CORNER = 0.97
# In nats. Every pixel is tested again and again, and a mask is for good.
_EVIDENCE = 20.0
_FEWEST_COUNTS = _EVIDENCE / -np.log(_SHARE_ON_EVERY_AXIS)
_ROW = 2**16


def mask_hot_pixels(events: Events, mask: Mask) -> bool:
    """Add the pixels that `events` show to be hot to `mask`. True if there were any."""
    x, y = pixels_of(events)
    keys, counts = np.unique(y * _ROW + x, return_counts=True)
    busy = counts >= _FEWEST_COUNTS
    (y, x), own = np.divmod(keys[busy], _ROW), counts[busy]
    fresh = ~mask.covers(x, y)
    x, y, own = x[fresh], y[fresh], own[fresh]
    if not len(own):
        return False

    def neighbour(dx: int, dy: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        alive, key = mask.is_live(x + dx, y + dy), (y + dy) * _ROW + x + dx
        index = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
        return counts[index] * (alive & (keys[index] == key)), alive

    sides = np.array([[neighbour(-1, 0), neighbour(1, 0)], [neighbour(0, -1), neighbour(0, 1)]])
    beside, alive = sides[:, :, 0].sum(axis=1), sides[:, :, 1].astype(bool)
    whole_axis = alive.all(axis=1)
    hot = np.where(
        whole_axis.any(axis=0),
        (_takes_more(own, beside, _SHARE_ON_EVERY_AXIS) | ~whole_axis).all(axis=0)
        | (_takes_more(own, beside, _SHARE_ON_ONE_AXIS) & whole_axis).any(axis=0),
        _takes_more(own, beside.sum(axis=0), _SHARE_IN_A_CORNER) & (alive.sum(axis=(0, 1)) > 1),
    )
    # On a detector of two or three pixels a side, a spot may well fall on one alone.
    hot &= max(mask.width, mask.height) > 3
    pixels = list(zip(x[hot].tolist(), y[hot].tolist(), strict=True))
    pixels = pixels[: MAX_HOT_PIXELS - len(mask.hot)]
    mask.add_hot(pixels)
    return bool(pixels)


def _takes_more(
    own: NDArray[np.int64], beside: NDArray[np.int64], share: float
) -> NDArray[np.bool_]:
    """The binomial likelihood-ratio test that own / (own + beside) exceeds `share`."""
    total = own + beside
    evidence = own * np.log(own / (total * share))
    evidence += beside * np.log(np.maximum(beside, 1) / (total * (1 - share)))
    return (own > share * total) & (evidence > _EVIDENCE)
