"""Evidence summed over a window of a few dozen photons, which is how the learning reads it."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Point
from ..compiler.jit import in_python, inlined
from ..compiler.records import Record
from ..estimators.evidence import Evidence

PHOTONS_PER_WINDOW = 32.0
# A lock of this many photons meets every fluke, and so asks more of an alarm.
LONG_LOCK = 2.0**20
# In photons, between two fits of a scene that shows no change.
LONGEST_INTERVAL = 2.0**23

# Where the spot was at the end of a window, less the mirror's shift.
WAYPOINT = np.dtype([("t", "i8"), ("x", "f8"), ("y", "f8"), ("age", "f8")])
Waypoints = NDArray[Any]
# Enough to span the photons of a refit.
WAYPOINTS = 160


class Sums(Record):
    photons: float
    pull: Annotated[Floats, 2]
    spread: float
    squares: Annotated[Floats, 2]
    common: float
    """What the error that a block's events share adds to the variance of the pull."""
    priors: Annotated[Floats, 3]
    """For blocks: Σ p², and that times the estimate from which each one's pull was measured."""
    exposure: float
    began: int
    surround: int
    """All the events within `surround_reach` of the spot."""
    surround_reach: float
    closed: int
    """The windows of this lock so far."""
    age: float
    """The photons in those."""

    def begin(self, t: int) -> None:
        in_python(begin_window)(self, t)


@inlined
def add_to_window(window: Sums, evidence: Evidence, exposure: float) -> None:
    window.photons += evidence.photons
    window.pull[0] += evidence.pull[0]
    window.pull[1] += evidence.pull[1]
    window.spread += evidence.spread
    window.squares[0] += evidence.squares[0]
    window.squares[1] += evidence.squares[1]
    window.exposure += exposure


@inlined
def add_block(window: Sums, evidence: Evidence, shift: Point, surround: int, common: float) -> None:
    """What a block has besides its evidence."""
    window.surround += surround
    window.common += common
    window.priors[0] += evidence.worth
    for axis in range(2):
        on_detector = evidence.sight[1 + axis] - evidence.pull[axis]
        window.priors[1 + axis] += on_detector - evidence.worth * shift[axis]


@inlined
def begin_window(window: Sums, t: int) -> None:
    window.began, window.surround = t, 0
    window.priors[0] = window.priors[1] = window.priors[2] = 0.0
    window.photons = window.exposure = window.spread = window.common = 0.0
    window.pull[0] = window.pull[1] = window.squares[0] = window.squares[1] = 0.0


@inlined
def drift_of(window: Sums) -> tuple[float, float]:
    """The square of the window's pull, and what chance would give."""
    chance = window.squares[0] + window.squares[1] + window.common
    return window.pull[0] ** 2 + window.pull[1] ** 2, chance
