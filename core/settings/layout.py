"""Where an array's elements are. Settings are checked with this, so it imports only NumPy."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats
from .polygons import TOLERANCE, centre_of, require_disjoint, signed_area

if TYPE_CHECKING:
    from .detector import Detector

MOST_ELEMENTS = 256

_USUAL_SHAPE = {"quadrant": (2, 2), "hexagonal": (5, 5)}
_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
_HEXAGON = np.array([[0, -2], [1, -1], [1, 1], [0, 2], [-1, 1], [-1, -1]]) / (2, math.sqrt(12))


@dataclass(frozen=True, eq=False)
class Layout:
    outlines: tuple[Floats, ...]
    centres: Floats
    areas: Floats
    size: tuple[int, int]
    """The smallest detector that holds it."""


def layout_of(detector: "Detector") -> Layout:
    """With no `layout`, each pixel is an element. A wrong one raises `ValueError`."""
    kind = detector.layout or "square"
    if kind == "polygons":
        return _custom(detector.polygons)
    shape = detector.elements or _USUAL_SHAPE.get(kind)
    if shape is None:
        if detector.width is None or detector.height is None:
            raise ValueError('layout = "square" needs elements = [columns, rows]')
        width, height = (int(side / detector.element_size) for side in detector.size)
        shape = width, height
    if kind == "quadrant" and shape != (2, 2):
        raise ValueError('a quadrant cell has 2×2 elements: use layout = "square" for others')
    return _regular(kind == "hexagonal", *shape, detector.element_size, detector.element_gap)


@functools.lru_cache(maxsize=8)
def _regular(is_hexagonal: bool, columns: int, rows: int, pitch: float, gap: float) -> Layout:
    if min(columns, rows) < 1:
        raise ValueError(f"the layout is empty: it has {columns}×{rows} elements")
    if gap < 0:
        raise ValueError("the elements overlap: element_gap is negative")
    if gap >= pitch:
        raise ValueError("the elements are empty: element_gap must be less than element_size")
    _require_few(columns * rows - is_hexagonal * (rows // 2))
    inset, rise = (1, math.sqrt(0.75)) if is_hexagonal else (0, 1.0)
    places = [
        (column + inset * (row % 2) / 2, row * rise)
        for row in range(rows)
        for column in range(columns - inset * (row % 2))
    ]
    centres, corners = pitch * np.array(places), _HEXAGON if is_hexagonal else _SQUARE
    size = _whole(np.ptp(centres, axis=0) + pitch * np.ptp(corners, axis=0))
    centres += (np.array(size) - 1 - centres.max(axis=0)) / 2
    outlines = tuple(centre + (pitch - gap) * corners for centre in centres)
    return Layout(outlines, centres, _areas(outlines), size)


@functools.lru_cache(maxsize=8)
def _custom(polygons: tuple[Any, ...]) -> Layout:
    if not polygons:
        raise ValueError("the layout is empty: list each element's corners in polygons")
    _require_few(len(polygons))
    outlines = tuple(np.array(polygon, np.float64).reshape(-1, 2) for polygon in polygons)
    require_disjoint(outlines)
    corners = np.concatenate(outlines)
    if corners.min() < -0.5 - TOLERANCE:
        raise ValueError(f"polygons reach {corners.min():g}, but the detector begins at -0.5")
    centres = np.array([centre_of(outline) for outline in outlines])
    return Layout(outlines, centres, _areas(outlines), _whole(corners.max(axis=0) + 0.5))


def _require_few(count: int) -> None:
    if count > MOST_ELEMENTS:
        raise ValueError(
            f"a layout may have {MOST_ELEMENTS} elements, not {count:,}: use the bank for more"
        )


def _areas(outlines: tuple[Floats, ...]) -> Floats:
    return np.abs([signed_area(outline) for outline in outlines])


def _whole(extent: Floats) -> tuple[int, int]:
    width, height = (max(math.ceil(side - TOLERANCE), 1) for side in extent)
    return width, height
