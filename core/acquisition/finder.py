"""From a window of events to a spot that is surely there: propose, fit, test, choose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..arrays import Floats, Point
from ..events import SECOND, Events
from ..evidence.window import WAYPOINT
from ..learning.excerpt import cut_excerpt
from ..learning.fit import Fit, Fitter, could_be_a_spot, usual_diffusion, widest_spot
from ..learning.survey import Survey, best_gaussian
from ..learning.view import Path
from ..model.mask import Mask
from ..model.mixture import Mixture
from ..model.scene import PIXEL_VARIANCE, Scene, photon_variance
from ..plan import plan
from ..state.loop_state import LoopState
from ..stream.history import NO_SHIFTS, Window
from .decoys import Decoys
from .flashes import EVENTS_TO_SEE_FLASHES, flash_size, is_one_flash
from .hot_pixels import mask_hot_pixels
from .impostors import pixel_evidence
from .scan import LEAST_EVIDENCE, Peak, find_peaks
from .sighting import fit_sighting
from .sweep import Sweep

# For each look, since a fit costs far more than the scan.
_MOST_FITS = 4
# Far enough out to measure the background beside the spot.
_REACH_IN_WIDTHS, _LEAST_REACH = 6.0, 5.0
# The σ that a core of 2×2 cells suits best, and the share of that spot's light in it.
_WIDTH_PER_CELL = 0.7
_CORE_SHARE = 0.7
# With fewer, the fit's evidence is a poor approximation.
_FEWEST_PHOTONS = 16
# Two spots look like one long one at first, and the brighter cannot be told for a while.
_PHOTONS_TO_TRUST_A_LONG_SPOT = 100
_PHOTONS_TO_BREAK_A_TIE, _PHOTONS_TO_BREAK_A_SURE_TIE = 300, 700
# A smaller fit is cheap to repeat, and may yet turn out to be a spot.
_EVENTS_TO_KNOW_A_DECOY = 2000
# A nearer spot would have shown by then. On more background it takes longer.
_PHOTONS_OF_PATIENCE, _CONTRAST_OF_DOUBLE_PATIENCE = 100, 3.5
# In a long window even a slight unevenness would earn as much as the false-lock rate asks for.
_FEWEST_TRIALS = 0.005
_BACKGROUND_OF_A_WARM_PIXEL = 5
# Anything narrower is a pixel. A spot must beat warm ones by up to this many nats.
_NARROWEST_SPOT = 0.4
_OVER_PIXELS = 13.0
# Started from too little motion, a fit settles on a wide, still spot instead.
_LIVELY = 3.0
# One place is tried, and not every place again and again.
_EVIDENCE_AT_A_GIVEN_START = 4.0


@dataclass(frozen=True)
class Spot:
    fit: Fit
    place: Point
    """On the detector, at the end of the fit."""
    width: float
    """The geometric mean of its σ along each axis."""
    survey: Survey | None = None


class _Verdict(Enum):
    LIGHT = auto()
    UNSURE = auto()
    IMPOSTOR = auto()


class Finder:
    def __init__(self, state: LoopState) -> None:
        settings, mask, history = state.settings, state.mask, state.history
        self._state, self._history = state, history
        self._settings, self._mask, self._fitter = settings, mask, Fitter(settings, mask)
        self._decoys = Decoys()
        self.sweep = Sweep(settings, mask, history)
        given = settings.spot.gaussian
        self._given_width = None if given is None else math.sqrt(given[0, 0])
        self.finds_hot_pixels = plan(settings).hot_pixels
        self.refusal: str | None = None
        """Why plain light that it has seen is no spot."""
        self._widest = widest_spot(settings)

    def find(
        self,
        window: Window,
        near: Point | None = None,
        is_wanted: Callable[[Peak], bool] = lambda _: True,
        patient: bool = False,
        trials: float = 1.0,
    ) -> Spot | None:
        """The spot nearest to `near`, or else the one that pins its position best.

        If `patient`, a spot away from `near` must wait until a fainter, nearer one would show.
        `window` is the most promising of this many `trials`.
        """
        peaks = self._peaks(window := window.since_silence())
        if peaks and self.finds_hot_pixels and mask_hot_pixels(window.events, self._mask):
            peaks = self._peaks(window)
        if not peaks:
            return None
        recent = self._history.last(EVENTS_TO_SEE_FLASHES).events
        # The square, because the largest flashes are many times the typical one.
        caution = flash_size(recent, peaks[0], self._mask) ** 2
        peaks = [peak for peak in peaks if peak.evidence >= caution * LEAST_EVIDENCE]
        peaks = [peak for peak in peaks if is_wanted(peak) and not self._is_one_pixel(window, peak)]
        peaks.sort(key=lambda peak: math.dist(near, peak[:2]) if near else -peak.sharpness)
        spots, unsure = list[Spot](), list[Peak]()
        for peak in peaks[:_MOST_FITS]:
            if self._decoys.explain(window, peak):
                continue
            places = self._mask.width * self._mask.height / (2 * peak.cell) ** self._mask.dims
            chances = trials * max(places / len(window.events), _FEWEST_TRIALS)
            needed = caution * math.log(chances / self._settings.tracker.false_lock)
            spot = self._confirm(window, peak, near, needed)
            if spot is None:
                unsure.append(peak)
            elif near is not None:
                rivals = [peak.excess / _CORE_SHARE for peak in unsure]
                rival = max([patient * self._unseen_rival(spot, near), *rivals])
                return spot if _is_clear_of(spot, rival) else None
            elif all(_are_apart(spot, other) for other in spots):
                spots.append(spot)
        return _best_of(spots, unsure) if spots else None

    def find_at_start(self, window: Window, start: Point) -> Spot | None:
        """Where the user says that there is a spot, a little evidence is enough."""
        if self.finds_hot_pixels:
            mask_hot_pixels(window.events, self._mask)
        width = self._given_width or min(2.0, self._widest / 2)
        cell = max(width / _WIDTH_PER_CELL, self._settings.tracker.start_sigma or 0.0)
        fit = self._fit(window.since_silence(), Peak(*start, cell, 0.0, 0.0, 0.0), 0.0)
        if fit is None or fit.evidence < _EVIDENCE_AT_A_GIVEN_START:
            return None
        return self._spot(fit) if self._judge(fit) is _Verdict.LIGHT else None

    def find_restless(self, near: Point | None) -> Spot | None:
        """A spot that is too dim, and moves too much, to make a peak."""
        if (sighting := self.sweep.look()) is None:
            return None
        peak = Peak(*sighting.place, sighting.width / _WIDTH_PER_CELL, 0.0, 0.0, 0.0)
        if flash_size(self._history.last(EVENTS_TO_SEE_FLASHES).events, peak, self._mask) > 1:
            return None
        fit = fit_sighting(sighting, self._fitter, self._mask)
        if fit is None or is_one_flash(fit) or self._judge(fit) is not _Verdict.LIGHT:
            return None
        # The sweep has found it enough on an even background, so it must keep most of that.
        needed = min(fit.evidence / 2, -math.log(self._settings.tracker.false_lock))
        window = self._history.last(self._history.count_since(fit.excerpt.began - 1))
        seen = self._survey(Window(window.events, NO_SHIFTS), fit, None, None)
        if seen is None or not seen.bears_out(fit.run.photons, fit.evidence, needed):
            return None
        spot = self._spot(fit)
        return spot if near is None or _is_clear_of(spot, self._unseen_rival(spot, near)) else None

    def _unseen_rival(self, spot: Spot, near: Point) -> float:
        """How many photons a spot nearer than `spot` may have given without showing."""
        if math.dist(near, spot.place) <= 4 * self._widths(spot.fit)[1]:
            return 0.0
        return _PHOTONS_OF_PATIENCE * (1 + _CONTRAST_OF_DOUBLE_PATIENCE / spot.fit.scene.contrast())

    def _confirm(
        self, window: Window, peak: Peak, near: Point | None, needed: float
    ) -> Spot | None:
        """A spot must predict the counts far better than the scatter about it could by chance."""
        window = Window(window.events, NO_SHIFTS)
        first = self._fit(window, peak, needed / 2)
        if first is None or first.run.photons < _FEWEST_PHOTONS or first.evidence < needed:
            return None
        seen, verdict = self._survey(window, first, peak, near), _Verdict.IMPOSTOR
        fit, whole, hollowness, is_too_wide = first, peak, 1.0, False
        if seen and (len(seen.sources.own) > 1 or seen.sources.others or seen.plane is not None):
            gaussian, floor, _, _ = best_gaussian(seen.sources.own, seen.sources.floor)
            (x, y), width = seen.middle + gaussian.centroid, float(gaussian.widths[0])
            whole = Peak(x, y, width / _WIDTH_PER_CELL, _CORE_SHARE * gaussian.light, floor, 0.0)
            # The Gaussian that fits a ring is a good deal wider than the ring's own light.
            hollowness = max(gaussian.width / seen.sources.own.width, 1.0) ** 2
            is_too_wide = not could_be_a_spot(gaussian.covariance / hollowness, self._settings)
            fit = self._fit(seen.alone(window), whole, needed / 2, seen.plane)
        dispersion = seen.dispersion if seen else 1.0
        is_borne_out = seen and fit and seen.bears_out(fit.run.photons, fit.evidence, needed)
        if fit and is_borne_out and self._is_at(fit, whole):
            narrow, wide = self._widths(fit)
            is_early = wide > 2 * narrow and fit.run.photons < _PHOTONS_TO_TRUST_A_LONG_SPOT
            if is_early or is_one_flash(fit):
                return None
            if (verdict := self._judge(fit, hollowness)) is _Verdict.LIGHT:
                return replace(self._spot(fit), survey=seen)
        is_plain = len(first.excerpt.events) > _EVENTS_TO_KNOW_A_DECOY
        is_plain &= first.evidence * dispersion > 2 * needed
        if verdict is _Verdict.IMPOSTOR and (is_plain or is_too_wide):
            radius = 2 * seen.sources.own.width if seen and whole is not peak else 0.0
            self._decoys.remember(window, peak, whole[:2], radius)
            if self._widths(first)[0] > _NARROWEST_SPOT:
                self.refusal = (
                    f"there is no lock on the light at ({whole.x:.0f}, {whole.y:.0f}), which is "
                    f"part of a pattern, or has a σ over {self._widest:.3g} px. If it is the "
                    "beam, give its middle as tracker.start and its width as spot.sigma"
                )
        return None

    def _is_at(self, fit: Fit, peak: Peak) -> bool:
        """And has not slid off to other light."""
        wide = self._widths(fit)[1]
        return math.dist(np.median(fit.run.path, axis=0), peak[:2]) < 2 * peak.cell + wide

    def _survey(
        self, window: Window, fit: Fit, peak: Peak | None, near: Point | None
    ) -> Survey | None:
        """Along the fit's path, or about the peak if other light has led the fit astray."""
        excerpt, scene, places, dims = fit.excerpt, fit.scene, fit.run.path, self._mask.dims
        shape, rate = scene.spot, fit.run.photons / excerpt.seconds
        if peak and (not self._is_at(fit, peak) or self._widths(fit)[1] > 2 * peak.cell):
            shape = (_WIDTH_PER_CELL * peak.cell) ** 2 * np.eye(2)
            places, rate = np.tile(peak[:2], (len(places), 1)), peak.excess / excerpt.seconds
        path = Path(excerpt.events["t"].copy(), places, excerpt.ended - excerpt.began)
        pixels = PIXEL_VARIANCE * (not (window.events["x"][:64] % 1).any())
        spot = Mixture.gaussian(rate, (0.0, 0.0), shape, dims).blurred(2 * pixels)
        # Whoever names a place or a width means one spot, however crowded it is.
        joins = near is None and self._given_width is None
        width = float(spot.widths[0])
        if peak:
            # `near` chooses among this peak's sources. Those beyond it have peaks of their own.
            x, y = peak[:2] + np.clip(
                np.subtract(near or peak[:2], peak[:2]), -peak.cell, peak.cell
            )
            near = x, y
        return Survey.of(window, path, self._mask, pixels, spot, width, pixels, 0.0, near, joins)

    def _peaks(self, window: Window) -> list[Peak]:
        largest = self._widest / _WIDTH_PER_CELL
        return [
            peak
            for peak in find_peaks(window.events, self._mask)
            if peak.cell <= largest and not self._decoys.explain(window, peak)
        ]

    def _fit(
        self, window: Window, peak: Peak, hopeless_below: float, plane: Floats | None = None
    ) -> Fit | None:
        """Fit about `peak`, and again over a wider area if the spot proves wider."""
        # The mirror holds still while there is no lock, so its shift is put back afterwards.
        window = Window(window.events, NO_SHIFTS)
        middle, width, fit = peak[:2], _WIDTH_PER_CELL * peak.cell, None
        if peak.excess > 0 and len(core := _core_of(window, peak, self._mask)) > 1:
            middle = float(core["x"].mean()), float(core["y"].mean())
            width = min(width, max(1.2 * float(core["x"].std()), 1.2 * float(core["y"].std()), 0.5))
        waypoints, start_variance = np.array([(0, *middle, 0)], WAYPOINT), width**2
        for _ in range(3):
            reach = max(_REACH_IN_WIDTHS * width, _LEAST_REACH)
            excerpt = cut_excerpt(window, waypoints, reach, self._mask, plane=plane)
            if excerpt is None:
                return None
            if fit is None:
                seconds = (int(window.events[-1]["t"]) - int(window.events[0]["t"])) / SECOND
                count = len(excerpt.events) * seconds / excerpt.seconds
                rate = (peak.excess / _CORE_SHARE or count / 3) / seconds
                density = peak.density / seconds or len(excerpt.events) / excerpt.volume / 2
                diffusion = self._settings.motion.diffusion
                diffusion = diffusion or _LIVELY * usual_diffusion(
                    self._settings.motion.model, width, rate
                )
                guess = Scene(rate, density, width**2 * np.eye(2), diffusion, 0.0, peak[:2])
            else:
                guess = fit.scene
            fit = self._fitter.fit(excerpt, guess, start_variance, 8, hopeless_below)
            width = self._widths(fit)[1]
            if 4 * width < reach or width > self._widest or fit.evidence < hopeless_below:
                break
        return fit

    def _widths(self, fit: Fit) -> tuple[float, float]:
        dims = self._mask.dims
        widths = np.sqrt(np.linalg.eigvalsh(fit.scene.spot[:dims, :dims]))
        return float(widths[0]), float(widths[-1])

    def _judge(self, fit: Fit, hollowness: float = 1.0) -> _Verdict:
        narrow, shape = self._widths(fit)[0], fit.scene.spot / hollowness
        if fit.run.photons < _FEWEST_PHOTONS or not could_be_a_spot(shape, self._settings):
            return _Verdict.IMPOSTOR
        if not self.finds_hot_pixels or max(self._mask.width, self._mask.height) <= 3:
            return _Verdict.LIGHT
        if narrow <= _NARROWEST_SPOT or fit.evidence <= (pixels := pixel_evidence(fit.excerpt)):
            return _Verdict.IMPOSTOR
        # A warm pixel is always there, so chance gets many tries at dressing it up as a spot.
        is_sure = fit.evidence > pixels + min(2 * pixels, _OVER_PIXELS)
        return _Verdict.LIGHT if is_sure else _Verdict.UNSURE

    def _is_one_pixel(self, window: Window, peak: Peak) -> bool:
        """A pixel too weak to be masked would otherwise be fitted over and over."""
        if not self.finds_hot_pixels or peak.cell > 2:
            return False
        core = _core_of(window, peak, self._mask)
        _, counts = np.unique(np.rint(core["x"]) + 1j * np.rint(core["y"]), return_counts=True)
        is_one = len(counts) > 0 and counts.max() - peak.density > 0.8 * peak.excess
        if is_one and peak.density > _BACKGROUND_OF_A_WARM_PIXEL:
            self._decoys.remember(window, peak)
        return is_one

    def _spot(self, fit: Fit) -> Spot:
        moments = fit.run.moments
        place = float(moments[1]), float(moments[2]) if self._mask.dims == 2 else 0.0
        return Spot(fit, place, math.sqrt(math.prod(self._widths(fit)) + PIXEL_VARIANCE))


def _core_of(window: Window, peak: Peak, mask: Mask) -> Events:
    core = window.events.compress(np.abs(window.events["x"] - peak.x) < peak.cell)
    return core.compress((np.abs(core["y"] - peak.y) < peak.cell) & mask.passes(core))


def _are_apart(spot: Spot, other: Spot) -> bool:
    return math.dist(spot.place, other.place) > 2 * math.sqrt(other.fit.scene.spot[0, 0])


def _best_of(spots: list[Spot], unsure: list[Peak]) -> Spot | None:
    """None while one of the others, or a peak that is `unsure`, may yet prove as good."""
    best = spots[0]
    for spot in spots[1:]:
        best = spot if _worth(*_size(spot), best) > best.fit.run.photons else best
    sure = [_size(spot) for spot in spots if spot is not best]
    for other in best.survey.sources.others if best.survey else ():
        sure.append((other.light, other.width))
    rival = max((_worth(photons, width, best) for photons, width in sure), default=0.0)
    patience = max(rival / best.fit.run.photons, 1.0)
    if not _is_clear_of(best, rival, patience * _PHOTONS_TO_BREAK_A_SURE_TIE):
        return None
    # A peak gives its width only to within a factor of two.
    width = _size(best)[1]
    rivals = (
        peak.excess / _CORE_SHARE * min(2 * width / (_WIDTH_PER_CELL * peak.cell), 1) ** 2
        for peak in unsure
    )
    return best if _is_clear_of(best, max(rivals, default=0.0)) else None


def _size(spot: Spot) -> tuple[float, float]:
    """Its photons and its width."""
    return spot.fit.run.photons, spot.width


def _worth(photons: float, width: float, spot: Spot) -> float:
    """How many photons of `spot` pin a position as well. Widths that may be alike count as such."""
    own_photons, own_width = _size(spot)
    if abs(math.log(width / own_width)) < 0.1 + 3 * math.sqrt(1 / photons + 1 / own_photons):
        return photons
    contrast = spot.fit.scene.contrast()
    its_contrast = contrast * photons / own_photons * (own_width / width) ** 2
    return (
        photons * photon_variance(own_width**2, contrast) / photon_variance(width**2, its_contrast)
    )


def _is_clear_of(spot: Spot, rival: float, enough: float = _PHOTONS_TO_BREAK_A_TIE) -> bool:
    """Whether enough photons have come to prefer `spot` to one that has given `rival`."""
    photons = spot.fit.run.photons
    return photons > enough or photons - rival > 3 * math.sqrt(photons + rival)
