"""The shift and the turn that best fit the misses of several sources, by least squares."""

from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record


class Pose(Record):
    """Weighted sums of their places and misses."""

    weight: float
    place: Annotated[Floats, 2]
    miss: Annotated[Floats, 2]
    square: float
    torque: float


@inlined
def clear(pose: Pose) -> None:
    pose.weight = pose.square = pose.torque = 0.0
    pose.place[0] = pose.place[1] = pose.miss[0] = pose.miss[1] = 0.0


@inlined
def include(pose: Pose, weight: float, place: Point, miss: Point) -> None:
    pose.weight += weight
    for axis in range(2):
        pose.place[axis] += weight * place[axis]
        pose.miss[axis] += weight * miss[axis]
    pose.square += weight * (place[0] ** 2 + place[1] ** 2)
    pose.torque += weight * (place[0] * miss[1] - place[1] * miss[0])


@inlined
def centre_of(pose: Pose) -> Point:
    return pose.place[0] / pose.weight, pose.place[1] / pose.weight


@inlined
def turn_of(pose: Pose, width: float) -> tuple[float, float]:
    """The angle, and the information on it. `width` says what is no distance at all."""
    x, y = centre_of(pose)
    information = pose.square - pose.weight * (x * x + y * y)
    if not information > 1e-6 * width * width * pose.weight:
        return 0.0, 0.0
    return (pose.torque - x * pose.miss[1] + y * pose.miss[0]) / information, information


@inlined
def miss_at(pose: Pose, angle: float, place: Point) -> Point:
    """What the fit gives a source at `place`."""
    x, y = centre_of(pose)
    across, down = pose.miss[0] / pose.weight, pose.miss[1] / pose.weight
    return across - angle * (place[1] - y), down + angle * (place[0] - x)
