"""The part of the detector that is alive."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, Flags, Floats
from ..compiler.jit import inlined
from ..events import Event, Events
from ..settings import Detector

Pixels = tuple[Bits, Floats]


class Mask:
    """Masked pixels twice over: as bits, to test an event, and as rectangles, to integrate over."""

    def __init__(self, detector: Detector) -> None:
        self.width, self.height = detector.size
        self.dims = detector.dims
        self.hot: list[tuple[int, int]] = []
        # One spare row and column, because a position on the far edge rounds up. Rows are whole
        # 32-bit words, for vector lanes to read.
        self._all_bits = np.zeros((self.height + 1, 4 * (self.width // 32 + 1)), np.uint8)
        self._lay_out(detector)

    def redraw(self, detector: Detector) -> None:
        """With another `detector.mask`. Hot pixels stay, unless it covers them."""
        hot, self.hot, self._all_bits[:] = self.hot, [], 0
        self._lay_out(detector)
        self.add_hot([(x, y) for x, y in hot if not self._all_bits[y, x >> 3] >> (x & 7) & 1])

    def _lay_out(self, detector: Detector) -> None:
        self.bits = self._all_bits[:0]
        """Has no rows while nothing is masked."""
        holes = _disjoint_rectangles(detector.holes)
        self.rectangles = np.array([[-0.5, -0.5, self.width - 0.5, self.height - 0.5]])
        """Left, top, right and bottom edges: of the detector, and then of each hole in it."""
        self._add(holes)
        (left, right), (top, bottom) = (_live_span(holes, detector.size, axis) for axis in (0, 1))
        self.bounds = left, top, right, bottom
        """The smallest box round all that `detector.mask` leaves. Its far edges are not in it."""

    @property
    def pixels(self) -> Pixels:
        return self.bits, self.rectangles

    def add_hot(self, pixels: list[tuple[int, int]]) -> None:
        self.hot += pixels
        self._add([(x, y, x, y) for x, y in pixels])

    def set_hot(self, pixels: list[tuple[int, int]]) -> None:
        if pixels[: len(self.hot)] != self.hot:
            for x, y in self.hot:
                self._all_bits[y, x >> 3] &= ~np.uint8(1 << (x & 7))
            self.rectangles, self.hot = self.rectangles[: -len(self.hot)], []
            self.bits = self._all_bits if len(self.rectangles) > 1 else self._all_bits[:0]
        self.add_hot(pixels[len(self.hot) :])

    def covers(self, x: NDArray[np.int64], y: NDArray[np.int64]) -> NDArray[np.bool_]:
        return self._all_bits[y, x >> 3] >> (x & 7) & 1 == 1

    def is_live(self, x: NDArray[np.int64], y: NDArray[np.int64]) -> Flags:
        column, row = np.clip(x, 0, self.width - 1), np.clip(y, 0, self.height - 1)
        return (column == x) & (row == y) & ~self.covers(column, row)

    def live_pixels(self) -> Flags:
        """Indexed by x, then y."""
        return np.ascontiguousarray(self.live_image().T)

    def live_image(self) -> Flags:
        """Indexed by y, then x."""
        return np.unpackbits(self._all_bits[:-1], axis=1, count=self.width, bitorder="little") == 0

    def passes(self, events: Events) -> NDArray[np.bool_]:
        if not len(self.bits):
            return np.ones(len(events), bool)
        return ~self.covers(*pixels_of(events))

    def live_area(self, middles: Floats, reach: Any) -> Floats:
        """The unmasked area within `reach` of each of `middles`, shaped (n, 2), along both axes."""
        reach = np.broadcast_to(reach, 2) + np.array([0, self.dims == 1])
        low, high = middles[:, None] - reach, middles[:, None] + reach
        sides = np.minimum(high, self.rectangles[:, 2:]) - np.maximum(low, self.rectangles[:, :2])
        areas = np.maximum(sides, 0).prod(axis=2)
        return areas[:, 0] - areas[:, 1:].sum(axis=1)

    def _add(self, holes: list[tuple[int, int, int, int]]) -> None:
        if not holes:
            return
        corners = np.array(holes)
        is_pixel = (corners[:, :2] == corners[:, 2:]).all(axis=1)
        x, y = corners[is_pixel, :2].T
        np.bitwise_or.at(self._all_bits, (y, x >> 3), (1 << (x & 7)).astype(np.uint8))
        for left, top, right, bottom in corners[~is_pixel].tolist():
            columns = np.zeros(8 * (right // 8 - left // 8 + 1), bool)
            columns[left % 8 : left % 8 + right - left + 1] = True
            packed = np.packbits(columns, bitorder="little")
            self._all_bits[top : bottom + 1, left // 8 : right // 8 + 1] |= packed
        self.bits = self._all_bits
        edges = corners + np.array([-0.5, -0.5, 0.5, 0.5])
        self.rectangles = np.concatenate([self.rectangles, edges])


@inlined
def is_masked(bits: Bits, event: Event) -> bool:
    x, y = np.uint64(int(np.float64(event.x) + 0.5)), np.uint64(int(np.float64(event.y) + 0.5))
    return bits[y, x >> np.uint64(3)] >> (x & np.uint64(7)) & np.uint64(1) != 0


@inlined
def is_live_at(pixels: Pixels, x: float, y: float) -> bool:
    bits, rectangles = pixels
    is_inside = (min(x, y) > -0.5) & (x < rectangles[0, 2]) & (y < rectangles[0, 3])
    return is_inside and not is_masked_at(bits, int(x + 0.5), int(y + 0.5))


@inlined
def is_masked_at(bits: Bits, x: int, y: int) -> bool:
    return len(bits) > 0 and bits[y, x >> 3] >> (x & 7) & 1 != 0


def pixels_of(events: Events) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    x, y = ((events[axis].astype(np.float64) + 0.5).astype(np.int64) for axis in "xy")
    return x, y


def _live_span(
    holes: list[tuple[int, int, int, int]], size: tuple[int, int], axis: int
) -> tuple[int, int]:
    corners, steps = np.array(holes, int).reshape(-1, 4), np.zeros(size[axis] + 1, int)
    across = corners[:, 3 - axis] - corners[:, 1 - axis] + 1
    np.add.at(steps, corners[:, axis], across)
    np.subtract.at(steps, corners[:, axis + 2] + 1, across)
    dead = np.cumsum(steps[:-1])
    live = np.flatnonzero(dead < size[1 - axis])
    return (int(live[0]), int(live[-1]) + 1) if len(live) else (0, size[axis])


def _disjoint_rectangles(entries: tuple[tuple[int, ...], ...]) -> list[tuple[int, int, int, int]]:
    """Merge each row's masked pixels into runs, and equal runs of successive rows into blocks."""
    rows: dict[int, list[tuple[int, int]]] = {}
    for entry in entries:
        for row in range(entry[1], entry[-1] + 1):
            rows.setdefault(row, []).append((entry[0], entry[-2]))
    tops: dict[tuple[int, int, int], int] = {}
    for row in sorted(rows):
        runs: list[list[int]] = []
        for left, right in sorted(rows[row]):
            if runs and left <= runs[-1][1] + 1:
                runs[-1][1] = max(runs[-1][1], right)
            else:
                runs.append([left, right])
        for left, right in runs:
            tops[left, right, row] = tops.pop((left, right, row - 1), row)
    return [(left, top, right, bottom) for (left, right, bottom), top in tops.items()]
