"""Keeps positions in the pixels of the first image, when the camera's region (ROI) moves."""

from typing import Any

import numpy as np

from ...core.errors import PhotonlockError


class FirstRegion:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._first: list[tuple[int, int, int, bool]] | None = None

    def placed(self, image: Any, pixels: Any) -> Any:
        """`pixels` where the first region would show them. What they do not cover is NaN."""
        axes = [
            (axis["size"], axis["offset"], max(axis["binning"], 1), axis["reverse"])
            for axis in image["dimension"][:2]
        ]
        first = self._first = self._first or axes
        self.warnings = []
        # Another size is refused further on.
        if axes == first or [axis[0] for axis in axes] != [axis[0] for axis in first]:
            return pixels
        dx, dy, *_ = *map(_shift, axes, first), 0
        self.warnings = [
            f"the camera's region has moved by ({dx}, {dy}) pixels. Positions stay in those of the "
            "first region, and light outside that is not used: restart to take the new one"
        ]
        placed, (height, width) = np.full(pixels.shape, np.nan, np.float32), pixels.shape
        placed[_covered(dy, height), _covered(dx, width)] = pixels[
            _covered(-dy, height), _covered(-dx, width)
        ]
        return placed


def _shift(axis: tuple[int, int, int, bool], first: tuple[int, int, int, bool]) -> int:
    """Offsets are in the sensor's pixels, before any binning or reversal."""
    (_, offset, binning, is_reversed), moved = axis, axis[1] - first[1]
    if axis[2:] != first[2:] or moved % binning:
        raise PhotonlockError(
            f"its binning, direction or offset ({offset}) has changed, so its pixels are no longer "
            "the same: change it back, or restart"
        )
    return -moved // binning if is_reversed else moved // binning


def _covered(shift: int, length: int) -> slice:
    return slice(min(max(shift, 0), length), max(min(length + shift, length), 0))
