"""Notices a spot that the search takes for hot pixels, because it is narrower than one."""

import math

import numpy as np

from ..events import Events
from ..model.mask import pixels_of

_ROW, _REACH, _CANDIDATES = 2**16, 4, 16
# In nats.
_EVIDENCE = 25.0
# Of the light in 3×3 pixels, for the brightest two. A narrow spot on a corner gives them half.
_LEAST_SHARE = 0.48


def narrow_spot_warning(events: Events, dims: int) -> str | None:
    """Unlike a hot pixel or a pair of them, it spills light on to the pixels round it."""
    x, y = pixels_of(events)
    keys, counts = np.unique(y * _ROW + x, return_counts=True)
    offsets = np.arange(-_REACH, _REACH + 1)
    across, down = np.meshgrid(offsets, offsets if dims == 2 else [0])
    rings = np.maximum(abs(across), abs(down))
    for key in keys[counts.argsort()[::-1][:_CANDIDATES]].tolist():
        wanted = key + down * _ROW + across
        index = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        patch = counts[index] * (keys[index] == wanted)
        # The upper quartile, since up to half of them may be off the detector.
        floor = float(np.percentile(patch[rings > 2], 75)) + 1
        core = np.sort(patch[rings < 2]) - floor
        due = floor * (len(core) - dims)
        spilt = due + core[:-dims].sum()
        is_narrow = core[-2:].sum() > _LEAST_SHARE * core.sum()
        if is_narrow and spilt > due and spilt * math.log(spilt / due) - spilt + due > _EVIDENCE:
            row, column = divmod(key, _ROW)
            return (
                f"the light at ({column}, {row}) may be a spot of σ under 0.5 px, which the search "
                "takes for hot pixels: set detector.find_hot_pixels = false, or give spot.sigma"
            )
    return None
