"""The other spots beside one that has been found, or that were fitted as one with it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Point
from ..events import Events
from ..learning.decomposition import Decomposer
from ..learning.fit import Fit
from ..learning.sources import Sources
from ..learning.surroundings import view_reach
from ..learning.view import Path, View
from ..model.mask import Mask
from ..model.mixture import Mixture
from ..model.scene import PIXEL_VARIANCE
from ..stream.history import NO_SHIFTS, Window


class Neighbours(NamedTuple):
    sources: Sources
    seconds: float
    path: Path
    """That of the sources' frame, on the detector."""

    @property
    def place(self) -> Point:
        """Our spot's mean one."""
        x, y = self.path.places.mean(axis=0) + self.sources.own.centroid
        return float(x), float(y)

    def alone(self, events: Events) -> Window:
        window = Window(events, NO_SHIFTS)
        return window.only(~self.sources.is_foreign(self.path.offsets(window)))


def neighbours_of(fit: Fit, events: Events, mask: Mask, near: Point) -> Neighbours | None:
    """Ours is the one at `near`. None if there is no other."""
    excerpt, dims = fit.excerpt, mask.dims
    path = Path(excerpt.events["t"].copy(), fit.run.path, excerpt.ended - excerpt.began)
    pixels = PIXEL_VARIANCE * (not (events["x"][:64] % 1).any())
    reach = view_reach(fit.scene.width(dims), mask)
    if (view := View.of(Window(events, NO_SHIFTS), path, reach, mask, pixels)) is None:
        return None
    start = Mixture.gaussian(fit.run.photons, (0.0, 0.0), fit.scene.spot, dims)
    found = Decomposer(view, pixels).fit(start.blurred(2 * pixels))
    sources = Sources.of(found, view, tuple(np.subtract(near, path.places.mean(axis=0))))
    if sources and sources.others:
        sources = sources.without_former_places(
            events["t"], path.offsets(Window(events, NO_SHIFTS))
        )
    return Neighbours(sources, view.seconds, path) if sources and sources.others else None
