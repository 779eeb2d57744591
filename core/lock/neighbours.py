"""Telling whether a place near the spot had light of its own, before the spot's light faltered."""

import math

from ..arrays import Bits, Floats, Point
from ..compiler.jit import inlined
from ..events import SECOND
from ..evidence.window import Waypoints
from ..model.mask import is_masked
from ..stream.history import Ring, first_after, place_at

# In widths: any nearer, and the box would hold the spot's own light.
_APART, _REACH = 3.0, 1.5
# The spot's, over the time that is looked at. With fewer, a neighbour could not show.
_FEWEST_PHOTONS, _MOST_PHOTONS = 40, 256
# Over the spot's, and over the background's scatter.
_LEAST_BRIGHTNESS, _LEAST_SIGMAS = 0.3, 3.5


@inlined
def may_be_a_neighbour(
    ring: Ring, bits: Bits, light: Floats, waypoints: Waypoints, origin: Point, place: Point
) -> bool:
    """Whether `place` had light, still or in step with the spot, or it is too soon to tell.

    `light` is the spot's rate, the background's density and the spot's width. The spot left
    `waypoints` while it was sure, and was then thought to be at `origin`.
    """
    rate, density, apart, ended = light[0], light[1], _APART * light[2], waypoints[-1].t
    if math.hypot(origin[0] - place[0], origin[1] - place[1]) < apart:
        return False
    # Whole pixels, so that a box holds as many pixel centres as its area says.
    reach, began = math.floor(_REACH * light[2]) + 0.5, ended
    events = clear = still = in_step = 0
    since = ended - round(min(_MOST_PHOTONS * SECOND / rate, 1e18))
    first = first_after(ring, since)
    for leg in range(len(waypoints)):
        one, other = waypoints[max(leg - 1, 0)], waypoints[leg]
        stop = first_after(ring, other.t) if other.t > since else first
        span = max(other.t - one.t, 1)
        speed_x, speed_y = (other.x - one.x) / span, (other.y - one.y) / span
        for at in range(first - ring.lap, stop - ring.lap):
            event, (x, y, is_aside) = ring.events[at], place_at(ring, at)
            if is_aside:
                continue
            spot_x = one.x + speed_x * (event.t - one.t)
            spot_y = one.y + speed_y * (event.t - one.t)
            is_clear = (spot_x - place[0]) ** 2 + (spot_y - place[1]) ** 2 >= apart**2
            events, clear, began = events + 1, clear + is_clear, min(began, event.t)
            if not (len(bits) and is_masked(bits, event)):
                x, y = x - place[0], y - place[1]
                still += is_clear & (abs(x) < reach) & (abs(y) < reach)
                x, y = x - spot_x + origin[0], y - spot_y + origin[1]
                in_step += (abs(x) < reach) & (abs(y) < reach)
        first = stop
    seconds = (ended - began) / SECOND
    if rate * seconds < _FEWEST_PHOTONS:
        return True
    for count, exposure in ((still, seconds * clear / events), (in_step, seconds)):
        photons, noise = max(rate * exposure, _FEWEST_PHOTONS), density * 4 * reach**2 * exposure
        if count - noise > max(_LEAST_BRIGHTNESS * photons, _LEAST_SIGMAS * math.sqrt(noise)):
            return True
    return False
