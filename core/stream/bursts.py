"""Events that come in bursts, as when a sender stamps a packet's events as it reads them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Gaps shorter than the mean fill 26% of the time in steady light, and 23% in deeply fading light.
_SHARE_OF_THE_TIME = 0.1
# Fewer pauses may be outages, or the dark before the beam came on.
FEWEST_BURSTS = 8
# The longest few may be outages too.
_ORDINARY_PAUSES = 0.95


def pause_between_bursts(gaps: NDArray[Any]) -> float:
    """The longest ordinary pause, in the unit of `gaps`. It is 0 unless bursts recur throughout.

    Events at one instant count as one, so a coarse clock does not pass for bursts.
    """
    gaps = gaps[gaps > 0]
    if len(gaps) < FEWEST_BURSTS:
        return 0.0
    ends = np.flatnonzero(gaps > gaps.mean())
    largest_burst = np.diff(ends, prepend=-1, append=len(gaps)).max()
    is_brief = gaps[ends].sum() > (1 - _SHARE_OF_THE_TIME) * gaps.sum()
    if not is_brief or FEWEST_BURSTS * largest_burst > len(gaps):
        return 0.0
    return float(np.sort(gaps[ends])[int(_ORDINARY_PAUSES * (len(ends) - 1))])
