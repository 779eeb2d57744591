"""The simulated array's elements, when `detector.layout` gives it a few large ones."""

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats
from ...core.events import Events
from ...core.model.lookup import elements_at, packed_outlines
from ...core.settings import Detector
from ...core.settings.layout import layout_of


class ElementArray:
    def __init__(self, detector: Detector) -> None:
        layout = layout_of(detector)
        self.count = len(layout.centres)
        self._centres, self._outlines = layout.centres, packed_outlines(layout)
        self._efficiencies = np.array(detector.efficiencies or np.ones(self.count))
        dark = np.cumsum(detector.dark_rates if any(detector.dark_rates) else layout.areas)
        self._dark_bounds = dark / dark[-1]

    def fired(
        self, x: Floats, y: Floats, is_signal: NDArray[np.bool_], luck: Floats
    ) -> NDArray[np.int64]:
        """The element that counts each event, or −1. `luck` is uniform from 0 to 1."""
        elements = self._dark_bounds.searchsorted(luck, side="right")
        hit = elements_at(self._outlines, x[is_signal], y[is_signal])
        elements[is_signal] = np.where(luck[is_signal] < self._efficiencies[hit], hit, -1)
        return elements

    def placed(self, events: Events) -> Events:
        """Replace each event's x, which is its element's number, by that element's centre."""
        events["x"], events["y"] = self._centres[events["x"].astype(np.int64)].T
        return events
