"""What a scene does to the point masses in one step, and at one event."""

import math
from typing import Any

from ..arrays import Floats, Point
from ..compiler.exp import gaussian_falloff
from ..compiler.jit import inlined
from ..compiler.tracing import Memory, traced
from ..estimators.edges import share_between

SIDE, LANES = 72, 8
# In cells: how far a step moves any mass, and the rim that never holds any.
STRIDE, BORDER = 3, 4
TAPS = 2 * STRIDE + 1
SUBCELLS = 4
CELL_PER_WIDTH = 0.7

TABLE_FIELDS = [
    ("silence", "f8", (SIDE, SIDE)),  # the factor for the photons that a step does not bring
    ("moves", "f8", (2, TAPS, SIDE)),  # the chance of going tap − STRIDE cells on, from each cell
    # For an event in each part of a cell, the factors on the cells around it.
    ("stamps", "f8", (SUBCELLS, SUBCELLS, LANES, LANES)),
    ("shares", "f8", (2, SIDE)),
    ("corner", "f8", 2),  # the first cell's position
    ("cell", "f8", 2),
    ("events_to_overflow", "i8"),
]

_LEAST_VISIBLE = 0.4
# A sampled Gaussian keeps its variance down to about this, in cells².
_WELL_SAMPLED = 0.3
_LARGEST_LOG = 600.0


@inlined
def fill_tables(
    grid: Any,
    light: Any,
    motion: Any,
    seconds: float,
    rectangles: Floats,
    shift: Point,
) -> None:
    """`light` is the spot's covariance, rate and contrast; `motion` is as in a `Scene`."""
    _fill_moves(grid, motion, seconds)
    _fill_stamps(grid, light)
    _fill_silence(grid, light[1] * seconds, rectangles, shift)


@inlined
def _fill_moves(grid: Any, motion: Any, seconds: float) -> None:
    diffusion, relaxation, centre = motion
    moves, decay = grid.moves, math.exp(-relaxation * seconds)
    for axis in range(2):
        variance = max(diffusion**2 * seconds * decay / grid.cell[axis] ** 2, 1e-6)
        is_narrow = variance < _WELL_SAMPLED
        precision = 2 * math.log(2 / variance - 2) if is_narrow else 1 / variance
        middle = (centre[axis] - grid.corner[axis]) / grid.cell[axis]
        for tap in range(TAPS):
            for cell in range(SIDE):
                drift = min(max((1 - decay) * (middle - cell), 1.0 - STRIDE), STRIDE - 1.0)
                moves[axis, tap, cell] = (tap - STRIDE - drift) ** 2 * precision
    for at in range(0, moves.size, LANES):
        _fall_off(moves, at, 1.0, 0.0)
    for axis in range(2):
        for cell in range(SIDE):
            total = 0.0
            for tap in range(TAPS):
                total += moves[axis, tap, cell]
            for tap in range(TAPS):
                moves[axis, tap, cell] *= 1 / total


@inlined
def _fill_stamps(grid: Any, light: Any) -> None:
    (xx, xy, yy), _, contrast = light
    stamps, determinant = grid.stamps, xx * yy - xy * xy
    for part_x in range(SUBCELLS):
        for part_y in range(SUBCELLS):
            for column in range(LANES):
                x = _from_event(column, part_x) * grid.cell[0]
                for row in range(LANES):
                    y = _from_event(row, part_y) * grid.cell[1]
                    squared = yy * x * x - 2 * xy * x * y + xx * y * y
                    stamps[part_x, part_y, column, row] = squared * (1 / determinant)
    grid.events_to_overflow = int(_LARGEST_LOG / math.log(2 + contrast))
    for at in range(0, stamps.size, LANES):
        _fall_off(stamps, at, contrast, 1.0)


@inlined
def _from_event(cell: int, part: int) -> float:
    return cell - (LANES // 2 - 1) - (part + 0.5) / SUBCELLS


@inlined
def _fill_silence(grid: Any, photons: float, rectangles: Floats, shift: Point) -> None:
    visible, shares = grid.silence, grid.shares
    for column in range(SIDE):
        for row in range(SIDE):
            visible[column, row] = 0.0
    for number in range(len(rectangles)):
        sign = 1.0 if number == 0 else -1.0
        for axis in range(2):
            low, high = rectangles[number, axis], rectangles[number, 2 + axis]
            for cell in range(BORDER, SIDE - BORDER):
                at = grid.corner[axis] + cell * grid.cell[axis] + shift[axis]
                width = grid.cell[axis] / CELL_PER_WIDTH
                shares[axis, cell] = share_between(low - at, high - at, width)[0]
        for column in range(SIDE):
            across = sign * shares[0, column]
            if across != 0:
                for row in range(SIDE):
                    visible[column, row] += across * shares[1, row]
    for at in range(0, visible.size, LANES):
        _silence_from_visible(visible, at, photons)


@traced()
def _fall_off(table: Memory, at: Any, peak: Any, floor: Any) -> None:
    here = table.shifted(at)
    here.store(0, gaussian_falloff(here.load(0, LANES), peak=peak) + floor, LANES)


@traced()
def _silence_from_visible(table: Memory, at: Any, photons: Any) -> None:
    here = table.shifted(at)
    visible = here.load(0, LANES)
    factor = gaussian_falloff(visible - 1, 2 * photons)
    # Out of sight, a spot would explain any lack of light.
    here.store(0, (visible < _LEAST_VISIBLE).select(visible - visible, factor), LANES)
