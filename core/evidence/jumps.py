"""Jumps too small to lose the lock. They pull a whole window or fix one way, as chance seldom does.

A filter that has seen a still spot for hours would otherwise take as long to follow.
"""

import math

from ..compiler.jit import inlined
from ..model.design import Design
from .fixes import MOST_PHOTONS_PER_FIX, Fixes
from .window import Sums, drift_of

# Chance passes either about once in 150,000 windows.
_JUMP_ON_A_LINE, _JUMP_ON_A_PLANE = 20.0, 12.0


@inlined
def squared_jump(design: Design, window: Sums, fixes: Fixes) -> float:
    """The size² of the jump that the window or the open fix shows, or 0 if neither shows one."""
    threshold = _JUMP_ON_A_LINE if design.dims == 1 else _JUMP_ON_A_PLANE
    drift, chance = drift_of(window)
    if drift > threshold * chance:
        return drift / window.photons**2
    drift, chance = fixes.pull[0] ** 2 + fixes.pull[1] ** 2, fixes.squares[0] + fixes.squares[1]
    chance += window.common
    if not drift > threshold * chance:
        return 0.0
    # Short fixes are many, so each must show more.
    threshold += math.log(MOST_PHOTONS_PER_FIX / fixes.photons)
    return drift / fixes.photons**2 if drift > threshold * chance else 0.0
