"""Looks at the light again now and then while it is locked.

Reviews come quickly while the lock is young, and ever more rarely after. The loop also calls one
when the light surprises it.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimators.bank import Bank
from ..evidence.rates import RATE_MEMORY, SURROUND_WIDTHS
from ..evidence.readers import Readers
from ..evidence.window import LONGEST_INTERVAL, PHOTONS_PER_WINDOW, WAYPOINT, WAYPOINTS, Waypoints
from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from ..stream.history import History
from .contradictions import Contradictions
from .excerpt import Excerpt, cut_excerpt
from .fit import WIDTH, Fit, Fitter, could_be_a_spot
from .given import with_given
from .motion import MotionLearner
from .picture import MOST_PHOTONS, PictureLearner
from .sources import Sources
from .surroundings import Seen, Surroundings
from .timing import PHOTONS_TO_TIME, Timing

# The width is then good to about 1%.
PHOTONS_PER_FIT = 4096

# About as many as an alarm takes to be raised.
_PHOTONS_AFTER_A_CHANGE = 768
_SHORTEST_CALM = 2 * PHOTONS_PER_WINDOW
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


class Learner:
    def __init__(
        self, settings: Settings, bank: Bank, readers: Readers, history: History, mask: Mask
    ) -> None:
        self.motion = MotionLearner(settings, bank, readers)
        self.fitter = Fitter(settings, mask)
        self.surroundings = Surroundings(settings, bank, readers, history, mask)
        self.pictures = PictureLearner(settings, bank, readers, self.surroundings)
        self.timing = Timing(settings.spot, bank, readers, history)
        self.contradictions = Contradictions(settings)
        self.path = np.zeros(WAYPOINTS, WAYPOINT)
        """The ring that the loop writes waypoints into."""
        self._settings, self._bank, self._readers = settings, bank, readers
        self._window, self._rates, self._review = readers.window, readers.rates, readers.review
        self._history, self._mask = history, mask
        # Blocks make events cheaper, and reviews must keep their share of the cost.
        self._calm, self._steady_since = _SHORTEST_CALM, 0.0
        self._wait_to_look, self._is_well_fitted = _SHORTEST_CALM, False
        self._chooses_until = 0.0

    @property
    def age(self) -> float:
        """The lock's, in photons."""
        return self._window.age

    def begin(
        self, scene: Scene, waypoints: Waypoints, volume: float, is_same_spot: bool
    ) -> Floats:
        """Start from `scene`, as seen along `waypoints` over `volume` pixel-seconds.

        Returns the position less the middle of that scene's Gaussian.
        """
        photons = float(waypoints["age"][-1])
        self.path[: len(waypoints)] = waypoints
        self._window.closed, self._window.age, self._bank.model.seen_rate = (
            len(waypoints),
            photons,
            scene.signal_rate,
        )
        self._review.knocked_at = -1.0
        self._rates.photons = min(max(photons, PHOTONS_PER_WINDOW), RATE_MEMORY)
        self._rates.exposure = self._rates.photons / scene.signal_rate
        self._rates.local_volume, self._rates.local_noise = (
            volume,
            volume * scene.background_density,
        )
        self._calm, self._steady_since = _SHORTEST_CALM, 0.0
        self._wait_to_look, self._is_well_fitted = _SHORTEST_CALM, False
        self._review.looks_from, self._review.density = 0.0, scene.background_density
        is_free = not is_same_spot and self._settings.tracker.start is None
        self._chooses_until = _PHOTONS_TO_CHOOSE * is_free
        self.surroundings.begin()
        self.timing.notice_bursts()
        offset = self.pictures.begin(is_same_spot, scene.background_density / scene.signal_rate)
        self._put_in_force(scene)
        self.contradictions.check_pixels(self._bank.scene)
        return offset

    @property
    def _longest_interval(self) -> float:
        return LONGEST_INTERVAL * max(self._readers.pace.size / 8, 1)

    def waypoints(self) -> Waypoints:
        """Where the spot was at the end of each recent window, the oldest first."""
        windows = int(self._window.closed)
        return self.path.take(np.arange(max(windows - WAYPOINTS, 0), windows) % WAYPOINTS)

    def excerpt(
        self, photons: float, widths: float = _REACH_IN_WIDTHS, is_whole: bool = False
    ) -> Excerpt | None:
        """The events about the waypoints of the last `photons`, or as much of it as there is.

        If it `is_whole`, those that were set aside are among them.
        """
        # The fit knows nothing of knocks, so it must not span one.
        if self._review.knocked_at >= 0:
            photons = min(
                photons, self._window.age - self._review.knocked_at - 1.5 * PHOTONS_PER_WINDOW
            )
            if photons <= 0:
                return None
        waypoints = self.waypoints()
        first = np.searchsorted(waypoints["age"], self._window.age - photons, side="right") - 1
        waypoints = waypoints[max(first, 0) :]
        count = self._history.count_since(int(waypoints["t"][0]) - 1)
        window = self._history.whole(count) if is_whole else self._history.last(count)
        stride = max(np.abs(np.diff(waypoints[axis])).max(initial=0) for axis in "xy")
        reach = widths * self._width() + stride / 2 + self._bank.model.box_sway
        return cut_excerpt(window, waypoints, reach, self._mask, self._history.gaps)

    def look(self) -> Iterator[None]:
        """Call when `review.wants_look` is set."""
        review, age = self._review, float(self._window.age)
        # Looks that keep coming, as on an uneven background, are spaced ever more widely.
        is_soon = age < review.looks_from + 4 * self._wait_to_look
        wait = min(2 * self._wait_to_look, _LONGEST_WAIT_TO_LOOK)
        self._wait_to_look = wait if is_soon else _SHORTEST_CALM
        review.wants_look, review.looks_from = False, math.inf
        return self._looking()

    def _looking(self) -> Iterator[None]:
        for photons in _PHOTONS_OF_LOOKS:
            seen = yield from self.surroundings.look(photons, False)
            if seen and seen.sources.others:
                self._take_on(seen, photons)
                self._wait_to_look = _SHORTEST_CALM
                break
        rates, age = self._rates, self._window.age
        self._review.density = max(rates.local_noise, 0.0) / (rates.local_volume + 1e-300)
        self._review.looks_from = age + self._wait_to_look

    def _take_on(self, seen: Seen, photons: float) -> None:
        """Follow the other spots, whose light has been counted as background until now."""
        self.surroundings.follow_others(seen, photons)
        volume = min(self._rates.local_volume, seen.view.seconds * seen.view.live_areas.sum())
        self._rates.local_volume = volume
        self._rates.local_noise = volume * seen.sources.floor / seen.view.seconds

    def review(self, background_rate: float, was_misled: bool) -> Generator[None, None, bool]:
        """Yields between its steps, and returns False if the lock should begin again.

        `was_misled` says that the bank has been taking in a hot pixel or a noisy line.
        """
        review = self._review
        due_at, review.is_wanted = review.due, False
        review.due = review.alarms_from = math.inf
        return self._reviewing(due_at, background_rate, was_misled)

    def _reviewing(
        self, due_at: float, background_rate: float, was_misled: bool
    ) -> Generator[None, None, bool]:
        age = float(self._window.age)
        alarmed, steady = was_misled or age < due_at, age - self._steady_since
        self.timing.notice_bursts()
        if self._settings.spot.pulse_rate and not alarmed:
            near = self.excerpt(min(age, PHOTONS_TO_TIME), _WIDTHS_TO_TIME, is_whole=True)
            yield from self.timing.review(near.events["t"].copy()) if near else ()
        photons = min(steady, _PHOTONS_AFTER_A_CHANGE if alarmed else PHOTONS_PER_FIT)
        in_view = max(photons, min(_SHARE_IN_VIEW * steady, MOST_PHOTONS) * (not alarmed))
        is_refinement = not alarmed and self.pictures.can_refine(in_view)
        seen, changed = (yield from self.surroundings.look(in_view, not is_refinement)), False
        if seen and seen.sources.others:
            may_be_two = age < _YOUNG_PHOTONS and self._settings.spot.gaussian is None
            may_choose = age < self._chooses_until
            if (may_be_two and _is_astray(seen.sources)) or (
                may_choose and seen.sources.has_a_better
            ):
                return False
            self._take_on(seen, in_view)
            was_misled = True
        if seen and self.pictures.review(
            seen, is_refinement and self.pictures.can_refine(seen.sources.own.light)
        ):
            changed = True
        if self.pictures.photons:
            self._rates.exposure = self._rates.photons / self._bank.model.seen_rate
        fit = None
        if alarmed or was_misled or not self._is_well_fitted or steady > self._longest_interval:
            fit = yield from self._fit(photons, 4 if alarmed or steady < PHOTONS_PER_FIT else 2)
            self._is_well_fitted |= photons == PHOTONS_PER_FIT
        scene, has_picture = self.seen_scene(), bool(self._bank.model.picture.count)
        if fit is not None:
            self.check(fit, scene.signal_rate, background_rate)
            widening = np.trace(with_given(fit.scene, self._settings).spot) / np.trace(scene.spot)
            is_wider = abs(math.log(widening)) / 2 > 3 * fit.errors[WIDTH]
            changed |= alarmed and is_wider and not has_picture
            if changed or was_misled or not alarmed:
                scene = replace(scene, spot=fit.scene.spot)
            if not alarmed and steady < 2 * RATE_MEMORY and not has_picture:
                scene = self._with_rate_of(fit, scene)
        self._calm = _SHORTEST_CALM if changed else self._calm * (2 if alarmed else 0.5)
        if changed:
            self._steady_since, self._is_well_fitted = age - photons, False
        self._put_in_force(scene, due_at if alarmed and not changed else None)
        if fit is not None and (changed or not alarmed):
            self.motion.take_hint(fit)
        return True

    def _fit(self, photons: float, iterations: int) -> Generator[None, None, Fit | None]:
        if (excerpt := self.excerpt(photons)) is None:
            return None
        self.fitter.follow(self._bank.model.modes)
        may_relax = self.motion.takes_hints and bool(self._bank.model.learns_relaxation)
        fit = yield from self.fitter.steps(
            excerpt, self.seen_scene(), self._width() ** 2, iterations, may_relax=may_relax
        )
        return fit if self.is_a_spot(fit) else None

    def check(self, fit: Fit, seen_rate: float, background_rate: float) -> None:
        """Warn of any given setting that these rates of events contradict."""
        weight, age = float(self._bank.model.weight), float(self._window.age)
        self.contradictions.check(fit, weight * seen_rate, weight * background_rate, age)

    def is_a_spot(self, fit: Fit) -> bool:
        """What a search would refuse is a ridge or a glow that the spot lies on."""
        return fit.evidence > 0 and could_be_a_spot(fit.scene, self._settings)

    def hasten(self) -> None:
        """The next review is due now: an unknown vibration has been making the spot look wide."""
        if self._review.due < math.inf:
            self._review.due = self._window.age

    def _with_rate_of(self, fit: Fit, scene: Scene) -> Scene:
        """The loop's own rate is the fresher, but only once it has forgotten the search's."""
        if fit.excerpt.ended - fit.excerpt.began <= _TICKS_TO_SHOW_A_RATE * int(
            self._readers.lock.grain
        ):
            return scene
        self._bank.model.seen_rate = fit.scene.signal_rate
        self._rates.exposure = self._rates.photons / fit.scene.signal_rate
        return replace(scene, signal_rate=fit.scene.signal_rate)

    def seen_scene(self) -> Scene:
        return replace(self._bank.scene, signal_rate=float(self._bank.model.seen_rate))

    def _width(self) -> float:
        return self._bank.scene.width(self._mask.dims)

    def _put_in_force(self, scene: Scene, review_at: float | None = None) -> None:
        model, scene = self._bank.model, with_given(scene, self._settings, self._bank.model.weight)
        if self._settings.background.rate is not None:
            scene = replace(scene, background_density=scene.background_density * model.duty)
        self._bank.scene, picture = scene, model.picture.mixture(self._mask.dims)
        reach = max(SURROUND_WIDTHS * self._width(), picture.reach(4.0) if picture else 0.0)
        # A whole number of pixels across, to hold as many of their centres as its area says.
        self._window.resize(math.ceil(2 * reach) / 2)
        self._readers.edges.clear_reach = 0.0
        self._review.rate = self._bank.model.seen_rate
        self._rates.spread = self._mask.dims * self._rates.photons
        self._calm = min(max(self._calm, _SHORTEST_CALM), self._longest_interval)
        self._review.alarms_from = self._window.age + self._calm
        steady = self._window.age - self._steady_since
        # A fit of full length is as good as any later one, and a change raises an alarm.
        narrow, wide = np.linalg.eigvalsh(scene.spot)
        may_be_two = steady < _YOUNG_PHOTONS and not picture and self.pictures.learns
        may_be_two &= bool(wide > _TOO_LONG * narrow) and self._mask.dims == 2
        self._rates.doubt = (wide - _LONG * narrow) / _SIGMAS_TO_EITHER**2 if may_be_two else 0.0
        growth = _GROWTH_OF_A_SHAPE if picture or self._rates.doubt else _GROWTH
        if self.motion.is_loose and steady < PHOTONS_PER_FIT:
            growth = _GROWTH_IF_LOOSE
        enough = MOST_PHOTONS if self.pictures.learns else PHOTONS_PER_FIT
        wait = growth * steady if steady < enough else self._longest_interval
        self._review.due = review_at or self._window.age + wait


def _is_astray(sources: Sources) -> bool:
    own = sources.own
    distance = float(own.centroid @ np.linalg.solve(own.covariance, own.centroid))
    return distance > _ASTRAY**2 + _SIGMAS_TO_EITHER**2 / own.light
