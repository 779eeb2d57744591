"""One look at the light about a path. The search and the lock both see the light through this."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Point
from ..evidence.rates import SURROUND_WIDTHS
from ..model.mask import Mask
from ..model.mixture import Mixture
from ..stream.history import Window
from .decomposition import Decomposer, Decomposition
from .sources import Sources
from .view import Path, View

# How far a view reaches: in the spot's widths, and in those of the widest light in it.
VIEW_WIDTHS, WIDEST_WIDTHS = 12.0, 5.0
# Of the detector's longer side.
_WIDEST_VIEW = 0.6


class Survey(NamedTuple):
    sources: Sources
    view: View
    decomposer: Decomposer
    path: Path
    middle: Floats
    """The view's mean place on the detector."""
    widest: float
    """The σ of the widest light in it."""

    @classmethod
    def of(
        cls,
        window: Window,
        path: Path,
        mask: Mask,
        pixel_variance: float,
        spot: Mixture,
        width: float,
        blur: float = 0.0,
        widest: float = 0.0,
        near: Point | None = None,
        joins: bool = False,
    ) -> "Survey | None":
        """`spot` is the first guess, in photons a second. None if only background is there.

        Ours is the source of about this `width` that is nearest to `near`, or else to the path.
        No blob is narrower than the variance `blur`. If it `joins`, a chain of spots is one source.
        """
        while True:
            reach = _reach(width, widest, mask)
            view = View.of(window, path, reach, mask, pixel_variance)
            if view is None or not view.counts.any():
                return None
            middle = path.places.mean(axis=0) + (window.shifts.mean(0) if len(window.shifts) else 0)
            decomposer = Decomposer(view, blur)
            found = decomposer.fit(spot.with_light(spot.light * view.seconds))
            place = (0.0, 0.0) if near is None else tuple(near - middle)
            sources = Sources.of(found, view, place, width)
            whole = sources and sources.own
            if sources and joins:
                sources, whole = sources.joined()
            seen = found.mixture + whole.as_one if whole else found.mixture
            widest = max(widest, float(seen.widths.max()))
            # A glow that fills the view would pass for a narrower halo, and a ring for an arc.
            if not _reach(0.0, widest, mask) >= 1.2 * reach:
                break
        if sources and sources.others:
            sources = sources.without_former_places(window.events["t"], path.offsets(window))
        return sources and cls(sources, view, decomposer, path, middle, widest)

    @property
    def plane(self) -> Floats | None:
        """The smooth background about our spot, as a + b x + c y on the detector. It is 1 there."""
        sources, (x, y) = self.sources, self.sources.own.centroid
        if sources.rest.slope is None:
            return None
        smooth, step = sources.rest._replace(mixture=sources.background), sources.own.width
        across, down = step * np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])
        levels = smooth.density(x + across, y + down)
        slope = (levels[1::2] - levels[::2]) / (2 * step * levels.mean())
        return np.append(1 - slope @ np.add(self.middle, (x, y)), slope)

    def bears_out(self, photons: float, evidence: float, needed: float) -> bool:
        """Whether most of a fit's `photons` are seen here, and its `evidence` is enough.

        What a slope or a rough floor would explain does not count.
        """
        own, rest, gain = self.sources.own, self.sources.rest, self.decomposer.gain_of_a_slope
        if rest.slope is None:
            evidence -= max(gain(rest.mixture) - gain(rest.mixture + own), 0.0)
        return 2 * own.light > photons and evidence > needed * self.dispersion

    @property
    def dispersion(self) -> float:
        """By what factor, at least, the counts scatter about the sources more than photons would.

        It is measured at the scale of our spot, so it says how easily a rough background could
        have made that.
        """
        view, sources, live = self.view, self.sources, self.view.live_areas
        lights = sum(sources.others, sources.own)
        expected = live * sources.rest._replace(mixture=lights).density(*view.middles)
        expected += live * (max(view.counts.sum() - expected.sum(), 0.0) / live.sum())
        across, down = view.smoothing(width := sources.own.width)
        misses, chance = across @ (view.counts - expected) @ down, across**2 @ expected @ down**2
        error = math.sqrt(2 * (math.tau * width**2) ** (view.dims / 2) / live.sum())
        return max(float(np.sum(live * misses**2) / np.sum(live * chance)) - 2 * error, 1.0)

    def alone(self, window: Window) -> Window:
        """Less the events of the other sources."""
        if not self.sources.others:
            return window
        return window.only(~self.sources.is_foreign(self.path.offsets(window)))


def best_gaussian(spot: Mixture, floor: float) -> Decomposition:
    """The likeliest Gaussian on a level floor for the light of `spot` on this one.

    Its middle is where a filter with no picture settles, so that is what `x, y` always means.
    """
    if len(spot) == 1:
        return Decomposition(spot, floor)
    # So many photons that the fit is run to its end.
    scale, middle = 1e6 / spot.light, spot.centroid
    light = Decomposition(spot.moved(-middle).with_light(1e6), scale * floor)
    fit = light._replace(mixture=light.mixture.as_one)
    for _ in range(2):
        reach = SURROUND_WIDTHS * float(fit.mixture.widths[0])
        view = View.of_counts(np.zeros(0), reach, spot.dims, False)
        counts = view.areas * light.density(*view.middles)
        fit = Decomposer(View.of_counts(counts, reach, spot.dims, False), 0.0).refined(fit)
    gaussian = fit.mixture.moved(middle).with_light(fit.mixture.light / scale)
    return Decomposition(gaussian, fit.floor / scale)


def _reach(width: float, widest: float, mask: Mask) -> float:
    wanted = max(VIEW_WIDTHS * width, WIDEST_WIDTHS * widest)
    return max(min(wanted, _WIDEST_VIEW * max(mask.width, mask.height)), 3 * width)
