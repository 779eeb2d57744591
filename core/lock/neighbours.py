"""Telling whether a place near the spot had light of its own, before the spot was in doubt."""

import math

import numpy as np

from ..arrays import Point
from ..events import SECOND
from ..evidence.window import Waypoints
from ..model.mask import Mask
from ..model.scene import Scene
from ..stream.history import History

# In widths: any nearer, and the box would hold the spot's own light.
_APART, _REACH = 3.0, 1.5
# The spot's, over the time that is looked at. With fewer, a neighbour could not show.
_FEWEST_PHOTONS, _MOST_PHOTONS = 40, 256
# Over the spot's, and over the background's scatter.
_LEAST_BRIGHTNESS, _LEAST_SIGMAS = 0.3, 3.5


def may_be_a_neighbour(
    history: History, mask: Mask, scene: Scene, waypoints: Waypoints, origin: Point, place: Point
) -> bool:
    """Whether `place` had light, still or in step with the spot, or it is too soon to tell.

    The spot left `waypoints` while it was sure, and was then thought to be at `origin`.
    """
    width, ended = scene.width(2), int(waypoints[-1]["t"])
    if math.dist(origin, place) < _APART * width:
        return False
    began = ended - round(_MOST_PHOTONS * SECOND / scene.signal_rate)
    later = history.count_since(ended)
    window = history.last(history.count_since(began) - later, later)
    seconds = (ended - int(window.events[0]["t"])) / SECOND if len(window.events) else 0.0
    if scene.signal_rate * seconds < _FEWEST_PHOTONS:
        return True
    times, known = window.events["t"] - ended, waypoints["t"] - ended
    path = np.array([np.interp(times, known, waypoints[axis]) for axis in "xy"])
    # Whole pixels, so that a box holds as many pixel centres as its area says.
    reach, offsets = math.floor(_REACH * width) + 0.5, window.places() - np.c_[list(place)]
    still = offsets, np.hypot(path[0] - place[0], path[1] - place[1]) >= _APART * width
    in_step = offsets - path + np.c_[list(origin)], np.ones(len(times), bool)
    for apart, is_open in (still, in_step):
        count = mask.passes(window.events[is_open & (np.abs(apart).max(axis=0) < reach)]).sum()
        photons = max(scene.signal_rate * seconds * is_open.mean(), _FEWEST_PHOTONS)
        noise = scene.background_density * (2 * reach) ** 2 * seconds * is_open.mean()
        if count - noise > max(_LEAST_BRIGHTNESS * photons, _LEAST_SIGMAS * math.sqrt(noise)):
            return True
    return False
