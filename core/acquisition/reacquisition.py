"""Looking for the spot that has just gone dark, without hopping to something else."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Point
from ..model.mask import Mask
from ..model.scene import Scene
from ..stream.history import History, Window
from .finder import Finder, Spot
from .scan import Peak

# Nearer than this it is ours. Farther off, its width and rate must be within these factors.
_NEAR_WIDTHS = 3.5
_LIKE_WIDTH, _LIKE_RATE = 2.5, 5.0
# A spot seldom jumps and fades at once, so a brief one must be nearer in rate.
_BRIEF_PHOTONS, _LIKE_RATE_IF_BRIEF = 100, 2.5


class LastSeen(NamedTuple):
    """The spot looked like `scene`, and was last surely at `place` at time `lit`."""

    scene: Scene
    place: Point
    lit: int


class Reacquisition:
    def __init__(self, finder: Finder, history: History, mask: Mask, seen: LastSeen) -> None:
        self._finder, self._history, self._mask = finder, history, mask
        self._scene, self._place, self._lit = seen
        self._width = seen.scene.width(mask.dims)

    def find(self, window: Window, patient: bool = False) -> Spot | None:
        """Our spot, dimmer or elsewhere."""
        spot = self._finder.find(window, self._place, self._may_be_ours, patient)
        if spot is None or self._is_near(spot.place):
            return spot
        return spot if patient or self.is_like(spot) else None

    def is_like(self, spot: Spot) -> bool:
        width = spot.fit.scene.width(self._mask.dims) / self._width
        rate = spot.fit.scene.signal_rate / self._scene.signal_rate
        is_brief = spot.fit.run.photons < _BRIEF_PHOTONS and not self._is_near(spot.place)
        like_rate = _LIKE_RATE_IF_BRIEF if is_brief else _LIKE_RATE
        return max(width, 1 / width) < _LIKE_WIDTH and max(rate, 1 / rate) < like_rate

    def _is_near(self, place: Point) -> bool:
        return math.dist(place, self._place) < _NEAR_WIDTHS * self._width

    def _may_be_ours(self, peak: Peak) -> bool:
        return self._is_near(peak[:2]) or not self._was_shining(peak)

    def _was_shining(self, peak: Peak) -> bool:
        """Whether `peak` stood out from its ring before our spot went dark."""
        history = self._history
        dark = history.count_since(self._lit)
        before = history.last(4 * dark, skip=dark).events
        apart = np.maximum(np.abs(before["x"] - peak.x), np.abs(before["y"] - peak.y))
        core, whole = (
            int(self._mask.passes(before.compress(apart < cells * peak.cell)).sum())
            for cells in (1, 3)
        )
        background = (whole - core) / (3**self._mask.dims - 1)
        expected = peak.excess * len(before) / max(dark, 1)
        return core - background > max(0.15 * expected, 3 * math.sqrt(background), 3)
