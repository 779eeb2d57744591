"""The Gaussian on a plane that fits a patch of cells best, by least squares."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Point
from ...model.mixture import LINE_VARIANCE
from ..scene import Grid, gaussian

_MOST_STEPS, _TOLERANCE = 40, 1e-10


class Blob(NamedTuple):
    """Its place is from the patch's middle cell, which is also where the plane is given."""

    peak: float
    place: Point
    spot: Floats
    plane: tuple[float, float, float] = 0.0, 0.0, 0.0

    def light(self, grid: Grid) -> Floats:
        x, y = grid.offsets
        return self.peak * gaussian(self.spot, x - self.place[0], y - self.place[1])

    def floor(self, grid: Grid) -> Floats:
        x, y = grid.offsets
        return self.plane[0] + self.plane[1] * x + self.plane[2] * y


def fit_gaussian(
    values: Floats,
    grid: Grid,
    start: Blob,
    ceiling: float = math.inf,
    keeps_shape: bool = False,
    is_level: bool = False,
) -> Blob | None:
    """NaN is left out, and the model is clipped at `ceiling`. None if there is no such fit."""
    from scipy.optimize import least_squares

    # The shape is the Cholesky factor of the inverse covariance, so that it is always a spot's.
    (a, _), (b, c) = np.linalg.cholesky(np.linalg.inv(start.spot))
    unit, base = abs(start.peak), start.plane[0]
    numbers = np.array([1.0, *start.place, a, b, c, 0.0, *np.divide(start.plane[1:], unit)])
    is_free = np.ones(9, bool)
    is_free[3:6], is_free[7:] = not keeps_shape, not is_level
    is_free[[2, 4, 5, 8]] &= grid.dims == 2
    is_known = np.isfinite(values)
    x, y = (offsets[is_known] for offsets in grid.offsets)
    levels, top = (values[is_known] - base) / unit, (ceiling - base) / unit
    if len(levels) <= is_free.sum():
        return None

    def terms(free: Floats) -> tuple[Floats, ...]:
        numbers[is_free] = free
        peak, at_x, at_y, a, b, c, level, tilt_x, tilt_y = numbers
        u, v = a * (x - at_x) + b * (y - at_y), c * (y - at_y)
        shape = np.exp(-0.5 * np.minimum(u * u + v * v, 100))
        return peak * shape + level + tilt_x * x + tilt_y * y, shape, u, v

    def slopes(free: Floats) -> Floats:
        model, shape, u, v = terms(free)
        (peak, at_x, at_y, a, b, c), ones = numbers[:6], np.ones(len(x))
        u, v = peak * shape * u, peak * shape * v
        of_shape = -u * (x - at_x), -u * (y - at_y), -v * (y - at_y)
        columns = np.array([shape, a * u, b * u + c * v, *of_shape, ones, x, y])
        return (columns[is_free] * ((model < top) | (levels < top))).T

    def misses(free: Floats) -> Floats:
        model = terms(free)[0]
        return np.where(levels < top, model, np.minimum(model, top)) - np.minimum(levels, top)

    options: dict[str, Any] = {
        "jac": slopes,
        "ftol": _TOLERANCE,
        "xtol": _TOLERANCE,
        "max_nfev": _MOST_STEPS,
    }
    numbers[is_free] = least_squares(misses, numbers[is_free], method="lm", **options).x
    peak, at_x, at_y, a, b, c, level, tilt_x, tilt_y = numbers.tolist()
    if not (np.isfinite(numbers).all() and peak > 0 and min(abs(a), abs(c)) > 1e-3 * (1 + abs(b))):
        return None
    spot = np.linalg.inv([[a * a, a * b], [a * b, b * b + c * c]])
    if grid.dims == 1:
        spot[1, 1] = LINE_VARIANCE
    plane = base + unit * level, unit * tilt_x, unit * tilt_y
    return Blob(unit * peak, (at_x, at_y), spot.astype(np.float64), plane)
