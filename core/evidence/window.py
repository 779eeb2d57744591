"""Evidence summed over a window of a few dozen photons, which is how the learning reads it."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..compiler.jit import in_python, inlined
from ..compiler.records import Record
from ..estimators.evidence import Evidence

# Enough for its sums to be near Gaussian, and for closing it to cost little.
PHOTONS_PER_WINDOW = 32.0
# In photons, between two fits of a scene that shows no change.
LONGEST_INTERVAL = 2.0**23

# Where the spot was at the end of a window, less the mirror's shift.
WAYPOINT = np.dtype([("t", "i8"), ("x", "f8"), ("y", "f8"), ("age", "f8")])
Waypoints = NDArray[Any]
# Enough to span the photons of a refit.
WAYPOINTS = 160

# Chance passes either about once in 150,000 windows.
_JUMP_ON_A_LINE, _JUMP_ON_A_PLANE = 20.0, 12.0


class Scores(Record):
    """Sums of `Evidence`."""

    score: Annotated[Floats, 2]
    chance: float
    """The square of the score that chance would give."""
    information: float


class Sums(Record):
    photons: float
    scores: Scores
    spread: float
    exposure: float
    began: int
    surround: int
    """All the events within `surround_reach` of the spot."""
    surround_reach: float
    is_resized: bool
    """Whether that has changed during this window, whose count then says nothing."""
    closed: int
    """The windows of this lock so far."""
    age: float
    """The photons in those."""
    jumped_at: float

    def begin(self, t: int) -> None:
        in_python(begin_window)(self, t)

    def resize(self, reach: float) -> None:
        self.is_resized |= bool(self.surround and reach != self.surround_reach)
        self.surround_reach = reach


@inlined
def add_to_window(window: Sums, evidence: Evidence, exposure: float) -> None:
    window.photons += evidence.photons
    window.spread += evidence.spread
    window.exposure += exposure


@inlined
def begin_window(window: Sums, t: int) -> None:
    window.began, window.surround, window.is_resized = t, 0, False
    window.photons = window.exposure = window.spread = 0.0
    scores = window.scores
    scores.score[0] = scores.score[1] = scores.chance = scores.information = 0.0


@inlined
def add_scores(scores: Scores, more: Scores) -> None:
    scores.score[0], scores.score[1] = (
        scores.score[0] + more.score[0],
        scores.score[1] + more.score[1],
    )
    scores.chance += more.chance
    scores.information += more.information


@inlined
def squared_jump(window: Sums, dims: int) -> float:
    """The size² of a jump that was too small to lose the lock, or 0 if the window shows none.

    A filter that has seen a still spot for hours would otherwise take as long to follow.
    """
    drift = window.scores.score[0] ** 2 + window.scores.score[1] ** 2
    threshold = _JUMP_ON_A_LINE if dims == 1 else _JUMP_ON_A_PLANE
    return drift / window.photons**2 if drift > threshold * window.scores.chance else 0.0
