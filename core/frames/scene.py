"""What a frame is expected to hold: the spot's picture on a floor, with the camera's noise.

A wide spot is read in cells of several pixels. Its picture is on a patch of cells, whose middle
one is the last before the spot. A cell's level is its mean value less `floor`, over `scale`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Point, Singles

FEWEST_PHOTONS = 1e-3
"""No floor is taken to be quieter than one of so many."""

_WIDEST_IN_CELLS, _REACH_IN_WIDTHS, _SPARE_CELLS = 8.0, 3.5, 2
# The picture is tabulated for this many steps of the spot across a cell.
_PHASES, _PHASES_IF_NARROW, _NARROW = 4, 12, 1.5


class Noise(NamedTuple):
    """A cell's variance is `floor` + `slope` × its level + `bend` × (the spot's part of that)²."""

    floor: float
    slope: float
    bend: float = 0.0
    dispersion: float = 1.0
    """How much more the position scatters than that implies, as it does under speckle."""

    def variance(self, level: Floats | float, spot: Floats) -> Floats:
        spot = np.maximum(spot, 0)
        floor = np.maximum(self.floor + self.slope * level, self.floor / 2)
        return floor + spot * np.maximum(self.slope + self.bend * spot, self.slope / 4)


class Units(NamedTuple):
    """The camera's, in the frame's own values."""

    offset: float = 0.0
    gain: float | None = None
    """None if the frames do not show it."""
    read_noise: float = 0.0
    saturation: float = math.inf


class Grid(NamedTuple):
    """Each pair is for x and then y."""

    cell: tuple[int, int]
    half: tuple[int, int]
    """The cells before the patch's middle one. One more lies after it."""
    dims: int

    @classmethod
    def about(cls, covariance: Floats, dims: int) -> "Grid":
        widths = np.sqrt(covariance.diagonal())
        cell = np.ceil(widths / _WIDEST_IN_CELLS)
        half = np.ceil(_REACH_IN_WIDTHS * widths / cell) + _SPARE_CELLS
        if dims == 1:
            cell[1], half[1] = 1, 0
        return cls((int(cell[0]), int(cell[1])), (int(half[0]), int(half[1])), dims)

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.half[1] + self.dims, 2 * self.half[0] + 2

    @property
    def offsets(self) -> tuple[Floats, Floats]:
        """Of each cell from the middle one, along x and y."""
        y, x = np.indices(self.shape, float)
        return x - self.half[0], y - self.half[1]

    @property
    def turns(self) -> tuple[Floats, Floats]:
        """The radians a cell, along x and y, of each term of a patch's Fourier transform."""
        down, across = (
            np.asarray(math.tau * np.fft.fftfreq(length), float) for length in self.shape
        )
        return across[None], down[:, None]

    def moved(self, image: Floats, by: tuple[Any, Any]) -> Floats:
        across, down = self.turns
        turn = np.exp(-1j * across * by[0]) * np.exp(-1j * down * by[1])
        return np.fft.ifft2(np.fft.fft2(image) * turn).real


def gaussian(spot: Floats, x: Floats, y: Floats) -> Floats:
    """With a peak of 1."""
    (a, b), (_, c) = np.linalg.inv(spot)
    return np.exp(-0.5 * np.minimum(a * x * x + 2 * b * x * y + c * y * y, 100))


@dataclass(frozen=True)
class FrameScene:
    grid: Grid
    spot: Floats
    """The covariance of the picture's Gaussian, in cells."""
    floor: float
    scale: float
    """That Gaussian's usual peak."""
    tilt: Point
    """The floor's rise from one cell to the next."""
    noise: Noise
    units: Units
    misfit: float = 0.0
    """The mean square of what the picture always misses. It is no noise, but counts in weights."""
    bowl: tuple[float, ...] = 0.0, 0.0, 0.0
    """The floor's terms in x², xy and y², where the spot lies on a glow."""
    detail: Floats | None = None
    """What the picture has besides its Gaussian."""
    fixed: Singles = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """The levels that warm pixels and other spots add, from the cell `fixed_from` on.

    A cell that says nothing has NaN.
    """
    flat: Singles = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """For the same cells, the share to add to each one's level, where fringes or dust take it."""
    fixed_from: tuple[int, int] = 0, 0
    table: Singles = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    """The picture by the spot's step across its cell in y and in x, and then by cell."""

    def tabulated(self) -> "FrameScene":
        grid, is_narrow = self.grid, np.linalg.eigvalsh(self.spot)[0] < _NARROW**2
        steps = np.linspace(0, 1, (_PHASES_IF_NARROW if is_narrow else _PHASES) + 1)
        by_x, by_y = steps[:, None, None], steps[:, None, None, None] * (grid.dims - 1)
        x, y = grid.offsets
        table = gaussian(self.spot, x - by_x, y - by_y)
        if self.detail is not None:
            across, down = grid.turns
            turned = np.fft.fft2(self.detail) * np.exp(-1j * across * by_x)
            table += np.fft.ifft2(turned * np.exp(-1j * down * by_y)).real
        return replace(self, table=table.reshape(len(steps), len(steps), -1).astype(np.float32))

    @property
    def picture(self) -> Floats:
        """With the spot on the middle cell."""
        return gaussian(self.spot, *self.grid.offsets) + (0 if self.detail is None else self.detail)

    @property
    def covariance(self) -> Floats:
        """The Gaussian's in px², as whole pixels show it."""
        cell = np.array(self.grid.cell, float)
        return self.spot * np.outer(cell, cell) - np.diag((cell**2 - 1) / 12)

    @property
    def width(self) -> float:
        """The geometric mean of its σ along each axis."""
        dims = self.grid.dims
        return float(np.linalg.det(self.covariance[:dims, :dims]) ** (0.5 / dims))

    @property
    def total(self) -> float:
        """The spot's usual light, summed over its pixels. A dark rim takes none away."""
        return float(self.picture.clip(0).sum()) * self.scale * math.prod(self.grid.cell)

    @property
    def weights(self) -> Noise:
        """The variances that a fit goes by, with the dispersion that keeps its errors right.

        Speckle is not weighed down, since a cloud's place is where its light is.
        """
        noise, picture = (
            self.noise._replace(
                floor=self.noise.floor + self.misfit, bend=min(self.noise.bend, 0.0)
            ),
            self.picture,
        )
        used, slopes = noise.variance(0.0, picture), np.gradient(picture, axis=1) ** 2
        share = np.average(self.noise.variance(0.0, picture) / used, weights=slopes / used)
        return noise._replace(dispersion=noise.dispersion * float(share))

    @property
    def place_variance(self) -> float:
        """Roughly that of a frame's place, in px²."""
        picture, noise = self.picture, self.weights
        slopes = np.gradient(picture, axis=1) / self.grid.cell[0]
        return noise.dispersion / float(np.sum(slopes**2 / noise.variance(0.0, picture)))

    @property
    def pixel_noise(self) -> tuple[float, float]:
        """In the frame's own values: a pixel's variance on the floor, and what light adds to it."""
        per_level = self.scale * math.prod(self.grid.cell)
        return max(self.noise.floor, 1e-8) * per_level * self.scale, self.noise.slope * per_level

    def seen_by(self, offset: float | None, gain: float | None) -> "FrameScene":
        """A scene of counts, in a camera's units."""
        units = Units(offset or 0.0, gain or 1.0)
        floor, scale = units.offset + self.floor * (gain or 1.0), self.scale * (gain or 1.0)
        return replace(self, floor=floor, scale=scale, units=units)

    def rendered(self) -> Floats:
        """Each pixel's share of the light, with the spot on the middle one."""
        from scipy.ndimage import map_coordinates

        (across, down), (x, y) = self.grid.cell, self.grid.half
        places = np.mgrid[: 2 * y * down + 1, : 2 * x * across + 1] / [[[down]], [[across]]]
        image = map_coordinates(self.picture, places, mode="nearest").clip(0)
        return image / image.sum()


def scene_of_counts(covariance: Floats, photons: float, floor: float, dims: int) -> FrameScene:
    """A Gaussian spot. `floor` is the photons of a pixel in one frame."""
    grid = Grid.about(covariance, dims)
    spot, area = covariance / np.outer(grid.cell, grid.cell), math.prod(grid.cell)
    peak = photons / (2 * math.pi * math.sqrt(np.linalg.det(covariance)))
    noise = Noise(max(floor, FEWEST_PHOTONS) / peak**2 / area, 1 / peak / area)
    return FrameScene(grid, spot, floor, peak, (0.0, 0.0), noise, Units(0.0, 1.0)).tabulated()
