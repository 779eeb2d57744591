"""Jumps too small to lose the lock. They pull a whole lap or fix one way, as chance seldom does.

A filter that has seen a still spot for hours would otherwise take as long to follow.
"""

import math
from typing import Any

from ..compiler.jit import inlined
from ..estimators.edges import WHOLLY_VISIBLE
from ..estimators.steps import loosen
from ..model.design import Design
from .fixes import MOST_PHOTONS_PER_FIX, restart_fixes

_JUMP_ON_A_LINE, _JUMP_ON_A_PLANE = 20.0, 12.0


@inlined
def follow_jump(design: Design, model: Any, memory: Any, watch: Any) -> bool:
    """Call at the end of a lap. True if there was a jump, and the bank is now free to follow."""
    threshold = _JUMP_ON_A_LINE if design.dims == 1 else _JUMP_ON_A_PLANE
    drift, photons = watch.lap_pull[0] ** 2 + watch.lap_pull[1] ** 2, watch.lap_photons
    has_jumped = drift > threshold * (watch.lap_squares[1] + watch.lap_squares[2])
    if not has_jumped:
        drift, photons = watch.fix_pull[0] ** 2 + watch.fix_pull[1] ** 2, watch.fix_photons
        squares = watch.fix_squares[0] + watch.fix_squares[1]
        # Short fixes are many, so each must show more.
        has_jumped = drift > threshold * squares and drift > squares * (
            threshold + math.log(MOST_PHOTONS_PER_FIX / photons)
        )
    if not (has_jumped and watch.visible > WHOLLY_VISIBLE):
        return False
    loosen(design, memory, drift / photons**2)
    restart_fixes(watch, model.t)
    if watch.learns_relaxation:
        model.relaxation = 0.0  # it would pull the estimate back to the old place
    return True
