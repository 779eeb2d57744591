"""Telling whether a place near the spot had light of its own, before the spot was in doubt."""

import math
from typing import Any

import numpy as np

from ..arrays import Bits, Floats, Point
from ..compiler.jit import inlined, kernel
from ..events import SECOND, Events
from ..model.mask import Mask, is_masked
from ..model.scene import Scene
from ..stream.history import History, Window

_WIDTHS_APART, _REACH_IN_WIDTHS = 3.0, 1.5
_FEWEST_PHOTONS, _MOST_PHOTONS = 40, 256
_LEAST_BRIGHTNESS, _LEAST_SIGMAS = 0.3, 3.5
_EVENTS_PER_BOX = 128

# A box's events, its mean live area, and the share of the time for which it was open.
_Tally = tuple[float, float, float]


class Neighbours:
    def __init__(
        self, history: History, mask: Mask, scene: Scene, waypoints: np.ndarray, origin: Point
    ) -> None:
        """The spot left `waypoints` while it was sure, and was then thought to be at `origin`."""
        self._history, self._mask, self._scene = history, mask, scene
        self._waypoints, self._origin = waypoints, origin
        self._width = scene.width(2)
        self._cleared: list[Point] = []

    def may_be_at(self, place: Point) -> bool:
        """Whether `place` had light, still or in step with the spot, or it is too soon to tell."""
        if math.dist(self._origin, place) < _WIDTHS_APART * self._width or place in self._cleared:
            return False
        history, scene, ended = self._history, self._scene, int(self._waypoints[-1]["t"])
        began = ended - round(_MOST_PHOTONS * SECOND / scene.signal_rate)
        later = history.count_since(ended)
        window = history.last(history.count_since(began) - later, later)
        seconds = (ended - int(window.events[0]["t"])) / SECOND if len(window.events) else 0.0
        if scene.signal_rate * seconds < _FEWEST_PHOTONS:
            return True
        # Whole pixels, so that a box holds as many pixel centres as its area says.
        reach = math.floor(_REACH_IN_WIDTHS * self._width) + 0.5
        for count, area, share in self._count(window, place, reach):
            photons = max(scene.signal_rate * seconds * share, _FEWEST_PHOTONS)
            noise = scene.background_density * area * seconds
            if count - noise > max(_LEAST_BRIGHTNESS * photons, _LEAST_SIGMAS * math.sqrt(noise)):
                return True
        self._cleared.append(place)
        return False

    def compile(self) -> None:
        self._count(self._history.last(0), self._origin, 1.0)

    def _count(self, window: Window, place: Point, reach: float) -> tuple[_Tally, _Tally]:
        offset, mask = (place[0] - self._origin[0], place[1] - self._origin[1]), self._mask
        apart = _WIDTHS_APART * self._width
        return _count_boxes(
            *window, self._waypoints, place, offset, reach, apart, mask.bits, mask.rectangles
        )


@kernel
def _count_boxes(
    events: Events,
    shifts: Floats,
    waypoints: Any,
    place: Point,
    offset: Point,
    reach: float,
    apart: float,
    bits: Bits,
    rectangles: Floats,
) -> tuple[_Tally, _Tally]:
    """A box at `place`, shut while the spot itself is near, and one `offset` from `waypoints`."""
    still = moving = still_area = moving_area = still_share = 0.0
    waypoint = 0
    for first in range(0, len(events), _EVENTS_PER_BOX):
        batch = events[first : first + _EVENTS_PER_BOX]
        t = batch[len(batch) // 2].t
        while waypoint + 1 < len(waypoints) and waypoints[waypoint + 1].t <= t:
            waypoint += 1
        before, after = waypoints[waypoint], waypoints[min(waypoint + 1, len(waypoints) - 1)]
        share = min(max((t - before.t) / max(after.t - before.t, 1), 0.0), 1.0)
        shift = (shifts[first, 0], shifts[first, 1]) if len(shifts) else (0.0, 0.0)
        x, y = before.x + share * (after.x - before.x), before.y + share * (after.y - before.y)
        weight = len(batch) / len(events)
        if math.hypot(x - place[0], y - place[1]) >= apart:
            count, area = _in_box(batch, place[0], place[1], shift, reach, bits, rectangles)
            still, still_area = still + count, still_area + area * weight
            still_share += weight
        count, area = _in_box(batch, x + offset[0], y + offset[1], shift, reach, bits, rectangles)
        moving, moving_area = moving + count, moving_area + area * weight
    return (still, still_area, still_share), (moving, moving_area, 1.0)


@inlined
def _in_box(
    events: Events, x: float, y: float, shift: Point, reach: float, bits: Bits, rectangles: Floats
) -> tuple[int, float]:
    x, y, count, area = np.rint(x + shift[0]), np.rint(y + shift[1]), 0, 0.0
    for event in events:
        if max(abs(event.x - x), abs(event.y - y)) <= reach:
            count += not (len(bits) and is_masked(bits, event))
    for number in range(len(rectangles)):
        across = min(x + reach, rectangles[number, 2]) - max(x - reach, rectangles[number, 0])
        down = min(y + reach, rectangles[number, 3]) - max(y - reach, rectangles[number, 1])
        area += max(across, 0.0) * max(down, 0.0) * (-1.0 if number else 1.0)
    return count, area
