"""Looks at the light again now and then while it is locked.

Reviews come quickly while the lock is young, and ever more rarely after. The loop also calls one
when the light surprises it.
"""

import math
from dataclasses import replace

import numpy as np

from ..evidence.rates import RATE_MEMORY, SURROUND_WIDTHS
from ..evidence.window import LONGEST_INTERVAL, PHOTONS_PER_WINDOW, Waypoints
from ..model.given import with_given
from ..model.scene import Scene
from ..state import light
from ..state.loop_state import SHORTEST_CALM, LoopState, Notes
from ..state.surroundings import set_surround
from .contradictions import Contradictions
from .excerpt import Excerpt, cut_excerpt
from .fit import WIDTH, Fit, Fitter, could_be_a_spot
from .motion import MotionLearner
from .picture import MOST_PHOTONS, PictureLearner
from .sources import Sources
from .surroundings import Surroundings
from .survey import Survey
from .timing import PHOTONS_TO_TIME, Timing

# The width is then good to about 1%.
PHOTONS_PER_FIT = 4096

# About as many as an alarm takes to be raised.
_PHOTONS_AFTER_A_CHANGE = 768
# Of the lock between reviews. A loose one relies on them for its motion too.
_GROWTH, _GROWTH_OF_A_SHAPE, _GROWTH_IF_LOOSE = 2.0, 0.8, 0.25
_REACH_IN_WIDTHS = 6.0
# Over fewer ticks of a coarse clock, a span is too short by a good part of itself.
_TICKS_TO_SHOW_A_RATE = 20
# A view leaves out the oldest photons, which were placed less well.
_SHARE_IN_VIEW = 0.75
# A passer-by is sharp only in a short view, and a dim neighbour shows only in a long one.
_PHOTONS_OF_LOOKS, _LONGEST_WAIT_TO_LOOK = (96, 768), 16_384
# A lock this young, and this many widths off the nearest spot, has taken two for one.
_YOUNG_PHOTONS, _ASTRAY = 2000, 0.4
# Until then, one with the second ratio of variances claims an error that reaches either end. Few
# photons give the first by chance.
_LONG, _TOO_LONG, _SIGMAS_TO_EITHER = 2.0, 3.0, 3.0
_WIDTHS_TO_TIME = 2.0
# A better spot that shows in so young a lock was there all along, and the search overlooked it.
_PHOTONS_TO_CHOOSE = 400


class LightLearner:
    def __init__(self, state: LoopState) -> None:
        self.motion = MotionLearner(state)
        self.fitter = Fitter(state.settings, state.mask)
        self.surroundings = Surroundings(state)
        self.pictures = PictureLearner(state, self.surroundings)
        self.timing = Timing(state)
        self.contradictions = Contradictions(state)
        self._state, self._settings, self._bank = state, state.settings, state.bank

    def begin(self, scene: Scene, waypoints: Waypoints, volume: float, is_same_spot: bool) -> None:
        """Start from `scene`, as seen along `waypoints` over `volume` pixel-seconds."""
        state, old = self._state, self._state.notes
        is_free = not is_same_spot and self._settings.tracker.start is None
        state.notes = Notes(
            chooses_until=_PHOTONS_TO_CHOOSE * is_free,
            has_checked_width=old.has_checked_width,
        )
        if is_same_spot:
            kept = "picture_photons", "floor_per_photon", "middle_variance", "speckle"
            state.notes = replace(state.notes, **{name: getattr(old, name) for name in kept})
        self.timing.notice_bursts()
        self.pictures.begin(is_same_spot, scene.background_density / scene.signal_rate)
        light.begin_light(state, scene, waypoints, volume)
        self._settle()
        self.contradictions.check_pixels(self._bank.scene)

    @property
    def _longest_interval(self) -> float:
        """Blocks make events cheaper, and reviews must keep their share of the cost."""
        return LONGEST_INTERVAL * max(self._state.readers.pace.size / 8, 1)

    def excerpt(
        self, photons: float, widths: float = _REACH_IN_WIDTHS, is_whole: bool = False
    ) -> Excerpt | None:
        """The events about the waypoints of the last `photons`, or as much of it as there is.

        If it `is_whole`, those that were set aside are among them.
        """
        state, history = self._state, self._state.history
        # The fit knows nothing of knocks, so it must not span one.
        if (knocked_at := state.readers.review.knocked_at) >= 0:
            photons = min(photons, state.age - knocked_at - 1.5 * PHOTONS_PER_WINDOW)
            if photons <= 0:
                return None
        waypoints = state.waypoints()
        first = np.searchsorted(waypoints["age"], state.age - photons, side="right") - 1
        waypoints = waypoints[max(first, 0) :]
        count = history.count_since(int(waypoints["t"][0]) - 1)
        window = history.whole(count) if is_whole else history.last(count)
        stride = max(np.abs(np.diff(waypoints[axis])).max(initial=0) for axis in "xy")
        reach = widths * state.width + stride / 2 + self._bank.model.box_sway
        plane = background.plane if (background := state.readers.background).is_sloped else None
        return cut_excerpt(window, waypoints, reach, state.mask, history.gaps, plane)

    def look(self, allowed_from: float) -> None:
        """For other spots, when more light has come near ours."""
        notes = self._state.notes
        # Looks that keep coming, as on an uneven background, are spaced ever more widely.
        is_soon = self._state.age < allowed_from + 4 * notes.wait_to_look
        wait = min(2 * notes.wait_to_look, _LONGEST_WAIT_TO_LOOK)
        notes.wait_to_look = wait if is_soon else SHORTEST_CALM
        for photons in _PHOTONS_OF_LOOKS:
            if seen := self.surroundings.look(photons, False):
                self.surroundings.take_the_slope(seen)
            if seen and seen.sources.others:
                self._take_on(seen)
                notes.wait_to_look = SHORTEST_CALM
                break
        light.schedule_look(self._state, notes.wait_to_look)

    def _take_on(self, seen: Survey) -> None:
        """Follow the other spots, whose light has been counted as background until now."""
        seconds = seen.view.seconds
        self.surroundings.take_on(seen)
        volume = seconds * seen.view.live_areas.sum()
        set_surround(self._state, volume, seen.sources.floor / seconds)

    def review(self, due_at: float, was_misled: bool) -> bool:
        """False if the lock should begin again.

        `was_misled` says that the bank has been taking in a hot pixel or a stripe.
        """
        state, notes, age = self._state, self._state.notes, self._state.age
        alarmed, steady = was_misled or age < due_at, age - notes.steady_since
        self.timing.notice_bursts()
        is_timed = self._state.pulse_rate and not alarmed
        if is_timed and (near := self.excerpt(min(age, PHOTONS_TO_TIME), _WIDTHS_TO_TIME, True)):
            self.timing.review(near.events["t"].copy())
        photons = min(steady, _PHOTONS_AFTER_A_CHANGE if alarmed else PHOTONS_PER_FIT)
        in_view = max(photons, min(_SHARE_IN_VIEW * steady, MOST_PHOTONS) * (not alarmed))
        is_refinement = not alarmed and self.pictures.can_refine(in_view)
        # Speckle raises alarms all the time, and only a long view shows the light that lasts.
        if notes.speckle and self.pictures.learns:
            in_view, is_refinement = min(_SHARE_IN_VIEW * age, MOST_PHOTONS), True
        seen, changed = self.surroundings.look(in_view, not is_refinement), False
        if seen and seen.sources.others:
            may_be_two = age < _YOUNG_PHOTONS and self._settings.spot.gaussian is None
            may_choose = age < notes.chooses_until
            if (may_be_two and _is_astray(seen.sources)) or (
                may_choose and seen.sources.has_a_better
            ):
                return False
            self._take_on(seen)
            was_misled = True
        if seen:
            self.surroundings.take_the_slope(seen)
            is_refinement &= self.pictures.can_refine(seen.sources.own.light) or notes.speckle > 0
            changed = self.pictures.review(seen, is_refinement)
        fit = None
        is_stale = not notes.is_well_fitted or steady > self._longest_interval
        # A fit to a few thousand photons would see only the speckles of that moment.
        if (alarmed or was_misled or is_stale) and not (notes.speckle and self.pictures.learns):
            fit = self._fit(photons, 4 if alarmed or steady < PHOTONS_PER_FIT else 2)
            notes.is_well_fitted |= photons == PHOTONS_PER_FIT
        spot, has_picture = self._bank.scene.spot, bool(self._bank.model.picture.count)
        if fit is not None:
            self.check(fit, float(self._bank.model.seen_rate), state.background_rate)
            widening = np.trace(with_given(fit.scene, self._settings).spot) / np.trace(spot)
            is_wider = abs(math.log(widening)) / 2 > 3 * fit.errors[WIDTH]
            changed |= alarmed and is_wider and not has_picture
            if changed or was_misled or not alarmed:
                spot = fit.scene.spot
            if not alarmed and steady < 2 * RATE_MEMORY and not has_picture:
                self._take_the_rate_of(fit)
        notes.calm = SHORTEST_CALM if changed else notes.calm * (2 if alarmed else 0.5)
        if changed:
            notes.steady_since, notes.is_well_fitted = age - photons, False
        light.set_spot(state, spot)
        self._settle(due_at if alarmed and not changed else None)
        if fit is not None and (changed or not alarmed):
            self.motion.take_hint(fit)
        return True

    def _fit(self, photons: float, iterations: int) -> Fit | None:
        if (excerpt := self.excerpt(photons)) is None:
            return None
        state, model = self._state, self._bank.model
        self.fitter.follow(model.modes)
        may_relax = self.motion.takes_hints and bool(model.learns_relaxation)
        fit = self.fitter.fit(
            excerpt, state.seen_scene, state.width**2, iterations, may_relax=may_relax
        )
        return fit if self.is_a_spot(fit) else None

    def check(self, fit: Fit, seen_rate: float, background_rate: float) -> None:
        """Warn of any given setting that these rates of events contradict."""
        self.contradictions.check(fit, seen_rate, background_rate, self._state.age)

    def is_a_spot(self, fit: Fit) -> bool:
        """What a search would refuse is a ridge or a glow that the spot lies on."""
        return fit.evidence > 0 and could_be_a_spot(fit.scene.spot, self._settings)

    def _take_the_rate_of(self, fit: Fit) -> None:
        """The loop's own rate is the fresher, but only once it has forgotten the search's."""
        tick = int(self._state.readers.lock.grain)
        if fit.excerpt.ended - fit.excerpt.began > _TICKS_TO_SHOW_A_RATE * tick:
            light.correct_rate(self._state, fit.scene.signal_rate, self._state.age)

    def _settle(self, review_at: float | None = None) -> None:
        state, notes, dims = self._state, self._state.notes, self._state.mask.dims
        picture, steady = self._bank.model.picture.mixture(dims), state.age - notes.steady_since
        reach = max(SURROUND_WIDTHS * state.width, picture.reach(4.0) if picture else 0.0)
        narrow, wide = np.linalg.eigvalsh(self._bank.scene.spot)
        may_be_two = steady < _YOUNG_PHOTONS and not picture and self.pictures.learns
        may_be_two &= bool(wide > _TOO_LONG * narrow) and dims == 2
        unsure = notes.middle_variance + may_be_two * (wide - _LONG * narrow) / _SIGMAS_TO_EITHER**2
        # A whole number of pixels across, to hold as many of their centres as its area says.
        light.settle_light(state, math.ceil(2 * reach) / 2, unsure, notes.speckle)
        growth = _GROWTH_OF_A_SHAPE if picture or may_be_two else _GROWTH
        if notes.is_loose and steady < PHOTONS_PER_FIT:
            growth = _GROWTH_IF_LOOSE
        # A fit of full length is as good as any later one, and a change raises an alarm.
        enough = MOST_PHOTONS if self.pictures.learns else PHOTONS_PER_FIT
        wait = growth * steady if steady < enough else self._longest_interval
        notes.calm = min(max(notes.calm, SHORTEST_CALM), self._longest_interval)
        light.schedule_review(state, wait, notes.calm, review_at)


def _is_astray(sources: Sources) -> bool:
    own = sources.own
    distance = float(own.centroid @ np.linalg.solve(own.covariance, own.centroid))
    return distance > _ASTRAY**2 + _SIGMAS_TO_EITHER**2 / own.light
