"""Means of recent frames, for a search. A faint spot shows only in many, and a quick one in few."""

from typing import Any

import numpy as np

from ..arrays import Singles

_PER_LEVEL, _LEVELS = 4, 4
# Detectors flag a gap or a bad pixel with their largest number. Sums of larger floats overflow.
_LEAST_FLAG, _LARGEST_FLOAT = 2**31 - 1, 1e18


class Sums:
    """The last two means of 1, 4, 16 and 64 frames. None of them is changed once it is made."""

    def __init__(self) -> None:
        self.count = 0
        self.pairs: list[tuple[Singles, Singles | None]] = []
        self._open: dict[int, Singles] = {}
        self._fresh = 0

    def add(self, image: Singles) -> None:
        self.count += 1
        for level in range(_LEVELS):
            before = self.pairs[level][0] if level < len(self.pairs) else None
            self.pairs[level : level + 1] = [(image, before)]
            self._fresh = max(self._fresh, level + 1)
            if level + 1 == _LEVELS:
                return
            image = image + self._open.pop(level) if level in self._open else image
            if self.count % _PER_LEVEL ** (level + 1):
                self._open[level] = image
                return
            image = image * np.float32(1 / _PER_LEVEL)

    def take_fresh(self) -> list[tuple[Singles, Singles | None]]:
        """The pairs that are new since the last call."""
        fresh, self._fresh = self.pairs[: self._fresh], 0
        return fresh[:1] + [pair for pair in fresh[1:] if pair[1] is not None]


def image_of(frame: Any) -> Singles:
    """A copy, with NaN for what is no number, and for flags."""
    with np.errstate(over="ignore"):
        image = np.array(frame, np.float32, order="C")
    if frame.dtype.itemsize > 2 or frame.dtype.kind == "f":
        largest = _LARGEST_FLOAT if frame.dtype.kind == "f" else _LEAST_FLAG
        image[~(np.abs(image) < largest)] = np.nan
    elif frame.dtype.kind != "b" and min(frame.shape) > 1:
        # A small type's flag is also its saturation, but only a gap crosses the whole frame.
        for lines, copies in ((frame, image), (frame.T, image.T)):
            full = np.flatnonzero(lines[:, 0] == (flag := np.iinfo(frame.dtype).max))
            copies[full[(lines[full] == flag).all(axis=1)]] = np.nan
    return image
