"""Where was the mirror when the spot was last held? That is where a faulty loop comes to rest.

The loop's time is cut into stretches, and each ends in a checkpoint that judges it.
"""

from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..events import SECOND
from .unrest import Unrest

# A stretch has at least this many photons and misses, and outlasts a stall of the host.
_PHOTONS, _MISSES, _SHORTEST = 100.0, 12, SECOND // 10
# On a beam that is never calm, an older position would no longer show the spot.
_MOST_PASSED_OVER = 10
# The square of the mean offset, over what chance gives. Chance passes it once in fifty stretches.
_ONE_SIDED = 4.0
_STRETCHES_OF_THE_USUAL = 8


class Rest(Record):
    """The mirror's mean position in the last two good stretches. Trouble may begin in the last."""

    place: Annotated[Floats, 2]
    latest: Annotated[Floats, 2]


class Resting(Record):
    held: Rest
    """With the spot near the target."""
    centred: Rest
    """With the spot no more to one side of it than the other, which rules out a slow wind-up."""
    checkpoints: int
    """The calm ones since the mirror was last probed."""
    passed_over: int
    judged: int
    # The present stretch: when it began, and its means.
    began: int
    began_photons: float
    misses: int
    miss: float
    surprise: float
    position: Annotated[Floats, 2]
    offset: Annotated[Floats, 2]
    square_offset: float

    def begin(self, position: Floats, t: int) -> None:
        for rest in self.held, self.centred:
            rest.place[:] = rest.latest[:] = position
        self.misses = self.checkpoints = self.judged = 0
        self.began = t


@inlined
def keep_holding(
    resting: Resting,
    unrest: Unrest,
    position: Floats,
    offset: Point,
    miss: float,
    t: int,
    photons: float,
    is_troubled: bool,
) -> None:
    """Count a miss, the mirror's `position` and the spot's `offset` from the target."""
    resting.misses += 1
    share = 1 / resting.misses
    resting.miss += (miss - resting.miss) * share
    resting.surprise += (unrest.surprise - resting.surprise) * share
    resting.square_offset += (offset[0] ** 2 + offset[1] ** 2 - resting.square_offset) * share
    for axis in range(2):
        resting.offset[axis] += (offset[axis] - resting.offset[axis]) * share
        resting.position[axis] += (position[axis] - resting.position[axis]) * share
    is_long = abs(t - resting.began) >= _SHORTEST and resting.misses >= _MISSES
    if is_long and photons >= resting.began_photons + _PHOTONS:
        _checkpoint(resting, unrest, is_troubled)
        resting.began, resting.began_photons, resting.misses = t, photons, 0


@inlined
def _checkpoint(resting: Resting, unrest: Unrest, is_troubled: bool) -> None:
    is_calm = resting.miss < unrest.tolerance / 2 and not is_troubled
    bias = resting.offset[0] ** 2 + resting.offset[1] ** 2
    resting.checkpoints += is_calm
    resting.passed_over += 1
    resting.judged += 1
    unrest.usual += (resting.surprise - unrest.usual) / min(resting.judged, _STRETCHES_OF_THE_USUAL)
    if bias < unrest.spot and (is_calm or resting.passed_over > _MOST_PASSED_OVER):
        resting.passed_over = 0
        _move_on(resting.held, resting.position)
        if resting.misses * bias <= _ONE_SIDED * resting.square_offset:
            _move_on(resting.centred, resting.position)


@inlined
def _move_on(rest: Rest, position: Floats) -> None:
    for axis in range(2):
        rest.place[axis], rest.latest[axis] = rest.latest[axis], position[axis]
