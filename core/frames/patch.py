"""The cells about the spot, read from a frame."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from ..arrays import Bits, Floats, Ints, Singles
from ..compiler.jit import inlined, kernel, outlined
from ..compiler.records import Record, Records
from ..model.mask import is_masked_at
from .scene import FrameScene

# The rows of `Arrays.cells`. A cell's use is 1, or 0 if it says nothing, or −1 if it is saturated.
LEVEL, USE, OFFSET_X, OFFSET_Y = range(4)

# With less of a cell, its mean would be that of another place.
_LEAST_SHARE = 0.9
# Keeps sums of squares inside float32.
_LARGEST_LEVEL = 1e5


class Patch(Record):
    """A scene's numbers, and where the cells were last read. Pairs are for x and then y."""

    cell: Annotated[Ints, 2]
    half: Annotated[Ints, 2]
    size: Annotated[Ints, 2]
    width: Annotated[Floats, 2]
    """The spot's σ, in cells."""
    curvature: float
    """The picture's greatest."""
    floor: float
    scale: float
    saturation: float
    noise: Annotated[Floats, 4]
    speckle: float
    """The noise's `bend`, where the weights leave that out."""
    bowl: Annotated[Floats, 3]
    fixed_from: Annotated[Ints, 2]
    dark_scale: float
    corner: Annotated[Ints, 2]
    """The detector's pixel at which `Arrays.pixels` begins."""
    extent: Annotated[Ints, 2]
    """How much of it holds this frame."""
    middle: Annotated[Ints, 2]

    def describe(self, scene: FrameScene) -> None:
        grid = scene.grid
        self.cell[:], self.half[:], self.size[:] = grid.cell, grid.half, grid.shape[::-1]
        self.width[:], self.noise[:] = np.sqrt(scene.spot.diagonal()), scene.weights
        self.floor, self.scale, self.saturation = scene.floor, scene.scale, scene.units.saturation
        self.curvature = np.abs(np.diff(scene.picture, 2)).max()
        self.bowl[:] = scene.bowl
        self.fixed_from[:], self.speckle = scene.fixed_from, max(scene.noise.bend, 0.0)


class Arrays(NamedTuple):
    pixels: Floats
    bits: Bits
    dark: Singles
    fixed: Singles
    flat: Singles
    table: Singles
    cells: Singles
    system: Floats
    """Room for the normal equations."""

    @classmethod
    def of(cls, scene: FrameScene, pixels: Floats, bits: Bits, dark: Singles) -> "Arrays":
        cells = np.zeros((4, math.prod(scene.grid.shape)), np.float32)
        cells[OFFSET_X], cells[OFFSET_Y] = (offsets.ravel() for offsets in scene.grid.offsets)
        return cls(
            pixels, bits, dark, scene.fixed, scene.flat, scene.table, cells, np.zeros((6, 7))
        )


@inlined
def to_cells(patch: Patch, axis: int, place: float) -> float:
    return (place + 0.5) / patch.cell[axis] - 0.5


@inlined
def to_pixels(patch: Patch, axis: int, place: float) -> float:
    return (place + 0.5) * patch.cell[axis] - 0.5


@outlined
def read_cells(patch: Patch, arrays: Arrays, x: int, y: int) -> None:
    """About the cell (x, y), less what is fixed to the detector."""
    _read_pixels(patch, arrays, x, y)
    fixed, cells, columns = arrays.fixed, arrays.cells, patch.size[0]
    left, top = x - patch.half[0] - patch.fixed_from[0], y - patch.half[1] - patch.fixed_from[1]
    flat = arrays.flat
    for row in range(max(-top, 0), min(flat.shape[0] - top, patch.size[1])):
        for column in range(max(-left, 0), min(flat.shape[1] - left, columns)):
            cells[LEVEL, row * columns + column] *= 1 + flat[top + row, left + column]
    for row in range(max(-top, 0), min(fixed.shape[0] - top, patch.size[1])):
        for column in range(max(-left, 0), min(fixed.shape[1] - left, columns)):
            index, level = row * columns + column, fixed[top + row, left + column]
            if math.isnan(level):
                cells[USE, index] = 0
            else:
                cells[LEVEL, index] -= level


@kernel
def copy_cells(patches: Records[Patch], arrays: tuple, values: Floats) -> None:
    """Those that were last read, as mean values, with NaN where they say nothing exact."""
    patch, parts = patches[0], Arrays(*arrays)
    _read_pixels(patch, parts, patch.middle[0], patch.middle[1])
    for index in range(len(values)):
        value = patch.floor + patch.scale * parts.cells[LEVEL, index]
        values[index] = value if parts.cells[USE, index] > 0 else math.nan


@inlined
def _read_pixels(patch: Patch, arrays: Arrays, x: int, y: int) -> None:
    patch.middle[0], patch.middle[1] = x, y
    across, down, columns = patch.cell[0], patch.cell[1], patch.size[0]
    left = (x - patch.half[0]) * across - patch.corner[0]
    top = (y - patch.half[1]) * down - patch.corner[1]
    first = min(max(-(left // across), 0), columns)
    last = max(min((patch.extent[0] - left) // across, columns), first)
    is_plain = across * down == 1 and len(arrays.bits) == 0 and len(arrays.dark) == 0
    for row in range(patch.size[1]):
        levels = arrays.cells[LEVEL, row * columns : (row + 1) * columns]
        uses, line = arrays.cells[USE, row * columns : (row + 1) * columns], top + row * down
        for column in range(len(levels)):
            levels[column] = uses[column] = 0
        if not 0 <= line <= patch.extent[1] - down:
            continue
        if is_plain:
            pixels = arrays.pixels[line, left + first : left + last]
            _convert(patch, pixels, levels[first:last], uses[first:last])
            continue
        for column in range(first, last):
            levels[column], uses[column] = _gather(patch, arrays, left + column * across, line)


@inlined
def _convert(patch: Patch, pixels: Floats, levels: Singles, uses: Singles) -> None:
    floor, per_value, saturation = patch.floor, 1 / patch.scale, patch.saturation
    for index in range(len(pixels)):
        level = (pixels[index] - floor) * per_value
        is_sane = abs(level) < _LARGEST_LEVEL
        levels[index] = level if is_sane else 0.0
        uses[index] = (1.0 if pixels[index] < saturation else -1.0) if is_sane else 0.0


@inlined
def _gather(patch: Patch, arrays: Arrays, left: int, top: int) -> tuple[float, float]:
    total, count, most, largest = 0.0, 0, -math.inf, _LARGEST_LEVEL * patch.scale
    for row in range(top, top + patch.cell[1]):
        pixels, y = arrays.pixels[row, left : left + patch.cell[0]], row + patch.corner[1]
        for index in range(len(pixels)):
            value, x = pixels[index] - patch.floor, left + index + patch.corner[0]
            if abs(value) < largest and not is_masked_at(arrays.bits, x, y):
                total += value - (patch.dark_scale * arrays.dark[y, x] if len(arrays.dark) else 0.0)
                count, most = count + 1, max(most, pixels[index])
    if count < _LEAST_SHARE * patch.cell[0] * patch.cell[1]:
        return 0.0, 0.0
    return total / (count * patch.scale), 1.0 if most < patch.saturation else -1.0
