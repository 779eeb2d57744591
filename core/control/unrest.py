"""Is the spot being held? And where was the mirror when it last was?

Each command rests on a forecast of the disturbance. Whatever is wrong with the mirror, the photons
then turn up away from that forecast, unlike those of a spot that is merely beyond its reach.
"""

from typing import Annotated

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..events import MAX_TIME, SECOND


class Unrest(Record):
    forecast: Annotated[Floats, 2]
    forecast_for: int
    forecast_photons: float
    level: float
    """The recent mean square miss, in units of a photon's variance."""
    tolerance: float
    spot: float
    """Its least variance so far, since a shaken spot is learnt as a wide one."""
    total: float
    misses: int
    # The mirror's mean position before each of the last two checkpoints. Trouble may have
    # begun before the last.
    held: Annotated[Floats, 2]
    latest: Annotated[Floats, 2]
    checkpoints: int
    checkpoint_photons: float
    mean: Annotated[Floats, 2]
    mean_miss: float
    positions: int
    checkpoint_at: int
    passed_over: int


NO_FORECAST = MAX_TIME
# A healthy loop on the quickest beam that can be followed stays under half of this.
LEAST_TOLERANCE = 2.0

# The level is averaged over at least this many of each, so that one knock does not raise it far.
_PHOTONS, _MISSES = 100.0, 16
_CHECKPOINT = SECOND // 10
# On a beam that is never calm, an older position would no longer show the spot.
_MOST_PASSED_OVER = 10
# In tolerances.
_LARGEST_MISS = 2.5
# The loop is to blame for this many times the unrest that there is with the mirror still.
_SHAKING = 3.0
_FEWEST_MISSES = 4
# Long enough for a ringing mirror to come to rest.
_SHORTEST_LISTEN, _LONGEST_LISTEN = SECOND // 20, SECOND // 2


class Listening:
    """Compares the unrest at the moment that the feedback paused with the beam's own."""

    def __init__(self, unrest: Unrest) -> None:
        self.was_shaking = False
        self.tolerance = float(unrest.tolerance)
        """The unrest that this beam needs to be allowed."""
        self._unrest, self._level = unrest, float(unrest.level)
        self._is_done = self._level < self.tolerance / 2
        self.begin(0)

    def begin(self, now: int) -> None:
        """The mirror has come to rest."""
        self._began = now
        self._begin_stretch(now)

    def is_done(self, now: int) -> bool:
        unrest = self._unrest
        began, misses, total, photons = self._stretch
        misses, photons = unrest.misses - misses, unrest.forecast_photons - photons
        is_enough = misses >= _FEWEST_MISSES and photons >= _PHOTONS / 2
        if is_enough and now - began >= _SHORTEST_LISTEN and not self._is_done:
            own = float((unrest.total - total) / misses)
            is_calm = self._level > _SHAKING * own
            # A raised tolerance was set from the beam's own unrest, which is now far exceeded.
            self.was_shaking = is_calm or self.tolerance > LEAST_TOLERANCE
            self._is_done = is_calm or now - self._began >= _LONGEST_LISTEN
            if self._is_done and not is_calm:
                self.tolerance = max(2 * _SHAKING * own, LEAST_TOLERANCE)
            self._begin_stretch(now)
        return self._is_done

    def _begin_stretch(self, now: int) -> None:
        self._stretch = now, self._unrest.misses, self._unrest.total, self._unrest.forecast_photons


@inlined
def forecast(unrest: Unrest, x: float, y: float, t: int, photons: float) -> None:
    unrest.forecast[0], unrest.forecast[1] = x, y
    unrest.forecast_for, unrest.forecast_photons = t, photons


@inlined
def weigh_miss(unrest: Unrest, x: float, y: float, variance: float, photons: float) -> float:
    """The photons have put the disturbance at (x, y) since the forecast fell due."""
    miss = ((x - unrest.forecast[0]) ** 2 + (y - unrest.forecast[1]) ** 2) / variance
    largest = _LARGEST_MISS * unrest.tolerance
    miss = miss if miss < largest else largest
    weight = min(max(photons - unrest.forecast_photons, 0.0) / _PHOTONS, 1 / _MISSES)
    unrest.level += weight * (miss - unrest.level)
    unrest.total += miss
    unrest.misses += 1
    return miss


@inlined
def keep_holding(
    unrest: Unrest, position: Floats, miss: float, t: int, photons: float, is_troubled: bool
) -> None:
    """Count a miss, and the mirror's `position`, towards the next checkpoint."""
    unrest.positions += 1
    unrest.mean_miss += (miss - unrest.mean_miss) / unrest.positions
    for axis in range(2):
        before = unrest.mean[axis]
        mean = before + (position[axis] - before) / unrest.positions
        # Rounding must not take it past the limit, where the mirror could never arrive.
        low, high = min(before, position[axis]), max(before, position[axis])
        unrest.mean[axis] = min(max(mean, low), high)
    if (
        abs(t - unrest.checkpoint_at) < _CHECKPOINT
        or photons < unrest.checkpoint_photons + _PHOTONS
    ):
        return
    unrest.checkpoint_at, unrest.checkpoint_photons, unrest.positions = t, photons, 0
    is_calm = unrest.mean_miss < unrest.tolerance / 2 and not is_troubled
    unrest.passed_over += 1
    if is_calm or unrest.passed_over > _MOST_PASSED_OVER:
        for axis in range(2):
            unrest.held[axis], unrest.latest[axis] = unrest.latest[axis], unrest.mean[axis]
        unrest.checkpoints, unrest.passed_over = unrest.checkpoints + is_calm, 0
