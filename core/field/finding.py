"""What a steadied image shows: sources that are not yet known, and where the known ones went."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from .steadied import Steadied

# In standard errors: a new source, light that is kept out of the floor, and a whole field.
_NEW, _NOT_FLOOR, _MATCH = 5.0, 3.5, 6.0
# In widths: between two sources that can be told apart, across the floor's box, and of a jump.
_APART, _FLOOR_BOX, _FARTHEST_JUMP = 2.0, 12.0, 32.0
# A known source's light and shape are trusted to this share.
_MISFIT = 0.1
# Out to this many widths, its rings may hold peaks of this share.
_HALO, _SHARE_IN_A_HALO = 8.0, 0.2
_MOST_TO_MATCH, _BETTER = 128, 1.3
_MEDIAN_TO_DEVIATION = 1.4826


class Known(NamedTuple):
    """Places in the field's frame, and light in the image's units."""

    x: Floats
    y: Floats
    light: Floats


NONE_KNOWN = Known(np.zeros(0), np.zeros(0), np.zeros(0))


class Noise(NamedTuple):
    """A pixel's variance over unit exposure is `floor` + `gain` × light. Counts have no `floor`."""

    floor: float | None = None
    gain: float = 1.0


class Survey:
    """A matched filter over what the floor and the known sources leave. `width` is in pixels."""

    def __init__(self, image: Steadied, width: float, noise: Noise, known: Known) -> None:
        self._image, self._noise, self._known, self._sigma = image, noise, known, width / image.cell
        self._area = 4 * math.pi * self._sigma**2
        self._exposure = self._blurred(image.exposure)
        self._model = self._drawn(known)
        self._rest = image.light - self._model * image.exposure
        self._expected = self._blurred(self._model)
        self._measure(np.ones(image.light.shape, bool))
        self._measure(_widened(self.significance, 6 * self._sigma) < _NOT_FLOOR)

    def _measure(self, is_floor: Flags) -> None:
        exposure, (floor, gain) = self._image.exposure, self._noise
        self.floor = self._floor_of(self._rest * is_floor, exposure * is_floor)
        seen = np.maximum(self._exposure, 1e-9 * self._exposure.max() + 1e-100)
        self._excess = self._blurred(self._rest - self.floor * exposure) / seen
        variance = (self.floor.clip(0) if floor is None else floor) + gain * self._expected
        variance += (_MISFIT * self._expected) ** 2 * self._area * seen
        # Anscombe's transform, since a few counts scatter far more upwards than a Gaussian does.
        self._error = np.sqrt(variance / (self._area * seen))
        brighter = np.sqrt((variance + gain * self._excess).clip(0) / (self._area * seen))
        self.significance = 2 * self._excess / (self._error + brighter + 1e-300)
        if floor is not None:
            # A real image has texture, and noise that is not white.
            middle = np.median(np.abs(self.significance[self._exposure > 0]))
            self.significance /= max(_MEDIAN_TO_DEVIATION * middle, 1.0)

    def _blurred(self, image: Floats) -> Floats:
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(image, self._sigma, mode="constant", truncate=3.0)

    def _floor_of(self, light: Floats, exposure: Floats) -> Floats:
        from scipy.ndimage import uniform_filter

        side, mean = 2 * round(_FLOOR_BOX * self._sigma / 2) + 1, self._image.exposure.mean()
        # Where little is left in the box, the whole image's floor stands in.
        weight, overall = 0.02 * mean + 1e-300, light.sum() / (exposure.sum() + 1e-300)
        near = [uniform_filter(each, side, mode="constant") for each in (light, exposure)]
        return (near[0] + weight * overall) / (near[1].clip(0) + weight)

    def _drawn(self, known: Known) -> Floats:
        image, (x, y) = np.zeros(self._image.light.shape), self._image.to_cells(known.x, known.y)
        steps = np.arange(-(reach := math.ceil(3.5 * self._sigma)), reach + 1)
        columns, rows = (np.rint(at).astype(int)[:, None] + steps for at in (x, y))
        across, down = (
            np.exp(-0.5 * ((cells - at[:, None]) / self._sigma) ** 2)
            * (cells >= 0)
            * (cells < side)
            for cells, at, side in zip((columns, rows), (x, y), image.shape[::-1], strict=True)
        )
        peaks = known.light / (self._area / 2 * self._image.cell**2)
        places = (rows % len(image))[:, :, None], (columns % image.shape[1])[:, None, :]
        np.add.at(image, places, (down * peaks[:, None])[:, :, None] * across[:, None, :])
        return image

    def at(self, values: Floats, x: Floats, y: Floats) -> Floats:
        """One of this survey's maps at places in the field, and NaN off it."""
        columns, rows = (np.rint(at).astype(int) for at in self._image.to_cells(x, y))
        inside = rows.clip(0, len(values) - 1), columns.clip(0, values.shape[1] - 1)
        is_seen = (inside[0] == rows) & (inside[1] == columns) & (self._exposure[inside] > 0)
        return np.where(is_seen, values[inside], np.nan)

    def light_at(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """That of a source at each place, and its standard error."""
        area = self._area * self._image.cell**2
        return area * self.at(self._excess + self._expected, x, y), area * self.at(
            self._error, x, y
        )

    def new_sources(self) -> Known:
        """The brightest first."""
        significance, excess = self.significance, np.pad(self._excess, 1, "edge")
        is_peak = self._excess >= _widened(self._excess, 2 * _APART * self._sigma)
        is_seen = self._exposure > 0.5 * np.median(self._exposure[self._exposure > 0])
        rows, columns = np.nonzero(is_peak & is_seen & (significance > _NEW))
        peak = excess[rows + 1, columns + 1]
        x = columns + _summit(excess[rows + 1, columns], peak, excess[rows + 1, columns + 2])
        y = rows + _summit(excess[rows, columns + 1], peak, excess[rows + 2, columns + 1])
        order, (x, y) = np.argsort(-peak, kind="stable"), self._image.to_field(x, y)
        found = Known(x[order], y[order], peak[order] * self._area * self._image.cell**2)
        everyone = Known(*map(np.concatenate, zip(self._known, found, strict=True)))
        is_new = ~self.are_repeats(everyone, _APART)[len(self._known.x) :]
        return Known(*(column[is_new] for column in found))

    def are_repeats(self, sources: Known, widths: float) -> Flags:
        """Those so near an earlier one, or faint enough to be part of its rings or its halo."""
        from scipy.spatial import KDTree

        (x, y, light), width = sources, self._sigma * self._image.cell
        pairs = KDTree(np.column_stack([x, y])).query_pairs(_HALO * width, output_type="ndarray")
        earlier, later = pairs.T
        is_near = np.hypot(x[earlier] - x[later], y[earlier] - y[later]) < widths * width
        is_outshone = light[later] < _SHARE_IN_A_HALO * light[earlier]
        return np.isin(np.arange(len(x)), later[is_near | is_outshone])

    def match(self, known: Known) -> tuple[float, float] | None:
        """How far on the detector these sources are from their places, if that is plain.

        No one source counts for much, or the brightest would fit wherever any other is.
        """
        reach, votes = (
            math.ceil(_FARTHEST_JUMP * self._sigma),
            self.significance.clip(-3, 2 * _MATCH),
        )
        votes = np.pad(votes - votes.mean(), 2 * reach)
        brightest = np.argsort(-known.light, kind="stable")[:_MOST_TO_MATCH]
        cells = np.rint(self._image.to_cells(known.x[brightest], known.y[brightest])).astype(int)
        scores, power, side = np.zeros((2 * reach + 1,) * 2), 1e-300, 2 * reach + 1
        for x, y, weight in zip(*(cells + reach), known.light[brightest] ** 0.25, strict=True):
            if min(x, y) >= 0 and (part := votes[y : y + side, x : x + side]).shape == scores.shape:
                scores, power = scores + weight * part, power + weight**2
        scores /= math.sqrt(power)
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        if scores[reach, reach] > max(_MATCH, scores.max() / _BETTER):
            return 0.0, 0.0
        rows, columns = np.indices(scores.shape)
        rivals = scores[np.hypot(rows - row, columns - column) > 2 * _APART * self._sigma]
        if scores.max() < max(_MATCH, _BETTER * rivals.max()):
            return None
        return float(column - reach) * self._image.cell, float(row - reach) * self._image.cell


def _widened(image: Floats, side: float) -> Floats:
    from scipy.ndimage import maximum_filter

    return maximum_filter(image, 2 * max(round(side / 2), 1) + 1)


def _summit(before: Floats, middle: Floats, after: Floats) -> Floats:
    """That of a parabola through three values."""
    return (after - before) / (2 * (2 * middle - before - after) + 1e-300)
