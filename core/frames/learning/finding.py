"""Finds the spot in a mean of frames. Peaks only propose, and a fit to the pixels decides."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Point, Singles
from ...model.mixture import LINE_VARIANCE
from ...model.scene import PIXEL_VARIANCE
from ..scene import Grid
from .gaussians import Blob, fit_gaussian
from .peaks import Peak, despiked, find_peaks, flattened

# In standard errors: by the scatter about the fit, or by the floor's alone, whose tail is long.
_SIGNIFICANT, _SIGNIFICANT_AT_A_START, _OVERWHELMING, _BORNE_OUT = 5.5, 4.0, 50.0, 3.0
_MOST_TRIED, _MOST_GRIDS, _OUTLIER = 4, 4, 6.0
# A fit that is this much wider than its peak has left it.
_SPREAD = 3.0
_NARROWEST, _WIDEST_SHARE, _LONGEST = 0.35, 0.45, 8.0
# A spot is sought this many widths from where it was a moment later, with this share of its light.
_WIDTHS_MOVED, _LEAST_SHARE = 5.0, 0.05
# So many like peaks on a circle are a ring's mottles, and so many in a cloud its speckles.
_MOTTLES, _ALIKE, _SPECKLES = 6, 0.6, 4


class Found(NamedTuple):
    grid: Grid
    middle: tuple[int, int]
    blob: Blob
    noise: float
    """The variance of a cell of the image, away from the spot."""
    height: float
    """Its peak, as far as saturation lets that show."""

    @property
    def place(self) -> Point:
        x, y = (np.add(self.middle, self.blob.place) + 0.5) * self.grid.cell - 0.5
        return float(x), float(y)

    def suits(self, grid: Grid) -> bool:
        """Whether it would be fitted to much the same cells on that grid."""
        is_centred = np.abs(self.blob.place).max() < 2
        is_as_large = np.abs(np.subtract(grid.half, self.grid.half)).max() <= 1
        return bool(is_centred and is_as_large and grid.cell == self.grid.cell)

    @property
    def covariance(self) -> Floats:
        return self.blob.spot * np.outer(self.grid.cell, self.grid.cell)

    @property
    def width(self) -> float:
        dims = self.grid.dims
        return float(np.linalg.det(self.covariance[:dims, :dims]) ** (0.5 / dims))


class Finder:
    """`image` has NaN where it says nothing, and `shape` is the spot's covariance, if given."""

    def __init__(self, image: Singles, ceiling: float, shape: Floats | None) -> None:
        self.refusal: str | None = None
        self._has_spread = False
        self._image, self._ceiling, self._shape = image, ceiling, shape
        self._dims, self._flat = 1 + (len(image) > 1), flattened(image)
        self._smooth = despiked(self._flat)
        self.peaks = find_peaks(self._smooth)

    def near(self, start: Point, sigma: float) -> Iterator[Found]:
        peaks = find_peaks(self._smooth, _BORNE_OUT)
        peaks = [p for p in peaks if math.dist(p[1:3], start) < 2 * p.width + 3 * sigma]
        # Strong peaks elsewhere must not crowd out a weak spot at the start.
        x, y = np.rint(start).astype(int).clip(0, np.subtract(self._flat.shape[::-1], 1))
        peaks.append(Peak(0.0, *start, 1.5, abs(float(self._smooth[y, x])) + 1e-9))
        for peak in sorted(peaks, key=lambda p: -p.height)[:_MOST_TRIED]:
            found = self._fitted(peak, _SIGNIFICANT_AT_A_START)
            if found and math.dist(found.place, start) < 2 * found.width + 3 * sigma + 1:
                yield found

    def anywhere(self) -> Iterator[Found]:
        tried, rings = set[Peak](), list[tuple[Point, float]]()
        # A glow's peaks, which are refused, must not crowd out a narrow spot's.
        strongest = {peak.width: peak for peak in reversed(self.peaks)}.values()
        for peak in sorted({*self.peaks[:_MOST_TRIED], *strongest}, reverse=True):
            if middle := self._ring_through(peak):
                self._refuse(middle, "it is a ring of bright patches, with no spot that fits it")
                rings.append((middle, math.dist(middle, peak[1:3])))
            # Its arcs make peaks of other widths too.
            if _is_on_any(rings, peak[1:3]):
                continue
            for start in dict.fromkeys([self._cloud_about(peak), peak]):
                found = start not in tried and self._fitted(start, _SIGNIFICANT)
                if found and not _is_on_any(rings, found.place):
                    yield self._narrower_source(found) or found
                tried.add(start)

    def _refuse(self, place: Point, cause: str) -> None:
        self.refusal = f"there is no lock on the light at ({place[0]:.0f}, {place[1]:.0f}): {cause}"

    def _ring_through(self, peak: Peak) -> Point | None:
        alike = [p[1:3] for p in self.peaks if p.width == peak.width and p[0] > _ALIKE * peak[0]]
        if len(places := np.array(alike)) < _MOTTLES or self._dims == 1:
            return None
        terms = np.column_stack([2 * places, np.ones(len(places))])
        x, y, _ = np.linalg.lstsq(terms, (places**2).sum(axis=1), rcond=None)[0].tolist()
        return (x, y) if np.ptp(np.hypot(*(places - (x, y)).T)) < peak.width else None

    def _cloud_about(self, peak: Peak) -> Peak:
        """The widest peak that holds this one and is nearly as strong. It may be the same."""
        holding = (p for p in self.peaks if math.dist(p[1:3], peak[1:3]) < 1.5 * p.width)
        return max((p for p in holding if 2 * p.strength >= peak.strength), key=lambda p: p.width)

    def _narrower_source(self, wide: Found) -> Found | None:
        """A glow has more light than a source in it, but says less. A speckle is one of many."""
        sources = list[Peak]()
        for peak in sorted(self.peaks, key=lambda p: -p.height):
            is_in = math.dist(peak[1:3], wide.place) < 3 * wide.width
            is_apart = all(math.dist(peak[1:3], p[1:3]) > max(peak.width, p.width) for p in sources)
            if (
                is_in
                and is_apart
                and 2 * peak.width < wide.width
                and 2 * peak.height > wide.blob.peak
            ):
                sources.append(peak)
        found = self._fitted(sources[0], _SIGNIFICANT) if 0 < len(sources) < _SPECKLES else None
        return found if found and 2 * found.width < wide.width else None

    def _fitted(self, peak: Peak, significance: float) -> Found | None:
        """On a plane, unless the fit then runs off into a glow that the peak lies on."""
        found = self._fitted_on(1, peak, significance)
        if self._has_spread and (curved := self._fitted_on(2, peak, significance)):
            return found if self._has_spread else curved
        return found

    def _fitted_on(self, degree: int, peak: Peak, significance: float) -> Found | None:
        self._has_spread = False
        covariance = peak.width**2 * np.eye(2)
        if self._shape is not None:
            covariance = self._shape + PIXEL_VARIANCE * np.eye(2)
        place, height, found, score = np.array(peak[1:3]), peak.height, None, 0.0
        for _ in range(_MOST_GRIDS):
            if self._dims == 1:
                covariance = np.diag([covariance[0, 0], LINE_VARIANCE])
            grid = Grid.about(covariance, self._dims)
            if found and found.suits(grid):
                break
            middle, phase = np.divmod((place + 0.5) / grid.cell - 0.5, 1)
            start = Blob(height, tuple(phase), covariance / np.outer(grid.cell, grid.cell))
            found, score = self._on_grid(grid, (int(middle[0]), int(middle[1])), start, degree)
            if found is None or found.blob.peak < _LEAST_SHARE * peak.height:
                return None
            self._has_spread |= found.width > _SPREAD * peak.width
            if not self._could_be_a_spot(found, score > significance):
                return None
            place, height, covariance = np.array(found.place), found.blob.peak, found.covariance
        return found if score > significance else None

    def _on_grid(
        self, grid: Grid, middle: tuple[int, int], start: Blob, degree: int
    ) -> tuple[Found | None, float]:
        values, flat, smooth = (
            cells_of(image, grid, middle) for image in (self._image, self._flat, self._smooth)
        )
        smooth += values - flat
        if not np.isfinite(smooth).any():
            return None, 0.0
        level, is_given = float(np.nanmedian(smooth)), self._shape is not None
        smooth[np.abs(smooth - level) > _OUTLIER * start.peak] = np.nan
        first = blob = fit_gaussian(
            smooth, grid, start._replace(plane=(level, 0.0, 0.0)), self._ceiling, is_given, degree
        )
        kept, noise = values, 0.0
        for _ in range(2):
            if blob is None:
                break
            misses = values - np.minimum(blob.light(grid) + blob.floor(grid), self._ceiling)
            noise = (
                float(np.nanpercentile(np.abs(misses), 95)) / 2
            )  # coarse values may have a median of 0
            was, limit = kept, _OUTLIER * noise + blob.light(grid) + 0.3 * blob.peak
            kept = np.where(np.abs(misses) < limit, values, np.nan)
            if was is values or not np.array_equal(np.isnan(was), np.isnan(kept)):
                blob = fit_gaussian(kept, grid, blob, self._ceiling, is_given, degree)
        if first is None or blob is None:
            return None, 0.0
        shape = np.where(np.isfinite(kept), blob.light(grid) / blob.peak, 0.0)
        misses = np.nan_to_num(
            kept - np.minimum(blob.light(grid) + blob.floor(grid), self._ceiling)
        )
        count = max(np.isfinite(kept).sum(), 1)
        variance = max(
            float(np.sum(misses**2 * (1 - shape))) / count, noise**2, 1e-12 * blob.peak**2
        )
        shape -= np.isfinite(kept) * shape.sum() / count
        if not (power := float(np.sum(shape**2))) > 1e-6:
            return None, 0.0
        # Photons and their multiplication scatter far more where they are than the floor does.
        by_scatter = (
            blob.peak * power / math.sqrt(max(np.sum((shape * misses) ** 2), variance * power))
        )
        by_floor = min(first.peak, blob.peak) * math.sqrt(power / variance)
        score = max(by_scatter, by_floor * _SIGNIFICANT / _OVERWHELMING)
        return Found(grid, middle, blob, variance, min(blob.peak, self._ceiling - level)), score

    def _could_be_a_spot(self, found: Found, is_significant: bool) -> bool:
        dims, sides = self._dims, self._image.shape[::-1]
        widths = np.sqrt(np.linalg.eigvalsh(found.covariance[:dims, :dims]))
        is_on = all(-1 < at < side for at, side in zip(found.place, sides, strict=True))
        if self._shape is not None:
            return is_on
        is_too_wide = widths[-1] > _WIDEST_SHARE * max(sides)
        if is_too_wide and is_significant and is_on:
            self._refuse(found.place, "it is too wide for the detector")
        return is_on and not is_too_wide and widths[0] > max(_NARROWEST, widths[-1] / _LONGEST)


def _is_on_any(rings: list[tuple[Point, float]], place: Point) -> bool:
    return any(abs(math.dist(middle, place) - radius) < radius / 2 for middle, radius in rings)


def is_borne_out(found: Found, earlier: Singles) -> bool:
    """Whether an earlier image has such a spot near by. One bad frame does not."""
    from scipy.ndimage import gaussian_filter

    widths = np.sqrt(found.blob.spot.diagonal())
    half = (found.grid.half + np.ceil(_WIDTHS_MOVED * widths)).astype(int) * [
        1,
        found.grid.dims - 1,
    ]
    grid = found.grid._replace(half=(int(half[0]), int(half[1])))
    smooth = despiked(flattened(cells_of(earlier, grid, found.middle).astype(np.float32)))
    height = 2 * float(gaussian_filter(smooth, widths[::-1]).max())
    error = math.sqrt(found.noise / max(math.pi * widths.prod(), 1.0))
    return height > max(_LEAST_SHARE * found.height, _BORNE_OUT * error)


def is_missing_from(found: Found, frame: Singles) -> bool:
    """Whether this frame would show the spot, and does not. One bad frame can put it in a mean."""
    values = cells_of(frame, found.grid, found.middle) - found.blob.floor(found.grid)
    values, shape = values[np.isfinite(values)], found.blob.light(found.grid)[np.isfinite(values)]
    shape = np.minimum(shape, found.height)
    if len(values) < 2:
        return True
    is_plain = shape @ shape > (_OUTLIER * np.percentile(np.abs(np.diff(values)), 90) / 2) ** 2
    return bool(is_plain and (values - np.median(values)) @ shape < 0.2 * (shape @ shape))


def cells_of(image: Singles, grid: Grid, middle: tuple[int, int]) -> Floats:
    """The mean of each cell about `middle`, or NaN."""
    (across, down), (rows, columns) = grid.cell, grid.shape
    left, top = (middle[0] - grid.half[0]) * across, (middle[1] - grid.half[1]) * down
    first_row, first = max(-(top // down), 0), max(-(left // across), 0)
    last_row = min((image.shape[0] - top) // down, rows)
    last, cells = min((image.shape[1] - left) // across, columns), np.full(grid.shape, np.nan)
    if last > first and last_row > first_row:
        part = image[top + first_row * down : top + last_row * down]
        part = part[:, left + first * across : left + last * across]
        part = part.reshape(last_row - first_row, down, last - first, across)
        is_known = np.isfinite(part)
        counts = is_known.sum(axis=(1, 3))
        sums = np.where(is_known, part, 0).sum(axis=(1, 3), dtype=float)
        is_whole = counts >= 0.9 * across * down
        cells[first_row:last_row, first:last] = np.where(is_whole, sums / counts.clip(1), np.nan)
    return cells
