"""How well a background that is uneven, but never changes, would explain some events."""

import numpy as np
from numpy.typing import NDArray

from ..events import Events
from ..model.mask import Mask, pixels_of

_SCALES = 1.0, 2.0, 3.0, 5.0
# The variance of the broadest ripple, over that which counting alone gives it.
_STRENGTHS = np.geomspace(0.03, 1000, 12)[:, None]
# In radians per scale. A finer ripple has a thousandth of the broadest one's variance.
_FINEST_RIPPLE = 2.6


def uneven_evidence(events: Events, mask: Mask, width: float) -> float:
    """The log-likelihood ratio, over an even background, for a Gaussian random field.

    It is for the best strength, and the best scale of `width` or more. The field's cosine ripples
    are independent, so each is weighed by itself.
    """
    live = mask.live_pixels()
    x, y = pixels_of(events)
    pixels = np.minimum(x, mask.width - 1) * mask.height + np.minimum(y, mask.height - 1)
    counts = np.bincount(pixels, minlength=live.size).reshape(live.shape) * live
    total = max(int(counts.sum()), 1)
    (along_x, ripples_x), (along_y, ripples_y) = (_ripples(side, width) for side in live.shape)
    surplus = counts - live * (total / max(live.sum(), 1))
    # The first is the mean, which both backgrounds share.
    powers = (ripples_x @ surplus @ ripples_y.T).ravel()[1:] ** 2 / total
    fineness = np.hypot(along_x[:, None], along_y).ravel()[1:]
    best = 0.0
    for scale in _SCALES:
        is_coarse = fineness * scale < _FINEST_RIPPLE
        variances = _STRENGTHS * np.exp(-((fineness[is_coarse] * scale) ** 2))
        evidences = powers[is_coarse] * variances / (1 + variances) - np.log1p(variances)
        best = max(best, 0.5 * float(evidences.sum(axis=1).max()))
    return best


def _ripples(pixels: int, width: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Radians per `width`, and each cosine at every pixel, with a mean square of 1."""
    per_pixel = np.pi * np.arange(pixels) / pixels
    per_pixel = per_pixel[per_pixel * width < _FINEST_RIPPLE]
    ripples = np.sqrt(2) * np.cos(np.outer(per_pixel, np.arange(pixels) + 0.5))
    ripples[0] = 1.0
    return per_pixel * width, ripples
