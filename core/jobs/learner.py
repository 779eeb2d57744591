"""The jobs themselves: search, reacquire, and review the light and the motion.

They read a copy of the loop's state, and change it only through `core.state`, which notes each
change for the loop to make too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from importlib import import_module

import numpy as np

from ..acquisition.finder import Finder, Spot
from ..acquisition.flashes import earlier_mates
from ..acquisition.hot_pixels import mask_hot_pixels
from ..acquisition.odds_map import OddsMap
from ..acquisition.pulse_search import TIGHT_GATE
from ..acquisition.reacquisition import LastSeen, Reacquisition
from ..acquisition.scan import find_peaks
from ..arrays import Point
from ..events import EVENT
from ..evidence.whiteness import Alarms
from ..evidence.window import WAYPOINT
from ..learning.fit import DIFFUSION
from ..learning.light import LightLearner
from ..learning.survey import best_gaussian
from ..model.scene import Scene
from ..state import light
from ..state.loop_state import LoopState
from ..state.surroundings import set_duty
from .search import EVENTS_FOR_STRIPES, Quest, Search, unless_another

_EVENTS_FOR_HOT_PIXELS = 4096
_PHOTONS_TO_CHECK_THE_WIDTH, _PHOTONS_TO_KNOW_THE_MOTION = 100, 8192
# A narrower source is looked for inside a spot of at least this σ, with this share of it or less.
_WIDE, _NARROWER, _MOST_EVENTS_TO_NARROW = 3.0, 1 / 3, 2**18


class Learner:
    def __init__(self, state: LoopState) -> None:
        self.light = LightLearner(state)
        self.motion = self.light.motion
        self.settings, self.given_picture = state.settings, state.given_picture
        self.state, self._bank, self._history = state, state.bank, state.history
        self._search: Search | None = None

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self.state)

    def compile_steps(self) -> list[Callable[[], object]]:
        event = np.zeros(1, EVENT)
        return [
            self.light.fitter.compile,
            lambda: OddsMap(np.ones((2, 2), bool), 1.0).take_in(event),
            lambda: find_peaks(event, self.state.mask),
            lambda: (earlier_mates(event, 1.0, 1.0), self._history.count_since(0)),
            self.light.surroundings.compile,
            lambda: self.state.settings.spot.pulse_rate and import_module("scipy.fft"),
        ]

    def search(self, quest: Quest) -> int | None:
        """One look. Unless it locks, returns the history's count at which to look again."""
        if self._search is None or self._search.quest.number != quest.number:
            self._search = Search(quest, self.state, self._finder, self.light)
        if isinstance(found := self._search.look(), int):
            return found
        spot, is_same_spot, beacon = found
        if beacon:
            set_duty(self.state, min(TIGHT_GATE * beacon.train.width, 1.0))
        self._adopt(spot, is_same_spot)
        if beacon:
            self.light.timing.follow(beacon.train, spot.fit.run.photons, beacon.length)
        return None

    def reacquire(self, last_seen: LastSeen) -> None:
        """Look for the spot, dimmer or elsewhere, among the events since it was last sure."""
        state, dark = self.state, self._history.count_since(last_seen.lit)
        if dark < self.light.timing.events_to_show_a_rate():
            return
        reacquisition = Reacquisition(self._finder, self._history, state.mask, last_seen)
        # A lock that never saw a photon was only a start, and says little about the spot.
        spot = reacquisition.find(self._history.last(dark), patient=not state.age)
        if spot := unless_another(spot, state):
            # A spot that is back where it was has faded, and not run. Its few photons say far
            # less of its motion than a long lock did.
            has_stayed = math.dist(spot.place, last_seen.place) < state.width
            is_known = state.age > _PHOTONS_TO_KNOW_THE_MOTION and not self._bank.model.modes.count
            diffusion = self._bank.scene.diffusion if has_stayed and is_known else None
            self._adopt(spot, reacquisition.is_like(spot), diffusion)

    def review_motion(self, alarms: Alarms) -> None:
        lines = len(self._bank.dynamics.lines)
        self.motion.review(alarms)
        # An unknown vibration has been making the spot look wide.
        if len(self._bank.dynamics.lines) != lines:
            light.hasten_review(self.state)
        self.motion.refresh()

    def reconsider_motion(self, _: None) -> None:
        if self.state.readers.lock.following:
            self.motion.reconsider()

    def look_about(self, allowed_from: float) -> None:
        self._map_stripes()
        self.light.look(allowed_from)
        self.motion.refresh()

    def review_light(self, due_at: float) -> int | None:
        """If the lock should begin again, returns how many events to search."""
        state = self.state
        # The dark would pass for a dimmer spot. The loop asks again when the light is back.
        if state.readers.lock.coasting:
            return light.schedule_review(state, 0.0, 0.0, due_at)
        was_misled = self.mask_hot_pixels(_EVENTS_FOR_HOT_PIXELS) | self._map_stripes()
        is_unchecked = (
            state.settings.spot.gaussian is not None and not state.notes.has_checked_width
        )
        if is_unchecked and state.age > _PHOTONS_TO_CHECK_THE_WIDTH:
            self._check_width()
        events = self._history.count_since(int(state.readers.track.began))
        if state.age >= due_at and (spot := self._narrower_source(events)):
            self._adopt(spot)
        elif self.light.review(due_at, was_misled):
            self.motion.refresh()
        else:
            return events
        return None

    def follow_from(
        self, t: int, place: Point, scene: Scene, sigma: float | None, is_same_spot: bool = False
    ) -> None:
        """Lock with no search. It fits nothing, so the loop runs it itself."""
        x, y = np.subtract(place, self.state.shift(t)).tolist()
        self.light.begin(scene, np.array([(t, x, y, 0.0)], WAYPOINT), 0.0, is_same_spot)
        spread = self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2)
        light.begin_lock(self.state, t, self._bank.prior((x, y), spread), t)
        self.motion.begin()

    def mask_hot_pixels(self, count: int) -> bool:
        """Look for them among the last `count` events. True if there were any."""
        events, readers = self._history.whole(count).events, self.state.readers
        found = self._finder.finds_hot_pixels and mask_hot_pixels(events, self.state.mask)
        if found:
            self.light.surroundings.recount(events, readers.review.rate * readers.lock.following)
        return found

    def _map_stripes(self) -> bool:
        return any(map(self.light.surroundings.map_stripes, EVENTS_FOR_STRIPES))

    def _narrower_source(self, events: int) -> Spot | None:
        """A glow is found before a source in it, which has fewer photons but says more."""
        state, width = self.state, self.state.width
        is_given = state.start is not None or state.settings.spot.gaussian is not None
        if is_given or width < _WIDE or state.notes.speckle:
            return None
        window = self._history.last(min(events, _MOST_EVENTS_TO_NARROW))
        spot = self._finder.find(window, is_wanted=lambda peak: peak.cell < 2 * _NARROWER * width)
        if spot is None or spot.width > _NARROWER * width:
            return None
        new, old = (
            one.signal_rate / one.photon_variance() for one in (spot.fit.scene, state.seen_scene)
        )
        # An arc of a ring says more than the ring's Gaussian, but little of what its picture does.
        if (model := self._bank.model).picture.count:
            old = max(old, model.seen_rate / model.picture.variance.mean() / 2)
        return spot if new > old else None

    def _check_width(self) -> None:
        """A review looks only as far out as the given width suggests. A search does not."""
        state, place = self.state, self.state.place
        state.notes.has_checked_width = True
        for length in (2**10, 2**13, 2**16):
            if spot := self._finder.find(self._history.last(length), place):
                if math.dist(spot.place, place) < 3 * math.sqrt(spot.fit.scene.spot[0, 0]):
                    self.light.check(spot.fit, spot.fit.scene.signal_rate, state.background_rate)
                return

    def _adopt(
        self, spot: Spot, is_same_spot: bool = False, diffusion: float | None = None
    ) -> None:
        """`diffusion` takes the place of the fit's."""
        state, history, fit, excerpt = self.state, self._history, spot.fit, spot.fit.excerpt
        run, times, shift = fit.run, excerpt.events["t"], state.shift(excerpt.ended)
        if (gaps := np.diff(times)).any():
            light.notice_tick(state, int(gaps[gaps > 0].min()))
        picks = np.linspace(0, len(times) - 1, int(min(run.photons / 32, 100)) + 2).astype(int)
        waypoints = np.empty(len(picks), WAYPOINT)
        waypoints["t"], waypoints["age"] = times[picks], run.photons * picks / picks[-1]
        waypoints["x"], waypoints["y"] = (run.path[picks] - shift).T
        moments, scene, dims = run.moments.copy(), fit.cautious_scene, state.mask.dims
        scene = scene if diffusion is None else replace(scene, diffusion=diffusion)
        self.light.begin(scene, waypoints, excerpt.volume, is_same_spot)
        moments[1 : 1 + dims] -= shift[:dims]
        if given := state.given_picture:
            floor = given.light * scene.background_density / scene.signal_rate
            moments[1 : 1 + dims] -= best_gaussian(given, floor).mixture.centroid[:dims]
        light.begin_lock(state, excerpt.ended, moments, run.t)
        self.motion.begin(float(fit.errors[DIFFUSION]) if diffusion is None else 0.0)
        if diffusion is None:
            self.motion.take_hint(fit)
        if seen := spot.survey:
            self.light.surroundings.take_the_slope(seen)
        if seen and seen.sources.others:
            path = seen.path._replace(places=seen.path.places - shift)
            self.light.surroundings.take_on(seen._replace(path=path), tuple(path.places[-1]))
        events = history.whole(history.count_since(excerpt.began - 1)).events
        self.light.surroundings.recount(events, run.photons / excerpt.seconds)
        self.light.check(fit, scene.signal_rate, state.readers.background.measured(excerpt.ended))
