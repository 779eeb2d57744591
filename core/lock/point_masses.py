"""The posterior of a wandering spot's position, as masses on a grid.

Unlike the bank's, it has tails and can have several peaks. Only the box of cells that hold any mass
is worked on.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, Floats, Point
from ..compiler.alignment import aligned_zeros
from ..compiler.jit import inlined, kernel, vectorised
from ..compiler.tracing import Fields, Memory, traced
from ..events import SECOND, Event, Events
from ..model.mask import Mask, is_masked
from ..model.scene import PIXEL_VARIANCE, Scene
from ..stream.history import Window
from .mass_tables import (
    BORDER,
    CELL_PER_WIDTH,
    LANES,
    SIDE,
    STRIDE,
    SUBCELLS,
    TABLE_FIELDS,
    TAPS,
    fill_tables,
)

# In cells², along the finer axis. More would not fit in a stride.
_STEP_VARIANCE = 0.5
_MOST_PHOTONS_PER_STEP = 64
_NEGLIGIBLE = 1e-7
_FIRST_REACH = 9
_EVENTS_AT_ONCE = 256

# Masses are indexed by x, then y, and so is every pair.
_GRID = np.dtype(
    [
        ("masses", "f8", (SIDE, SIDE)),
        ("spare", "f8", (SIDE, SIDE)),
        *TABLE_FIELDS,
        ("margins", "f8", (2, SIDE)),
        ("picks", "i8", _EVENTS_AT_ONCE),
        ("low", "i8", 2),  # the box: there is no mass outside it
        ("high", "i8", 2),
        ("step", "i8"),
        ("next_step", "i8"),
        ("evidence", "f8"),
        ("room", "i8"),  # events that may yet come before the masses could overflow
    ],
    align=True,
)


class PointMasses:
    def __init__(self, mask: Mask) -> None:
        self._mask, self._grids = mask, aligned_zeros(1, _GRID)
        self.moments: NDArray[np.float64] = np.ones(6)
        """As one hypothesis of the bank: 1, the mean, and the covariance's xx, xy and yy."""

    def start(self, scene: Scene, t: int, place: Point, shift: Point) -> None:
        """From roughly `place`, which leaves out the mirror's `shift`."""
        (xx, xy), (_, yy) = scene.spot.tolist()
        spot = xx + PIXEL_VARIANCE, xy, yy + PIXEL_VARIANCE
        light = spot, float(scene.signal_rate), float(scene.contrast())
        motion = float(scene.diffusion), float(scene.relaxation), scene.centre
        _start(self._grids, light, motion, self._mask.rectangles, t, place, shift)

    def take_in(self, window: Window) -> float:
        """Returns the log-likelihood so far, less a term that the motion does not affect."""
        return _take_in(self._grids, self._mask.bits, *window)

    def conclude(self, origin: Point) -> Point | None:
        """Fill in `moments`, and give the cell that adds most to the scatter about `origin`.

        None if the mass has left the grid.
        """
        is_on_grid, x, y = _conclude(self._grids, origin, self.moments)
        return (x, y) if is_on_grid else None


@kernel
def _start(
    grids: Any, light: Any, motion: Any, rectangles: Floats, t: int, place: Point, shift: Point
) -> None:
    grid, (spot, signal_rate, _), middle = grids[0], light, SIDE // 2
    _clear(grid.masses, grid.low[0], grid.high[0], grid.low[1], grid.high[1])
    for axis in range(2):
        grid.cell[axis] = CELL_PER_WIDTH * math.sqrt(spot[2 * axis])
        grid.corner[axis] = place[axis] - middle * grid.cell[axis]
        grid.low[axis], grid.high[axis] = middle - _FIRST_REACH, middle + _FIRST_REACH + 1
    profile = grid.margins[0]
    for cell in range(grid.low[0], grid.high[0]):
        profile[cell] = math.exp(-0.25 * (CELL_PER_WIDTH * (cell - middle)) ** 2)
    for column in range(grid.low[0], grid.high[0]):
        for row in range(grid.low[1], grid.high[1]):
            grid.masses[column, row] = profile[column] * profile[row]
    steps_per_second = motion[0] ** 2 / (_STEP_VARIANCE * min(grid.cell[0], grid.cell[1]) ** 2)
    seconds = 1 / max(steps_per_second, signal_rate / _MOST_PHOTONS_PER_STEP)
    grid.step, grid.evidence = max(round(seconds * SECOND), 1), 0.0
    grid.next_step = t + grid.step // 2
    fill_tables(grid, light, motion, seconds, rectangles, shift)
    grid.room = grid.events_to_overflow


@kernel
def _take_in(grids: Any, bits: Bits, events: Events, shifts: Floats) -> float:
    grid, index = grids[0], 0
    frame = grid.corner[0], grid.corner[1], 1 / grid.cell[0], 1 / grid.cell[1]
    while index < len(events):
        while grid.next_step <= events[index].t:
            _step(grid)
        left, top, right, bottom = grid.low[0], grid.low[1], grid.high[0], grid.high[1]
        count, stop, until = 0, min(index + _EVENTS_AT_ONCE, len(events)), grid.next_step
        # Whether an event is in the box is too random to branch on.
        while index < stop and events[np.uint64(index)].t < until:
            x, y = _in_cells(frame, events, shifts, np.uint64(index))
            grid.picks[np.uint64(count)] = index
            count += min(x - left, right - x, y - top, bottom - y) > 0
            index += 1
        for number in range(count):
            pick = np.uint64(grid.picks[number])
            if not (len(bits) and is_masked(bits, events[pick])):
                x, y = _in_cells(frame, events, shifts, pick)
                across, down = np.uint64(x * SUBCELLS), np.uint64(y * SUBCELLS)
                parts = np.uint64(SUBCELLS)
                stamp = grid.stamps[across % parts, down % parts]
                _multiply(grid.masses, across // parts, down // parts, stamp)
                grid.room -= 1
                if grid.room <= 0:
                    _rescale(grid)
    return grid.evidence + math.log(_trim(grid))


@kernel
def _conclude(grids: Any, origin: Point, moments: Floats) -> tuple[bool, float, float]:
    grid = grids[0]
    total = inner = sum_x = sum_y = sum_xx = sum_xy = sum_yy = pull = pull_x = pull_y = 0.0
    for column in range(grid.low[0], grid.high[0]):
        x = grid.corner[0] + column * grid.cell[0] - origin[0]
        for row in range(grid.low[1], grid.high[1]):
            y, mass = grid.corner[1] + row * grid.cell[1] - origin[1], grid.masses[column, row]
            total, sum_x, sum_y = total + mass, sum_x + mass * x, sum_y + mass * y
            sum_xx += mass * x * x
            sum_xy += mass * x * y
            sum_yy += mass * y * y
            inner += mass * (min(column, row) > BORDER + 1 and max(column, row) < SIDE - BORDER - 2)
            if mass * (x * x + y * y) > pull:
                pull, pull_x, pull_y = mass * (x * x + y * y), x, y
    x, y = sum_x / total, sum_y / total
    moments[1], moments[2] = origin[0] + x, origin[1] + y
    moments[3], moments[5] = sum_xx / total - x * x, sum_yy / total - y * y
    moments[4] = sum_xy / total - x * y
    return inner > 0.99 * total, origin[0] + pull_x, origin[1] + pull_y


@inlined
def _in_cells(frame: Any, events: Events, shifts: Floats, index: int | np.uint64) -> Point:
    shift = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
    event: Event = events[index]
    return (event.x - shift[0] - frame[0]) * frame[2], (event.y - shift[1] - frame[1]) * frame[3]


@inlined
def _step(grid: Any) -> None:
    total = _book_the_mass(grid)
    grid.next_step += grid.step
    first, last = grid.low[0], grid.high[0]
    for axis in range(2):
        grid.low[axis] = max(grid.low[axis] - STRIDE, BORDER)
        grid.high[axis] = min(grid.high[axis] + STRIDE, SIDE - BORDER)
    rows = range(grid.low[1] // LANES * LANES, grid.high[1], LANES)
    for row in rows:
        for column in range(grid.low[0] - STRIDE, grid.high[0] + STRIDE):
            scale = 1 / total if first <= column < last else 0.0
            _spread_down(grid, column, row, scale)
    for row in rows:
        for column in range(grid.low[0], grid.high[0]):
            _spread_across(grid, column, row)


@inlined
def _rescale(grid: Any) -> None:
    total = _book_the_mass(grid)
    for column in range(grid.low[0], grid.high[0]):
        for row in range(grid.low[1], grid.high[1]):
            grid.masses[column, row] /= total


@inlined
def _book_the_mass(grid: Any) -> float:
    """Move it into the evidence. The caller must divide the masses by it."""
    total = _trim(grid)
    grid.evidence += math.log(total)
    grid.room = grid.events_to_overflow
    return total


@vectorised
def _trim(grid: Any) -> float:
    """Shrink the box to the cells that matter, and return their mass."""
    low, high, margins, total = grid.low, grid.high, grid.margins, 1e-300
    for row in range(SIDE):
        margins[1, row] = 0.0
    for column in range(low[0], high[0]):
        margins[0, column] = _column_sum(grid, column)[0]
        total += margins[0, column]
    left, top, right, bottom = low[0], low[1], high[0], high[1]
    for axis in range(2):
        while low[axis] + 1 < high[axis] and margins[axis, low[axis]] < _NEGLIGIBLE * total:
            low[axis] += 1
        while low[axis] + 1 < high[axis] and margins[axis, high[axis] - 1] < _NEGLIGIBLE * total:
            high[axis] -= 1
    _clear(grid.masses, left, low[0], top, bottom)
    _clear(grid.masses, high[0], right, top, bottom)
    _clear(grid.masses, low[0], high[0], top, low[1])
    _clear(grid.masses, low[0], high[0], high[1], bottom)
    return total


@inlined
def _clear(masses: Any, left: int, right: int, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        for column in range(left, right):
            masses[np.uint64(column), np.uint64(row)] = 0.0


@traced(returns=1)
def _column_sum(grid: Fields, column: Any) -> Any:
    masses, margin = grid.masses.shifted(column, SIDE), grid.margins.shifted(SIDE)
    vectors = [masses.load(row, LANES) for row in range(0, SIDE, LANES)]
    for number, vector in enumerate(vectors):
        margin.store(number * LANES, margin.load(number * LANES, LANES) + vector, LANES)
    total: Any = sum(vectors)
    return [total.sum()]


@traced()
def _multiply(masses: Memory, column: Any, row: Any, stamp: Memory) -> None:
    corner = masses.shifted(column, SIDE).shifted(row).shifted(-(LANES // 2 - 1) * (SIDE + 1))
    for across in range(LANES):
        factors = stamp.load(across * LANES, LANES)
        corner.store(across * SIDE, corner.load(across * SIDE, LANES) * factors, LANES)


@traced()
def _spread_down(grid: Fields, column: Any, row: Any, scale: Any) -> None:
    masses, moves = grid.masses.shifted(column, SIDE).shifted(row), grid.moves.shifted(row)
    arriving = sum(
        masses.load(STRIDE - tap, LANES) * moves.load((TAPS + tap) * SIDE + STRIDE - tap, LANES)
        for tap in range(TAPS)
    )
    grid.spare.shifted(column, SIDE).shifted(row).store(0, arriving * scale, LANES)


@traced()
def _spread_across(grid: Fields, column: Any, row: Any) -> None:
    spare, masses, silence = (
        cells.shifted(column, SIDE).shifted(row)
        for cells in (grid.spare, grid.masses, grid.silence)
    )
    moves = grid.moves.shifted(column)
    arriving = sum(
        spare.load((STRIDE - tap) * SIDE, LANES) * moves[tap * SIDE + STRIDE - tap]
        for tap in range(TAPS)
    )
    masses.store(0, arriving * silence.load(0, LANES), LANES)
