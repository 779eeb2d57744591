"""An image with the motion taken out: light and exposure, summed where they would have fallen."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Singles
from ..compiler.jit import compiled

# The path is sampled this often to find how long each cell was in view.
_POSES_OF_AN_EXPOSURE = 16


class Pose(NamedTuple):
    """A place p in the field is at (x, y) + R(angle) p on the detector. Each may be an array."""

    x: Any
    y: Any
    angle: Any

    def on_detector(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return self.x + cos * x - sin * y, self.y + sin * x + cos * y

    def in_field(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        cos, sin, x, y = np.cos(self.angle), np.sin(self.angle), x - self.x, y - self.y
        return cos * x + sin * y, cos * y - sin * x


class Steadied:
    """The detector as it was at `pose`, in square cells, from the pixel `corner` on.

    Light goes to the nearest cell, which blurs less than sharing it would, and keeps noise white.
    """

    def __init__(
        self, pose: Pose, size: tuple[int, int], cell: int = 1, corner: tuple[int, int] = (0, 0)
    ) -> None:
        self.pose, self.cell, self.corner = pose, cell, corner
        shape = math.ceil(size[1] / cell), math.ceil(size[0] / cell)
        self.light, self.exposure = np.zeros(shape), np.zeros(shape)
        """Exposure is in pixels times seconds, or times frames."""

    @property
    def mean(self) -> Floats:
        """Each pixel's light a second, or a frame. It is NaN where nothing was seen."""
        return self.light / np.where(self.exposure > 0, self.exposure, np.nan)

    def to_cells(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """From the field's frame."""
        (x, y), (left, top) = self.pose.on_detector(x, y), self.corner
        return (x - left + 0.5) / self.cell - 0.5, (y - top + 0.5) / self.cell - 0.5

    def to_field(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        left, top = self.corner
        return self.pose.in_field(
            (x + 0.5) * self.cell - 0.5 + left, (y + 0.5) * self.cell - 0.5 + top
        )

    def add_frame(self, image: Singles, pose: Pose) -> None:
        """NaN says nothing."""
        _add_image(image, self._mapping(pose), 1.0, self.light, self.exposure)

    def add_events(self, x: Floats, y: Floats, poses: Pose) -> None:
        """`poses` has one for each. Call `add_exposure` too."""
        x, y = self.to_cells(*poses.in_field(x, y))
        _add_points(x, y, self.light)

    def add_exposure(self, live: Flags, poses: Pose, seconds: float) -> None:
        """The `live` pixels, by y and x, went through `poses` at an even pace in this time."""
        image, count = (
            np.where(live, np.float32(0), np.float32(np.nan)),
            len(np.atleast_1d(poses.x)),
        )
        picks = (np.arange(_POSES_OF_AN_EXPOSURE) + 0.5) * count / _POSES_OF_AN_EXPOSURE
        for pose in np.array(np.broadcast_arrays(*poses)).reshape(3, -1).T[picks.astype(int)]:
            share = seconds / _POSES_OF_AN_EXPOSURE
            _add_image(image, self._mapping(Pose(*pose)), share, self.light, self.exposure)

    def _mapping(self, pose: Pose) -> Floats:
        """Where this image's pixels (0, 0), (1, 0) and (0, 1) were on the detector at `pose`."""
        x, y = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]) + np.reshape(self.corner, (2, 1))
        return np.array([*pose.on_detector(*self.pose.in_field(x, y)), [self.cell] * 3])


@compiled
def _add_image(
    image: Singles, mapping: Floats, weight: float, light: Floats, exposure: Floats
) -> None:
    (height, width), cell, xs, ys = image.shape, int(mapping[2, 0]), mapping[0], mapping[1]
    step_x, step_y = xs[1] - xs[0], ys[1] - ys[0]
    for row in range(cell * light.shape[0]):
        x, y = xs[0] + row * (xs[2] - xs[0]) + 0.5, ys[0] + row * (ys[2] - ys[0]) + 0.5
        lights, exposures = light[row // cell], exposure[row // cell]
        for column in range(len(lights)):
            for _ in range(cell):
                if 0 <= x < width and 0 <= y < height:
                    value = image[np.uint64(y), np.uint64(x)]
                    if not math.isnan(value):
                        lights[column] += value
                        exposures[column] += weight
                x, y = x + step_x, y + step_y


@compiled
def _add_points(xs: Floats, ys: Floats, light: Floats) -> None:
    for index in range(len(xs)):
        x, y = xs[index] + 0.5, ys[index] + 0.5
        if 0 <= x < light.shape[1] and 0 <= y < light.shape[0]:
            light[int(y), int(x)] += 1
