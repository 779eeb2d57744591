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
    bowl: tuple[float, float, float] = 0.0, 0.0, 0.0
    """The floor's terms in x², xy and y²."""

    def light(self, grid: Grid) -> Floats:
        x, y = grid.offsets
        return self.peak * gaussian(self.spot, x - self.place[0], y - self.place[1])

    def floor(self, grid: Grid) -> Floats:
        x, y = grid.offsets
        return np.tensordot([*self.plane, *self.bowl], _floor_terms(x, y), 1)


def _floor_terms(x: Floats, y: Floats) -> Floats:
    return np.array([np.ones(x.shape), x, y, x * x, x * y, y * y])


def fit_gaussian(
    values: Floats,
    grid: Grid,
    start: Blob,
    ceiling: float = math.inf,
    keeps_shape: bool = False,
    degree: int = 1,
) -> Blob | None:
    """NaN is left out, and the model is clipped at `ceiling`. None if there is no such fit.

    `degree` is that of the floor.
    """
    from scipy.optimize import least_squares

    # The shape is the Cholesky factor of the inverse covariance, so that it is always a spot's.
    (a, _), (b, c) = np.linalg.cholesky(np.linalg.inv(start.spot))
    unit, base = abs(start.peak), start.plane[0]
    numbers = np.array(
        [1.0, *start.place, a, b, c, 0.0, *np.divide(start.plane[1:] + start.bowl, unit)]
    )
    is_free = np.ones(12, bool)
    is_free[3:6], is_free[7:9], is_free[9:] = not keeps_shape, degree > 0, degree > 1
    is_free[[2, 4, 5, 8, 10, 11]] &= grid.dims == 2
    is_known = np.isfinite(values)
    x, y = (offsets[is_known] for offsets in grid.offsets)
    levels, top = (values[is_known] - base) / unit, (ceiling - base) / unit
    floor = _floor_terms(x, y)
    if len(levels) <= is_free.sum():
        return None

    def terms(free: Floats) -> tuple[Floats, ...]:
        numbers[is_free] = free
        peak, at_x, at_y, a, b, c = numbers[:6]
        u, v = a * (x - at_x) + b * (y - at_y), c * (y - at_y)
        shape = np.exp(-0.5 * np.minimum(u * u + v * v, 100))
        return peak * shape + numbers[6:] @ floor, shape, u, v

    def slopes(free: Floats) -> Floats:
        model, shape, u, v = terms(free)
        peak, at_x, at_y, a, b, c = numbers[:6]
        u, v = peak * shape * u, peak * shape * v
        of_shape = -u * (x - at_x), -u * (y - at_y), -v * (y - at_y)
        columns = np.array([shape, a * u, b * u + c * v, *of_shape, *floor])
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
    peak, at_x, at_y, a, b, c, level, tilt_x, tilt_y, xx, xy, yy = numbers.tolist()
    if not (np.isfinite(numbers).all() and peak > 0 and min(abs(a), abs(c)) > 1e-3 * (1 + abs(b))):
        return None
    spot = np.linalg.inv([[a * a, a * b], [a * b, b * b + c * c]])
    if grid.dims == 1:
        spot[1, 1] = LINE_VARIANCE
    plane = base + unit * level, unit * tilt_x, unit * tilt_y
    return Blob(
        unit * peak, (at_x, at_y), spot.astype(np.float64), plane, (unit * xx, unit * xy, unit * yy)
    )
