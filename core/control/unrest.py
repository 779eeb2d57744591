"""Is the spot being held?

Each command rests on a forecast of the disturbance. Whatever is wrong with the mirror, the photons
then turn up away from that forecast, unlike those of a spot that is merely beyond its reach.
"""

from typing import Annotated

from ..arrays import Floats, Point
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
    steadiness: float
    """It passes 1 once enough forecasts have come true to clear the mirror of a loss of light."""
    usual: float
    """The mean of `surprise` while the spot is held."""
    surprise: float
    """How far the estimate alone has last turned up from the forecast, in square pixels."""
    run: int
    """Above 0 while most misses are far larger than usual."""
    run_sum: Annotated[Floats, 2]
    run_miss: float
    """The largest square miss of this run, in pixels."""
    runs_away: bool


NO_FORECAST = MAX_TIME
# A healthy loop on the quickest beam that can be followed stays under half of this.
LEAST_TOLERANCE = 2.0

# The level is averaged over at least this many of each, so that one knock does not raise it far.
_PHOTONS, _MISSES = 100.0, 16
# A miss is unusual at this many times the mean, and a run outlasts a few that are not.
_UNUSUAL, _LONGEST_RUN = 4.0, 3
# A knock moves the disturbance by one miss. A mirror that does not answer adds one every beat.
_MISSES_OF_A_RUNAWAY, _WIDTHS_OF_A_RUNAWAY = 3.0, 2.0
# A large miss halves it, as does a spot that comes back elsewhere. So one knock is forgiven.
_MOST_STEADINESS = 3.0
# In tolerances.
_LARGEST_MISS = 2.5
# The loop is to blame for this many times the unrest that there is with the mirror still.
_SHAKING = 3.0
_FEWEST_MISSES = 4
# Long enough for a ringing mirror to come to rest.
_SHORTEST_LISTEN, _LONGEST_LISTEN = SECOND // 20, SECOND // 2


class Listening:
    """Compares the unrest at the moment that the feedback paused with the beam's own."""

    def __init__(self, unrest: Unrest, latest: float = 0.0) -> None:
        """A mirror may go on with its old commands for `latest` seconds."""
        self._longest = max(_LONGEST_LISTEN, round(latest * SECOND))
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
            self._is_done = is_calm or now - self._began >= self._longest
            if self._is_done and not is_calm:
                self.tolerance = max(2 * _SHAKING * own, LEAST_TOLERANCE)
            self._begin_stretch(now)
        return self._is_done

    def _begin_stretch(self, now: int) -> None:
        self._stretch = now, self._unrest.misses, self._unrest.total, self._unrest.forecast_photons


@inlined
def forecast(unrest: Unrest, x: float, y: float, t: int, photons: float) -> None:
    if unrest.forecast_for == NO_FORECAST:
        leap = (x - unrest.forecast[0]) ** 2 + (y - unrest.forecast[1]) ** 2
        unrest.steadiness /= 1 + (leap > _LARGEST_MISS * unrest.tolerance * unrest.spot)
    unrest.forecast[0], unrest.forecast[1] = x, y
    unrest.forecast_for, unrest.forecast_photons = t, photons


@inlined
def weigh_miss(
    unrest: Unrest, place: Point, stray: Floats, variance: float, photons: float
) -> float:
    """The forecast has fallen due. The last few photons `stray` from the estimated `place`."""
    x, y = place[0] - unrest.forecast[0], place[1] - unrest.forecast[1]
    miss = ((x + stray[0]) ** 2 + (y + stray[1]) ** 2) / variance
    unrest.surprise = x * x + y * y
    square = max(unrest.surprise, stray[0] ** 2 + stray[1] ** 2)
    _follow_the_run(unrest, (x, y), square, unrest.surprise > _UNUSUAL * unrest.usual)
    largest = _LARGEST_MISS * unrest.tolerance
    miss = miss if miss < largest else largest
    worth = max(photons - unrest.forecast_photons, 0.0) / _PHOTONS
    unrest.level += min(worth, 1 / _MISSES) * (miss - unrest.level)
    steadier = min(unrest.steadiness + min(worth, 2 / _MISSES), _MOST_STEADINESS)
    unrest.steadiness = steadier if miss < largest else unrest.steadiness / 2
    unrest.total += miss
    unrest.misses += 1
    return miss


@inlined
def _follow_the_run(unrest: Unrest, miss: Point, square: float, is_unusual: bool) -> None:
    """In bright light the misses can add up to a long way while each is still under a width."""
    total = unrest.run_sum
    if not unrest.run:
        total[0] = total[1] = unrest.run_miss = 0.0
    total[0], total[1] = total[0] + miss[0], total[1] + miss[1]
    unrest.run = min(unrest.run + 1, _LONGEST_RUN) if is_unusual else max(unrest.run - 1, 0)
    unrest.run_miss = max(unrest.run_miss, square)
    travel = total[0] ** 2 + total[1] ** 2
    far = max(_MISSES_OF_A_RUNAWAY**2 * unrest.run_miss, _WIDTHS_OF_A_RUNAWAY**2 * unrest.spot)
    unrest.runs_away = unrest.run > 0 and travel > far
