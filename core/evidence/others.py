"""Other spots near ours. Each is round, has a velocity, and explains its share of the events."""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record

MOST_OTHERS = 6
# Each one's columns. The three after the speeds are their covariance with the place, on an axis.
RATE, X, Y, SPEED_X, SPEED_Y, PP, PV, VV, VARIANCE, WIDEST, SINCE, PHOTONS, CUSUM, DENSITY = range(
    14
)

# In its photons: the time in which it may at first move by its width, and that of its filter.
_PHOTONS_TO_MOVE, _PHOTONS_TO_TURN = 40.0, 150.0
_MEMORY, _FIRST_PHOTONS = 200.0, 20.0
# It is forgotten at these odds, in nats, on its being dark and not this bright.
_CUSUM_TO_FORGET, _TESTED_BRIGHTNESS = 12.0, 0.3
_SQUARED_REACH, _LEAST_SHARE, _COVERED_WIDTHS = 30.0, 0.002, 2.0


class Others(Record):
    count: int
    began: int
    """Their times are seconds from this."""
    reach: float
    """One that gets this far from our spot is forgotten."""
    ours: Annotated[Floats, 2]
    """Where that was last lit."""
    spots: Annotated[Floats, (MOST_OTHERS, DENSITY + 1)]

    def covers(self, place: Point) -> bool:
        spots = self.spots[: self.count]
        distances = np.square(spots[:, X : Y + 1] - place).sum(axis=1) / spots[:, VARIANCE]
        return bool(np.any(distances < _COVERED_WIDTHS**2))

    def at(self, t: int) -> list[tuple[float, Point, float]]:
        """The rate, place and variance of each."""
        spots = self.spots[: self.count]
        gaps = (t - self.began) * 1e-9 - spots[:, [SINCE]]
        places = (spots[:, X : Y + 1] + gaps * spots[:, SPEED_X : SPEED_Y + 1]).tolist()
        return [
            (o[RATE], (x, y), o[VARIANCE] + o[PP]) for o, (x, y) in zip(spots, places, strict=True)
        ]

    def add(self, t: int, place: Point, variance: float, rate: float) -> None:
        """With no room, it takes the place of the dimmest."""
        self.began = self.began if self.count else t
        has_room = self.count < MOST_OTHERS
        other = self.spots[self.count if has_room else self.spots[:, RATE].argmin()]
        other[:], self.count = 0.0, self.count + has_room
        other[[RATE, X, Y, SINCE, PHOTONS]] = rate, *place, (t - self.began) * 1e-9, _FIRST_PHOTONS
        spreads = [1.0, 2.0, 0.25, (rate / _PHOTONS_TO_MOVE) ** 2]
        other[[VARIANCE, WIDEST, PP, VV]] = np.multiply(variance, spreads)


@inlined
def others_density(others: Others, dims: int, t: int, place: Point, grain: float) -> float:
    """Their events per second and pixel at `place`. No silence shorter than `grain` s counts."""
    total, number, now = 0.0, 0, (t - others.began) * 1e-9
    while number < others.count:
        other = others.spots[number]
        gap = now - other[SINCE]
        x, y = other[X] + gap * other[SPEED_X], other[Y] + gap * other[SPEED_Y]
        is_dark = other[CUSUM] + _TESTED_BRIGHTNESS * other[RATE] * (gap - grain) > _CUSUM_TO_FORGET
        if is_dark or max(abs(x - others.ours[0]), abs(y - others.ours[1])) > others.reach:
            others.count -= 1
            for column in range(len(other)):
                other[column] = others.spots[others.count, column]
            continue
        variance = other[VARIANCE] + other[PP]
        distance = ((place[0] - x) ** 2 + (place[1] - y) ** 2) / variance
        other[DENSITY] = 0.0
        if distance < _SQUARED_REACH:
            area = 2 * math.pi * variance if dims == 2 else math.sqrt(2 * math.pi * variance)
            other[DENSITY] = other[RATE] / area * math.exp(-0.5 * distance)
        total, number = total + other[DENSITY], number + 1
    return total


@inlined
def follow_others(
    others: Others, dims: int, t: int, place: Point, total: float, diffusivity: float
) -> None:
    """Call after `others_density`. `total` is the density of all the light there."""
    for number in range(others.count):
        other = others.spots[number]
        share = other[DENSITY] / total
        if share < _LEAST_SHARE:
            continue
        gap = (t - others.began) * 1e-9 - other[SINCE]
        other[SINCE] += gap
        light = math.log1p(_TESTED_BRIGHTNESS * share / max(1 - share, 1e-9))
        other[CUSUM] = max(other[CUSUM] + _TESTED_BRIGHTNESS * other[RATE] * gap - light, 0.0)
        _move(other, gap, diffusivity)
        distance = _correct(other, place, share)
        exposure = other[PHOTONS] / other[RATE] + gap
        other[PHOTONS] += share
        other[RATE], other[PHOTONS] = other[PHOTONS] / exposure, min(other[PHOTONS], _MEMORY)
        widening = share * (distance / dims - other[VARIANCE] - other[PP]) / other[PHOTONS]
        variance = max(other[VARIANCE] + widening, other[WIDEST] / 8)
        other[VARIANCE] = min(variance, other[WIDEST])


@inlined
def _move(other: Floats, gap: float, diffusivity: float) -> None:
    noise = gap * other[VARIANCE] * other[RATE] ** 3 / _PHOTONS_TO_TURN**4
    other[X] += gap * other[SPEED_X]
    other[Y] += gap * other[SPEED_Y]
    other[PP] += gap * (2 * other[PV] + gap * (other[VV] + noise / 3) + diffusivity)
    other[PV] += gap * (other[VV] + noise / 2)
    other[VV] += noise


@inlined
def _correct(other: Floats, place: Point, share: float) -> float:
    """Kalman's update, for this share of an event. Returns its squared distance."""
    x, y = place[0] - other[X], place[1] - other[Y]
    weight = share / (other[PP] + other[VARIANCE])
    gain, speed_gain = weight * other[PP], weight * other[PV]
    other[X], other[SPEED_X] = other[X] + gain * x, other[SPEED_X] + speed_gain * x
    other[Y], other[SPEED_Y] = other[Y] + gain * y, other[SPEED_Y] + speed_gain * y
    other[VV] -= speed_gain * other[PV]
    other[PV] -= gain * other[PV]
    other[PP] -= gain * other[PP]
    return x * x + y * y
