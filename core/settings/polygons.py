"""Plane geometry for the outlines of elements. An outline is its corners, shaped (n, 2)."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

# Neighbours share an edge, and corners typed to five decimals must not count as overlapping.
TOLERANCE = 1e-4


def signed_area(outline: Floats) -> float:
    return float(_cross(outline, np.roll(outline, -1, axis=0)).sum() / 2)


def centre_of(outline: Floats) -> Floats:
    """The centroid, or for a shape that does not hold its centroid, a point well inside."""
    following = np.roll(outline, -1, axis=0)
    x, y = _cross(outline, following) @ (outline + following) / (6 * signed_area(outline))
    if any(left + TOLERANCE < x < right - TOLERANCE for left, right in _spans(outline, y)):
        return np.array([x, y])
    spans = [(*span, level) for level in _levels(outline) for span in _spans(outline, level)]
    left, right, level = max(spans, key=lambda span: span[1] - span[0])
    return np.array([(left + right) / 2, level])


def require_disjoint(outlines: Sequence[Floats]) -> None:
    for number, outline in enumerate(outlines):
        if len(outline) < 3:
            raise ValueError(f"element {number} is empty: it needs at least 3 corners")
        if _edges_cross(outline, outline):
            raise ValueError(f"element {number} overlaps itself: list its corners in order")
        if abs(signed_area(outline)) < TOLERANCE or not len(_levels(outline)):
            raise ValueError(f"element {number} is empty: its corners enclose no area")
    low = np.array([outline.min(axis=0) for outline in outlines])
    high = np.array([outline.max(axis=0) for outline in outlines])
    reaches = np.all(low[:, None] < high - TOLERANCE, axis=2)
    for first, second in np.argwhere(np.triu(reaches & reaches.T, 1)):
        if _overlap(outlines[first], outlines[second]):
            raise ValueError(f"elements {first} and {second} overlap")


def _overlap(first: Floats, second: Floats) -> bool:
    # If no edges cross, their order is fixed between one corner's level and the next.
    return _edges_cross(first, second) or any(
        min(one[1], other[1]) - max(one[0], other[0]) > TOLERANCE
        for level in _levels(np.concatenate([first, second]))
        for one, other in itertools.product(_spans(first, level), _spans(second, level))
    )


def _edges_cross(first: Floats, second: Floats) -> bool:
    return bool(np.any(_straddled(first, second) & _straddled(second, first).T))


def _straddled(lines: Floats, edges: Floats) -> NDArray[np.bool_]:
    """For each edge of `lines` and each of `edges`, whether the latter has an end on each side."""
    along = (np.roll(lines, -1, axis=0) - lines)[:, None]
    side = _cross(along, edges - lines[:, None])
    side = np.sign(side) * (np.abs(side) > TOLERANCE * np.linalg.norm(along, axis=2))
    return side * np.roll(side, -1, axis=1) < 0


def _levels(corners: Floats) -> Floats:
    heights = np.unique(corners[:, 1])
    return ((heights[1:] + heights[:-1]) / 2)[np.diff(heights) > TOLERANCE]


def _spans(outline: Floats, level: float) -> Floats:
    """The stretches of x, shaped (n, 2), that are inside the outline at y = `level`."""
    following = np.roll(outline, -1, axis=0)
    cut = (outline[:, 1] > level) != (following[:, 1] > level)
    (x, y), (run, rise) = outline[cut].T, (following - outline)[cut].T
    return np.sort(x + (level - y) * run / rise).reshape(-1, 2)


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
