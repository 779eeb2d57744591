"""The light about a spot, counted in the frame that moves with it.

Each event is placed by an estimate from before it. So the view is blurred by the filter's error,
and not sharpened by the filter's having followed that very event.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Bits, Floats, Ints
from ..compiler.jit import kernel
from ..events import SECOND, Events
from ..model.mask import Mask, is_masked
from ..model.mixture import bin_edges, middles_of
from ..stream.history import Window

_PLACES_FOR_THE_AREA = 96
_SLOTS = 512
# Roberts' sequence, which fills a square evenly.
_DITHER = 0.7548776662466927, 0.5698402909980532


class Path(NamedTuple):
    """Where the spot was thought to be from each of `times` on, less the mirror's shift."""

    times: Ints
    places: Floats
    longest_gap: int
    """After a longer one, the spot was dark or its events were lost."""

    def offsets(self, window: Window) -> Floats:
        """A row of x and a row of y."""
        latest = np.searchsorted(self.times, window.events["t"]) - 1
        return window.places() - self.places[np.maximum(latest, 0)].T


@dataclass(frozen=True)
class View:
    dims: int
    seconds: float
    edges: tuple[Floats, Floats]
    counts: Floats
    """Indexed by x, then y, like the next two."""
    places: Floats
    """The mean x and the mean y of each bin's events."""
    live_areas: Floats
    """A mean over the time."""
    shows_pixels: bool
    """Whether many events lie on whole pixels, as some of the centroids of clusters do too."""

    @classmethod
    def of(
        cls, window: Window, path: Path, reach: float, mask: Mask, pixel_variance: float
    ) -> "View | None":
        """None if no time passes."""
        events, shifts = window
        if len(events) < 2:
            return None
        gaps = np.diff(path.times.clip(events[0]["t"], events[-1]["t"]))
        if not (seconds := int(gaps[np.diff(path.times) <= path.longest_gap].sum()) / SECOND):
            return None
        edges = bin_edges(reach, mask.dims)
        slots = np.searchsorted(edges[0], np.linspace(-reach, reach, _SLOTS + 1), "right") - 1
        sums = np.zeros((3, len(edges[0]) - 1, len(edges[1]) - 1))
        grid = edges[0], slots.clip(0, len(edges[0]) - 2), float(pixel_variance > 0)
        _count(events, shifts, mask.bits, (path.times, path.places, path.longest_gap), grid, sums)
        middles = np.array(np.meshgrid(*map(middles_of, edges), indexing="ij"))
        places = np.where(sums[0] > 0, sums[1:] / np.maximum(sums[0], 1), middles)
        picks = np.linspace(0, len(events) - 1, _PLACES_FOR_THE_AREA).astype(int)
        sampled = Window(events[picks], shifts[picks] if len(shifts) else shifts)
        spots = np.array([sampled.events["x"], sampled.events["y"]]) - path.offsets(sampled)
        areas = _live_areas(edges, spots, mask)
        shows_pixels = pixel_variance > 0 or np.count_nonzero(sampled.events["x"] % 1 == 0) > 1
        return cls(mask.dims, seconds, edges, sums[0], places, areas, bool(shows_pixels))

    @classmethod
    def of_counts(cls, counts: Floats, reach: float, dims: int, shows_pixels: bool) -> "View":
        """With all of its area live."""
        edges = bin_edges(reach, dims)
        places = np.array(np.meshgrid(*map(middles_of, edges), indexing="ij"))
        return cls(dims, 1.0, edges, counts, places, np.outer(*map(np.diff, edges)), shows_pixels)

    @property
    def reach(self) -> float:
        return float(self.edges[0][-1])

    @property
    def areas(self) -> Floats:
        return np.outer(*map(np.diff, self.edges))

    @property
    def middles(self) -> tuple[Floats, Floats]:
        """The bins' x as a column, and their y as a row."""
        return middles_of(self.edges[0])[:, None], middles_of(self.edges[1])

    def smoothing(self, width: float) -> list[Floats]:
        """Gaussian weights from bin to bin, along x and along y."""
        along = map(middles_of, self.edges)
        return [np.exp(-0.5 * ((at - at[:, None]) / width) ** 2) for at in along]


def _live_areas(edges: tuple[Floats, Floats], spots: Floats, mask: Mask) -> Floats:
    rectangles, reach = mask.rectangles, edges[0][-1]
    low, high = spots.min(axis=1) - reach, spots.max(axis=1) + reach
    is_near = np.all((rectangles[:, 2:] > low) & (rectangles[:, :2] < high), axis=1)
    is_near[0] = True
    rectangles, sides = rectangles[is_near], []
    for axis in range(2):
        bins = edges[axis][:, None, None] + spots[axis][:, None]
        covered = np.clip(bins, rectangles[:, axis], rectangles[:, axis + 2])
        sides.append(np.diff(covered, axis=0))
    sides[0][:, :, 1:] *= -1
    return np.tensordot(sides[0], sides[1], ((1, 2), (1, 2))).clip(0) / spots.shape[1]


@kernel
def _count(
    events: Events,
    shifts: Floats,
    bits: Bits,
    path: tuple[Ints, Floats, int],
    grid: tuple[Floats, Ints, float],
    sums: Floats,
) -> None:
    (times, places, longest_gap), (edges, slots, dither) = path, grid
    reach, latest, is_planar = edges[-1], 0, sums.shape[2] > 1
    for index in range(len(events)):
        event = events[index]
        while latest + 1 < len(times) and times[latest + 1] < event.t:
            latest += 1
        x, y = event.x - places[latest, 0], event.y - places[latest, 1]
        if len(shifts):
            x, y = x - shifts[index, 0], y - shifts[index, 1]
        if max(abs(x), abs(y) * is_planar) > reach + 1 or event.t <= times[latest]:
            continue
        if latest + 1 == len(times) or times[latest + 1] - times[latest] > longest_gap:
            continue
        across, down = index * _DITHER[0], index * _DITHER[1]
        x += dither * (across - np.rint(across))
        y = (y + dither * (down - np.rint(down))) * is_planar
        # Written so that NaN fails it.
        if not (abs(x) < reach and abs(y) < reach) or (len(bits) and is_masked(bits, event)):
            continue
        column = slots[int((x + reach) * (0.5 * _SLOTS / reach))]
        row = slots[int((y + reach) * (0.5 * _SLOTS / reach))]
        column, row = column + (x >= edges[column + 1]), (row + (y >= edges[row + 1])) * is_planar
        sums[0, column, row] += 1
        sums[1, column, row] += x
        sums[2, column, row] += y
