"""The count of events over the whole detector, and the background rate that it shows."""

import math
from typing import Annotated, Any

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..events import SECOND
from ..model.mask import Mask
from ..stream.history import History

# In events: the rate is then good to under 2%.
_MEMORY = 4096.0
# Of the level at which a plane was learnt. Farther down it, the plane would pass through zero.
_LOWEST_LEVEL = 0.05


class Background(Record):
    masked: int
    counted: int
    offset: float
    """`counted` plus this is the background events from `since` on."""
    since: int
    known: float
    """The rate if it is given, or the estimator's own. NaN if the count must show it."""
    is_mapped: bool
    floor: float
    """Its flat part, per pixel, for while there is no lock."""
    is_sloped: bool
    plane: Annotated[Floats, 3]
    """If so, the floor about the spot goes as a + b x + c y on the detector."""

    def measured(self, t: int) -> float:
        count = max(float(self.counted + self.offset), 0.0)
        return count * SECOND / max(t - int(self.since), 1)

    def recount(self, since: int, count: float) -> None:
        self.since, self.offset = since, count - self.counted

    def forget_old(self, mask: Mask, history: History) -> None:
        """For the search, during which the loop forgets nothing."""
        if self.counted + self.offset > 2 * _MEMORY:
            events = history.whole(int(_MEMORY)).events
            if events[0]["t"] < events[-1]["t"]:
                self.recount(int(events[0]["t"]), int(mask.passes(events).sum()))


@inlined
def level_at(plane: Floats, x: Any, y: Any) -> Any:
    return np.maximum(plane[0] + plane[1] * x + plane[2] * y, _LOWEST_LEVEL)


@inlined
def background_rate(background: Background, photons: float, t: int) -> float:
    """NaN until some time has passed. `photons` have yet to be taken off the count."""
    noise = max(background.counted + background.offset - photons, 0.5)
    return noise / ((t - background.since) * 1e-9) if t > background.since else math.nan


@inlined
def forget_background(background: Background, t: int) -> None:
    noise = background.counted + background.offset
    if noise > _MEMORY and t > background.since:
        background.offset -= noise - _MEMORY
        background.since = t - max(int((t - background.since) * (_MEMORY / noise)), 1)
