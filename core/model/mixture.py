"""Light as a sum of Gaussians, each of which is called a blob."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, Point
from ..compiler.jit import inlined

_MOST_SHARPENING = 0.99
MOST_BLOBS = 16
# A blob's columns.
LIGHT, X, Y, XX, XY, YY = range(6)
# On a line detector, this variance along y leaves a density as it is along x.
LINE_VARIANCE = 1 / (2 * math.pi)

_NODES, _STRETCH = 64, 6.0


def bin_edges(reach: float, dims: int) -> tuple[Floats, Floats]:
    """Along x and y. The middle ones are six times as close as the outermost."""
    edges = reach / _STRETCH * np.sinh(np.linspace(-1, 1, _NODES + 1) * math.asinh(_STRETCH))
    return edges, edges if dims == 2 else np.array([-0.5, 0.5])


@inlined
def bin_width(reach: float, at: float) -> float:
    return math.hypot(reach / _STRETCH, at) * (2 * math.asinh(_STRETCH) / _NODES)


def middles_of(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True)
class Mixture:
    blobs: Floats
    """A row for each: its light in any unit, its middle, and its covariance."""
    dims: int

    @classmethod
    def gaussian(cls, light: float, place: Point, spot: Floats, dims: int) -> "Mixture":
        across = (spot[0, 1], spot[1, 1]) if dims == 2 else (0.0, LINE_VARIANCE)
        return cls(np.array([[light, *place, spot[0, 0], *across]]), dims)

    def __len__(self) -> int:
        return len(self.blobs)

    def __getitem__(self, which: Flags | Ints) -> "Mixture":
        return Mixture(self.blobs[which], self.dims)

    def __add__(self, other: "Mixture") -> "Mixture":
        return Mixture(np.concatenate([self.blobs, other.blobs]), self.dims)

    @property
    def light(self) -> float:
        return float(self.blobs[:, LIGHT].sum())

    @property
    def places(self) -> Floats:
        return self.blobs[:, X : Y + 1]

    @property
    def covariances(self) -> Floats:
        return self.blobs[:, [[XX, XY], [XY, YY]]]

    @property
    def widths(self) -> Floats:
        """Each blob's σ along its longer axis."""
        return np.sqrt(np.linalg.eigvalsh(self.covariances[:, : self.dims, : self.dims])[:, -1])

    @property
    def centroid(self) -> Floats:
        return self.blobs[:, LIGHT] @ self.places / self.light

    @property
    def covariance(self) -> Floats:
        """That of all its light."""
        apart, shares = self.places - self.centroid, self.blobs[:, LIGHT] / self.light
        return np.tensordot(shares, self.covariances, 1) + (shares * apart.T) @ apart

    @property
    def as_one(self) -> "Mixture":
        """The one blob with the same light, centroid and covariance."""
        return Mixture.gaussian(self.light, tuple(self.centroid), self.covariance, self.dims)

    @property
    def width(self) -> float:
        """The geometric mean of its σ along each axis."""
        return float(np.linalg.det(self.covariance[: self.dims, : self.dims]) ** (0.5 / self.dims))

    @property
    def peak(self) -> float:
        return float(self.density(*self.places.T).max())

    def reach(self, widths: float) -> float:
        """How far from the origin its blobs extend, at this many of their widths."""
        return float((np.abs(self.places).max(axis=1) + widths * self.widths).max())

    def with_light(self, light: float) -> "Mixture":
        return Mixture(self.blobs * [light / self.light, 1, 1, 1, 1, 1], self.dims)

    def moved(self, by: Floats) -> "Mixture":
        return Mixture(self.blobs + np.r_[0, by, 0, 0, 0], self.dims)

    def blurred(self, variance: float) -> "Mixture":
        """A negative `variance` sharpens it, but no blob to nothing."""
        xx, xy, yy = self.blobs[:, [XX, XY, YY]].T
        narrowest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy) if self.dims == 2 else xx
        added = np.maximum(variance, -_MOST_SHARPENING * narrowest)
        return Mixture(self.blobs + np.outer(added, [0, 0, 0, 1, 0, self.dims - 1]), self.dims)

    def density(self, x: Floats, y: Floats) -> Floats:
        return self.densities(x, y).sum(axis=-1)

    def densities(self, x: Floats, y: Floats) -> Floats:
        """Each blob's, along a last axis."""
        return self._terms(x, y)[0]

    def information(self, floor: float) -> tuple[Point, float]:
        """Fisher's, over a flat `floor`: on its place along each axis, and on added variance."""
        edges_x, edges_y = bin_edges(self.reach(4.0), self.dims)
        densities, pull_x, pull_y, bend = self._terms(
            middles_of(edges_x)[:, None], middles_of(edges_y)
        )
        weights = np.outer(np.diff(edges_x), np.diff(edges_y))
        weights /= densities.sum(axis=-1) + floor + 1e-300
        x, y, focus = (
            float(np.sum(weights * (densities * slope).sum(axis=-1) ** 2))
            for slope in (pull_x, pull_y, bend)
        )
        return (x, y if self.dims == 2 else x), focus

    def _terms(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For each blob: its density, and over that, its slopes and its Laplacian."""
        light, middle_x, middle_y, xx, xy, yy = self.blobs.T
        to_x, to_y = np.subtract.outer(x, middle_x), np.subtract.outer(y, middle_y)
        determinant = xx * yy - xy * xy
        pull_x = (yy * to_x - xy * to_y) / determinant
        pull_y = (xx * to_y - xy * to_x) / determinant
        peak = light / (2 * math.pi * np.sqrt(determinant))
        bend = pull_x**2 + pull_y**2 - (yy + xx * (self.dims - 1)) / determinant
        falloff = np.exp(-0.5 * np.minimum(to_x * pull_x + to_y * pull_y, 500))
        return peak * falloff, pull_x, pull_y, bend
