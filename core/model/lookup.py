"""Finding the element that holds a position."""

import numpy as np

from ..arrays import Floats, Ints
from ..compiler.jit import compiled, inlined
from ..settings.layout import Layout


def packed_outlines(layout: Layout) -> Floats:
    """Shaped (elements, corners, 2). Each is closed, and padded with its first corner."""
    packed = np.empty((len(layout.outlines), max(map(len, layout.outlines)) + 1, 2))
    for row, outline in zip(packed, layout.outlines, strict=True):
        row[:], row[: len(outline)] = outline[0], outline
    return packed


@inlined
def element_at(outlines: Floats, x: float, y: float) -> int:
    """The element's number, or −1 if there is none."""
    for element in range(outlines.shape[0]):
        inside = False
        for corner in range(outlines.shape[1] - 1):
            x0, y0 = outlines[element, corner, 0], outlines[element, corner, 1]
            x1, y1 = outlines[element, corner + 1, 0], outlines[element, corner + 1, 1]
            if (y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0):
                inside = not inside
        if inside:
            return element
    return -1


@compiled
def elements_at(outlines: Floats, x: Floats, y: Floats) -> Ints:
    found = np.empty(len(x), np.int64)
    for index in range(len(x)):
        found[index] = element_at(outlines, x[index], y[index])
    return found
