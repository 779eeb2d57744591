"""The events around a spot's path, cut out of the history for fitting."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.jit import in_python
from ..events import SECOND, Events
from ..evidence.background import level_at
from ..evidence.window import Waypoints
from ..model.mask import Mask
from ..stream.history import NO_SHIFTS, Window

# It bounds the time that one pass holds up the loop.
MOST_EVENTS = 100_000

_AREA_SAMPLES = 16


@dataclass(frozen=True)
class Excerpt:
    events: Events
    shifts: Floats
    began: int
    ended: int
    volume: float
    """Live area × seconds."""
    start: tuple[float, float]
    middle: tuple[float, float]
    blind: float = 0.0
    """The seconds between `began` and `ended` whose events are known to be missing."""
    levels: Floats = field(default_factory=lambda: np.zeros(0))
    """On a slope: the floor at each event over that at the spot, which `volume` allows for."""

    @property
    def seconds(self) -> float:
        return (self.ended - self.began) / SECOND - self.blind


def cut_excerpt(
    window: Window,
    waypoints: Waypoints,
    reach: float,
    mask: Mask,
    gaps: Iterable[tuple[int, int]] = (),
    plane: Floats | None = None,
) -> Excerpt | None:
    """The unmasked events within `reach` of the path by `waypoints`. None if no time passes.

    `gaps` are from when and until when events were lost.
    """
    events, shifts = window
    if len(events) < 2:
        return None
    began, ended = int(events[0]["t"]), int(events[-1]["t"])
    times, known = (events["t"] - began).astype(float), (waypoints["t"] - began).astype(float)

    def path(when: Any, axis: str) -> Any:
        return (
            np.interp(when, known, waypoints[axis])
            if len(waypoints) > 1
            else waypoints[axis][0] + 0 * when
        )

    # Whole pixels, so that the box holds as many pixel centres as its area says.
    near, reach = np.arange(len(events)), math.floor(reach) + 0.5
    if not len(shifts):
        x = events["x"]
        near = np.flatnonzero(
            (x > waypoints["x"].min() - reach - 1) & (x < waypoints["x"].max() + reach + 1)
        )
    for number, axis in enumerate("xy"[: mask.dims]):
        shift = shifts[near, number] if len(shifts) else 0.0
        near = near[np.abs(events[axis][near] - np.rint(path(times[near], axis) + shift)) <= reach]
    near = near[mask.passes(events.take(near))]
    first = 0.0 if len(near) <= MOST_EVENTS else times[near[-MOST_EVENTS - 1]]
    near = near[-MOST_EVENTS:]
    blind = sum(max(min(until, ended) - max(since, began + int(first)), 0) for since, until in gaps)
    if len(near) < 2 or times[-1] <= first + blind:
        return None
    # A filter drifts along events of one instant if they are listed line by line.
    if not (is_later := np.diff(times[near], prepend=-1) != 0).all():
        near = near[np.argsort(is_later.cumsum() + np.random.default_rng(0).random(len(near)))]
    samples = np.linspace(first, times[-1], _AREA_SAMPLES)
    places = np.column_stack([path(samples, "x"), path(samples, "y")])
    moved = (
        shifts[np.minimum(np.searchsorted(times, samples), len(times) - 1)] if len(shifts) else 0
    )
    area = max(float(mask.live_area(np.rint(places + moved), reach).mean()), 1.0)
    events, levels = events.take(near), np.zeros(0)
    if plane is not None:
        level, spots = in_python(level_at), places + moved
        corners = (spots + side * reach for side in (-1, 1))
        middles = sum(corner.clip(*mask.rectangles[0].reshape(2, 2)) for corner in corners) / 2
        at_the_spot = level(plane, *spots.T).mean()
        levels = level(plane, events["x"], events["y"]) / at_the_spot
        area *= float(level(plane, *np.transpose(middles)).mean() / at_the_spot)
    return Excerpt(
        events,
        shifts[near] if len(shifts) else NO_SHIFTS,
        began + int(first),
        ended,
        area * (times[-1] - first - blind) / SECOND,
        tuple(places[0].tolist()),
        tuple(places.mean(axis=0).tolist()),
        blind / SECOND,
        levels,
    )
