"""How well a few warm pixels would explain what may be a spot."""

import math

import numpy as np

from ..learning.excerpt import Excerpt
from ..model.mask import pixels_of

# −ln of the prior odds on one, two and three warm pixels in one small patch.
_RARITY_OF_WARM_PIXELS = 5.0, 11.0, 21.0


def pixel_evidence(excerpt: Excerpt) -> float:
    """The log Bayes factor, over background alone, for the busiest few pixels being warm."""
    x, y = pixels_of(excerpt.events)
    counts = np.sort(np.unique(y << 16 | x, return_counts=True)[1])[::-1]
    total, area = len(x), excerpt.volume / excerpt.seconds
    best = 0.0
    for suspects, rarity in enumerate(_RARITY_OF_WARM_PIXELS[: min(len(counts), int(area) - 1)], 1):
        warm = counts[:suspects]
        rest = total - int(warm.sum())
        ratio = float(warm @ np.log(warm)) + rest * math.log(max(rest, 1) / (area - suspects))
        best = max(best, ratio - total * math.log(total / area) - rarity)
    return best
