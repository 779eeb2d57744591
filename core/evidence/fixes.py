"""A long record of where the photons put the spot, whatever the motion was thought to be.

A fix is the spot's mean position over some windows: the filter's own, corrected by one Newton step
on the photons' pull. Windows are pooled until a fix is nearly as sure as the filter, so the record
spans hundreds of the filter's memories however tight it is.
"""

from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record
from ..estimators.edges import WHOLLY_VISIBLE
from ..model.design import Design
from ..model.parameters import Model
from .window import Sums

FIXES = 2048
# A fix's columns. PLACE and NOISE are followed by those of the second axis.
SECONDS, PLACE, NOISE, COLUMNS = 0, 1, 3, 5
MOST_PHOTONS_PER_FIX = 4096.0

_NOISE_PER_VARIANCE = 4.0
_PHOTONS_TO_SHUN = 4096.0
_PHOTONS_TO_FIRST_FIT = 100.0
_SURPRISE_MEMORY, _SURPRISE_OF_NEW_MOTION = 256.0, 1.35


class Fixes(Record):
    are_kept: bool
    count: int
    since: float
    """The lock's age when the record began."""
    due: float
    """And when it is next to be fitted."""
    shunned_until: float
    """None is kept before this age."""
    centre_weight: float
    """0 unless the centre is their mean."""
    surprise: float
    """The recent mean of pull² over what chance would give."""
    # Sums over the one that is still open.
    began: int
    photons: float
    pull: Annotated[Floats, 2]
    squares: Annotated[Floats, 2]
    place: Annotated[Floats, 2]
    rows: Annotated[Floats, (FIXES, COLUMNS)]


@kernel
def restart_fixes(fixes: Fixes, age: float, t: int) -> None:
    """Forget the record, once it tells of another place or another motion."""
    fixes.count, fixes.centre_weight, fixes.since, fixes.surprise = 0, 0.0, age, 1.0
    if fixes.are_kept:
        fixes.due = age + _PHOTONS_TO_FIRST_FIT
    _open_fix(fixes, t)


@inlined
def add_to_fix(
    design: Design, model: Model, fixes: Fixes, window: Sums, slope: Floats, place: Point
) -> None:
    """`slope` is the visible share's, and `place` the filter's mean position over the window."""
    if model.visible <= WHOLLY_VISIBLE:
        fixes.shunned_until = window.age + _PHOTONS_TO_SHUN
    # To leave out only the windows spent at an edge would put the centre too far in.
    if window.age < fixes.shunned_until:
        had_fixes = fixes.count > 0
        restart_fixes(fixes, window.age, model.t)
        if had_fixes:
            fixes.due = window.age
        return
    fixes.photons += window.photons
    expected = window.photons / model.visible
    for axis in range(design.dims):
        # The photons that an edge hides would have pulled too.
        hidden = model.spot[axis] * slope[0] + model.spot[axis + 1] * slope[1]
        fixes.pull[axis] += window.pull[axis] - expected * hidden
        fixes.squares[axis] += window.squares[axis]
        fixes.place[axis] += window.squares[axis] * place[axis]


@inlined
def close_fix_if_due(
    design: Design, model: Model, fixes: Fixes, variance: float, age: float
) -> None:
    """`variance` is the filter's."""
    is_sure = model.spot[0] ** 2 < _NOISE_PER_VARIANCE * variance * fixes.squares[0]
    is_due = is_sure or fixes.photons > MOST_PHOTONS_PER_FIX or age >= fixes.due
    # Made-up events may all lie on one line, and a coarse clock may put them at one instant.
    least = min(fixes.squares[0], fixes.squares[design.dims - 1])
    if not (is_due and least > 0.01 * model.spot[0] and model.t > fixes.began):
        return
    fix = fixes.rows[fixes.count % FIXES]
    fix[SECONDS] = (model.t - fixes.began) * 1e-9
    for axis in range(design.dims):
        spot, share = model.spot[2 * axis], 1 / fixes.squares[axis]
        fix[PLACE + axis] = (fixes.place[axis] + spot * fixes.pull[axis]) * share
        fix[NOISE + axis] = spot * spot * share
        surprise = fixes.pull[axis] ** 2 * share
        fixes.surprise += (surprise - fixes.surprise) * (1 / _SURPRISE_MEMORY)
    fixes.count += 1
    if fixes.centre_weight > 0:
        weight = fixes.squares[0] / model.spot[0] ** 2
        fixes.centre_weight = fixes.centre_weight * (1 - 1 / FIXES) + weight
        for axis in range(design.dims):
            gap = fix[PLACE + axis] - model.centre[axis]
            model.centre[axis] += gap * (weight / fixes.centre_weight)
    # Where one fix is surer than the filter, the refit's own alarm watches the motion.
    is_tight = variance * fixes.squares[0] < model.spot[0] ** 2
    _open_fix(fixes, model.t)
    if is_tight and fixes.surprise > _SURPRISE_OF_NEW_MOTION:
        restart_fixes(fixes, age, model.t)


@inlined
def _open_fix(fixes: Fixes, t: int) -> None:
    fixes.began, fixes.photons = t, 0.0
    for axis in range(2):
        fixes.pull[axis] = fixes.squares[axis] = fixes.place[axis] = 0.0
