"""A quick look for places that hold too many events, at every scale of a pyramid of cells.

A core of 2×2 cells is compared with the ring that makes it up to 6×6, so an uneven background
does not matter. A large detector is first binned coarsely, and then looked at more closely
wherever something shows: memory depends on the number of events, not on the detector.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, Floats
from ..compiler.jit import compiled, inlined
from ..events import Events
from ..model.mask import Mask, is_masked

LARGEST_CELL = 128
# χ² of the eight boxes round a spot. An even background passes it once in ten thousand.
_UNEVEN = 30.0

# A detector with no more pixels is never binned coarsely.
_FEWEST_CELLS = 4096
_MOST_PEAKS = 64
# Proposals cost only time, so this is far below the evidence that a lock needs.
_EVIDENCE_TO_PROPOSE, LEAST_EVIDENCE = 13.0, 10.5
# A core must be this much denser than each side: by this many standard errors, if they differ.
_CONTRAST = 1.1
# A spot that needs more background under it than this to show is too faint to follow.
_FULLEST_CORE = 1000
_EXCESS_WHERE_UNEVEN = 3.0
# A ring with less of its share alive is weighed again, and must be beaten by this many errors.
_FAIR_RING, _EXCESS_BY_HOLES = 0.95, 4.0

# Summed areas, the stride and size of a cell in them, and the area's width and height in pixels.
_Level = tuple[NDArray[np.int32], int, int, int, int]


class Peak(NamedTuple):
    x: float
    y: float
    cell: float
    excess: float
    """Events in the core beyond its share of the ring's."""
    density: float
    """The ring's events per pixel."""
    evidence: float

    @property
    def sharpness(self) -> float:
        """It goes roughly as what the light says of the position."""
        return self.evidence / self.cell**2

    def overlaps(self, other: "Peak") -> bool:
        return max(abs(self.x - other.x), abs(self.y - other.y)) < 1.5 * max(self.cell, other.cell)


def find_peaks(events: Events, mask: Mask) -> list[Peak]:
    """The strongest first. A coarse peak replaces one finer peak, but never joins two."""
    if not len(events):
        return []
    found = _peaks_within(events, mask, mask.bounds, len(events))
    found = [peak for peak in found if not _is_made_by_holes(peak, mask)]
    kept: list[Peak] = []
    for peak in sorted(found, key=lambda peak: (peak.cell, -peak.evidence)):
        if peak.cell > LARGEST_CELL:
            break
        rivals = [other for other in kept if peak.overlaps(other)]
        if not rivals:
            kept.append(peak)
        elif (
            len(rivals) == 1
            and peak.evidence > rivals[0].evidence
            and peak.cell <= 2 * rivals[0].cell
        ):
            kept[kept.index(rivals[0])] = peak
    return sorted(kept, key=lambda peak: -peak.evidence)


def _is_made_by_holes(peak: Peak, mask: Mask) -> bool:
    """Whether the core stands out only because its ring is more masked than it is."""
    if len(mask.rectangles) == 1:
        return False
    middle, edges = np.array([peak[:2]]), np.reshape(mask.bounds, (2, 2)) - 0.5

    def areas(reach: float) -> NDArray[np.float64]:
        sides = np.minimum(middle + reach, edges[1]) - np.maximum(middle - reach, edges[0])
        return np.array([sides.prod(), mask.live_area(middle, reach)[0]])

    core_areas = areas(peak.cell)
    (core_area, live_core), (ring_area, live_ring) = core_areas, areas(3 * peak.cell) - core_areas
    if live_ring * core_area >= _FAIR_RING * live_core * ring_area:
        return False
    core, ring = peak.excess + peak.density * core_area, peak.density * ring_area
    return (
        live_ring < 1 or excess_in_errors(core, live_core, ring, live_ring, 1.0) < _EXCESS_BY_HOLES
    )


def _peaks_within(events: Events, mask: Mask, box: tuple[int, ...], window: int) -> list[Peak]:
    left, top, right, bottom = box
    cell, budget = 1, max(2 * len(events), _FEWEST_CELLS)
    while math.ceil((right - left) / cell) * math.ceil((bottom - top) / cell) > budget:
        cell *= 2
    detector = (mask.bounds[2] - mask.bounds[0]) * (mask.bounds[3] - mask.bounds[1])
    rows = _scan(events, mask.bits, left, top, right - left, bottom - top, cell, detector / window)
    peaks = [Peak(*row) for row in rows.tolist()]
    if cell == 1:
        return peaks
    for peak in [peak for peak in peaks if peak.cell <= 2 * cell][: _MOST_PEAKS // 4]:
        reach = 4 * peak.cell
        closer = (
            max(int(peak.x - reach), left),
            max(int(peak.y - reach), top),
            min(int(peak.x + reach), right),
            min(int(peak.y + reach), bottom),
        )
        if (closer[2] - closer[0]) * (closer[3] - closer[1]) * 2 < (right - left) * (bottom - top):
            near = (np.abs(events["x"] - peak.x) <= reach) & (np.abs(events["y"] - peak.y) <= reach)
            peaks += _peaks_within(events[near], mask, closer, window)
    return peaks


@compiled
def _scan(
    events: Events,
    bits: Bits,
    left: int,
    top: int,
    width: int,
    height: int,
    cell: int,
    pixels_per_event: float,
) -> Floats:
    sums = _summed_areas(events, bits, left, top, width, height, cell)
    peaks, count, stride = np.empty((_MOST_PEAKS, 6)), 0, 1
    while stride * cell <= max(max(width, height) / 4, 1):
        size = stride * cell
        if 4 * size * min(size, height) > _FULLEST_CORE * pixels_per_event and stride > 1:
            break
        trials = pixels_per_event / (4 * size * min(size, height))
        needed = max(_EVIDENCE_TO_PROPOSE + math.log(trials), LEAST_EVIDENCE)
        grid = (sums, stride, size, width, height)
        for row in range(max(-(-height // size) - 1, 1)):
            for column in range(max(-(-width // size) - 1, 1)):
                evidence, excess, density = _weigh(grid, column, row, needed)
                if evidence < needed or not _stands_out(grid, column, row):
                    continue
                place = count if count < _MOST_PEAKS else np.argmin(peaks[:, 5])
                if count < _MOST_PEAKS or peaks[place, 5] < evidence:
                    peaks[place, 0] = left + min((column + 1) * size, width) - 0.5
                    down = min((row + 1) * size, height) - 0.5 if height > 1 else 0.0
                    peaks[place, 1] = top + down
                    peaks[place, 2], peaks[place, 3] = size, excess
                    peaks[place, 4], peaks[place, 5] = density, evidence
                    count = min(count + 1, _MOST_PEAKS)
        stride *= 2
    return peaks[:count]


@compiled
def _summed_areas(
    events: Events, bits: Bits, left: int, top: int, width: int, height: int, cell: int
) -> NDArray[np.int32]:
    sums = np.zeros((-(-height // cell) + 1, -(-width // cell) + 1), np.int32)
    scale = 1 / cell
    for event in events:
        x, y = event.x + 0.5 - left, event.y + 0.5 - top
        if 0 <= x < width and 0 <= y < height and not (len(bits) and is_masked(bits, event)):
            sums[int(y * scale) + 1, int(x * scale) + 1] += 1
    for row in range(1, sums.shape[0]):
        running = 0
        for column in range(1, sums.shape[1]):
            running += sums[row, column]
            sums[row, column] = sums[row - 1, column] + running
    return sums


@inlined
def _box(grid: _Level, column: int, row: int, side: int) -> tuple[float, float]:
    """The events in, and the area of, `side` × `side` cells, cut off at the borders."""
    sums, stride, size, width, height = grid
    first_column, first_row = max(column, 0), max(row, 0)
    last_column, last_row = max(column + side, 0), max(row + side, 0)
    across = min(last_column * size, width) - min(first_column * size, width)
    down = min(last_row * size, height) - min(first_row * size, height)
    columns, rows = np.uint64(sums.shape[1] - 1), np.uint64(sums.shape[0] - 1)
    x0, x1 = (
        min(np.uint64(first_column * stride), columns),
        min(np.uint64(last_column * stride), columns),
    )
    y0, y1 = min(np.uint64(first_row * stride), rows), min(np.uint64(last_row * stride), rows)
    return float(sums[y1, x1] - sums[y0, x1] - sums[y1, x0] + sums[y0, x0]), float(across * down)


@inlined
def _weigh(grid: _Level, column: int, row: int, needed: float) -> tuple[float, float, float]:
    """The binomial log-likelihood ratio for the core being denser than its ring."""
    core, core_area = _box(grid, column, row, 2)
    if core < 4:
        return 0.0, 0.0, 0.0
    total, area = _box(grid, column - 2, row - 2, 6)
    # Pearson's χ² is cheap, and at least the ratio.
    surplus = core * area - total * core_area
    if surplus <= 0 or surplus**2 < needed * total * core_area * (area - core_area):
        return 0.0, 0.0, 0.0
    ring, share = total - core, core_area / area
    evidence = core * math.log(core / (total * share))
    evidence += ring * math.log(max(ring, 1) / (total * (1 - share)))
    density = ring / (area - core_area)
    return evidence, core - density * core_area, density


@inlined
def _stands_out(grid: _Level, column: int, row: int) -> bool:
    """Whether the core is the best of those that overlap it, and denser than each side."""
    core, core_area = _box(grid, column, row, 2)
    total, area = _box(grid, column - 2, row - 2, 6)
    density, unevenness, excess = (total - core) / (area - core_area), 0.0, np.inf
    for down in range(-1, 2):
        for across in range(-1, 2):
            if _box(grid, column + across, row + down, 2)[0] > core:
                return False
            side, side_area = _box(grid, column + 2 * across, row + 2 * down, 2)
            if (across or down) and side_area * 2 >= core_area:
                unevenness += (side - density * side_area) ** 2 / (density * side_area + 1)
                excess = min(excess, excess_in_errors(core, core_area, side, side_area, _CONTRAST))
    return excess > (_EXCESS_WHERE_UNEVEN if unevenness > _UNEVEN else 0.0)


@compiled
def excess_in_errors(
    core: float, core_area: float, side: float, side_area: float, contrast: float
) -> float:
    """By how many standard errors the core is more than `contrast` times as dense as a side."""
    share = contrast * core_area / (contrast * core_area + side_area)
    return (core - share * (core + side)) / math.sqrt((core + side + 1) * share * (1 - share))
