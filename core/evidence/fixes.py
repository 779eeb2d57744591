"""A long record of where the photons put the spot, whatever the motion was thought to be.

A fix is the spot's mean position over some laps: the filter's own, corrected by one Newton step on
the photons' pull. Laps are pooled until a fix is nearly as sure as the filter, so the record spans
hundreds of the filter's memories however tight it is.
"""

from typing import Any

from ..compiler.jit import inlined, kernel
from ..estimators.edges import WHOLLY_VISIBLE
from ..estimators.gate_box import leading_variance
from ..model.design import Design

FIXES = 2048
# A fix's columns. PLACE and NOISE are followed by those of the second axis.
SECONDS, PLACE, NOISE, COLUMNS = 0, 1, 3, 5

FIX_FIELDS = [
    ("keeps_fixes", "?"),
    ("fix_count", "i8"),
    ("fixes_since", "f8"),  # the lock's age when the record began
    ("motion_due", "f8"),  # and when it is next to be fitted
    ("shunned_until", "f8"),  # no fixes are kept before this age
    ("centre_weight", "f8"),  # 0 unless the centre is the mean of the fixes
    ("fix_surprise", "f8"),  # the recent mean of pull² over what chance would give
    # Sums over the fix that is still open.
    ("fix_began", "i8"),
    ("fix_photons", "f8"),
    ("fix_pull", "f8", 2),
    ("fix_squares", "f8", 2),
    ("fix_place", "f8", 2),
    ("fixes", "f8", (FIXES, COLUMNS)),
]

_NOISE_PER_VARIANCE = 4.0
MOST_PHOTONS_PER_FIX = 4096.0
_PHOTONS_TO_SHUN = 4096.0
_PHOTONS_TO_FIRST_FIT = 100.0
_SURPRISE_MEMORY, _SURPRISE_OF_NEW_MOTION = 256.0, 1.35


@kernel
def restart_fixes(watch: Any, t: int) -> None:
    """Forget the record, once it tells of another place or another motion."""
    watch.fix_count, watch.centre_weight, watch.fixes_since = 0, 0.0, watch.age
    watch.fix_surprise = 1.0
    if watch.keeps_fixes:
        watch.motion_due = watch.age + _PHOTONS_TO_FIRST_FIT
    _open_fix(watch, t)


@inlined
def add_lap_to_fix(design: Design, model: Any, watch: Any, place: tuple[float, float]) -> None:
    """`place` is the filter's mean position over the lap."""
    if watch.visible <= WHOLLY_VISIBLE:
        watch.shunned_until = watch.age + _PHOTONS_TO_SHUN
    # To leave out only the laps spent at an edge would put the centre too far in.
    if watch.age < watch.shunned_until:
        had_fixes = watch.fix_count > 0
        restart_fixes(watch, model.t)
        if had_fixes:
            watch.motion_due = watch.age
        return
    watch.fix_photons += watch.lap_photons
    expected = watch.lap_photons / watch.visible
    for axis in range(design.dims):
        # The photons that an edge hides would have pulled too.
        hidden = model.spot[axis] * watch.slope[0] + model.spot[axis + 1] * watch.slope[1]
        squares = watch.lap_squares[1 + axis]
        watch.fix_pull[axis] += watch.lap_pull[axis] - expected * hidden
        watch.fix_squares[axis] += squares
        watch.fix_place[axis] += squares * place[axis]


@inlined
def close_fix_if_due(design: Design, model: Any, memory: Any, watch: Any) -> None:
    variance = leading_variance(design, memory)
    is_sure = model.spot[0] ** 2 < _NOISE_PER_VARIANCE * variance * watch.fix_squares[0]
    is_due = is_sure or watch.fix_photons > MOST_PHOTONS_PER_FIX or watch.age >= watch.motion_due
    # Made-up events may all lie on one line, and a coarse clock may put them at one instant.
    least = min(watch.fix_squares[0], watch.fix_squares[design.dims - 1])
    if not (is_due and least > 0.01 * model.spot[0] and model.t > watch.fix_began):
        return
    fix = watch.fixes[watch.fix_count % FIXES]
    fix[SECONDS] = (model.t - watch.fix_began) * 1e-9
    for axis in range(design.dims):
        spot, share = model.spot[2 * axis], 1 / watch.fix_squares[axis]
        fix[PLACE + axis] = (watch.fix_place[axis] + spot * watch.fix_pull[axis]) * share
        fix[NOISE + axis] = spot * spot * share
        surprise = watch.fix_pull[axis] ** 2 * share
        watch.fix_surprise += (surprise - watch.fix_surprise) * (1 / _SURPRISE_MEMORY)
    watch.fix_count += 1
    if watch.centre_weight > 0:
        weight = watch.fix_squares[0] / model.spot[0] ** 2
        watch.centre_weight = watch.centre_weight * (1 - 1 / FIXES) + weight
        for axis in range(design.dims):
            gap = fix[PLACE + axis] - model.centre[axis]
            model.centre[axis] += gap * (weight / watch.centre_weight)
    # Where one fix is surer than the filter, the refit's own alarm watches the motion.
    is_tight = variance * watch.fix_squares[0] < model.spot[0] ** 2
    _open_fix(watch, model.t)
    if is_tight and watch.fix_surprise > _SURPRISE_OF_NEW_MOTION:
        restart_fixes(watch, model.t)


@inlined
def _open_fix(watch: Any, t: int) -> None:
    watch.fix_began, watch.fix_photons = t, 0.0
    for axis in range(2):
        watch.fix_pull[axis] = watch.fix_squares[axis] = watch.fix_place[axis] = 0.0
