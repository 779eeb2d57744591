"""Refits the spot's shape now and then while it is locked.

Reviews come quickly while the lock is young, and ever more rarely after. The loop also calls one
when the light surprises it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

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
from .fit import WIDTH, Fit, Fitter, widest_spot
from .given import with_given
from .motion import MotionLearner

# The width is then good to about 1%.
PHOTONS_PER_FIT = 4096

# About as many as an alarm takes to be raised.
_PHOTONS_AFTER_A_CHANGE = 768
_SHORTEST_CALM = 2 * PHOTONS_PER_WINDOW
# Of the lock between reviews. A loose one relies on them for its motion too.
_GROWTH, _GROWTH_IF_LOOSE = 2.0, 0.25
_REACH_IN_WIDTHS = 6.0
# Over fewer ticks of a coarse clock, a span is too short by a good part of itself.
_TICKS_TO_SHOW_A_RATE = 20


class Learner:
    def __init__(
        self, settings: Settings, bank: Bank, readers: Readers, history: History, mask: Mask
    ) -> None:
        self.motion = MotionLearner(settings, bank, readers)
        self.fitter = Fitter(settings, mask)
        self.contradictions = Contradictions(settings)
        self.path = np.zeros(WAYPOINTS, WAYPOINT)
        """The ring that the loop writes waypoints into."""
        self._settings, self._bank, self._readers = settings, bank, readers
        self._window, self._rates, self._review = readers.window, readers.rates, readers.review
        self._history, self._mask = history, mask
        # Blocks make events cheaper, and reviews must keep their share of the cost.
        self._longest_interval = LONGEST_INTERVAL * max(settings.tracker.block / 8, 1)
        self._calm, self._steady_since = _SHORTEST_CALM, 0.0

    @property
    def age(self) -> float:
        """The lock's, in photons."""
        return self._window.age

    def begin(self, scene: Scene, waypoints: Waypoints, volume: float) -> None:
        """Start from `scene`, as seen along `waypoints` over `volume` pixel-seconds."""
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
        self._put_in_force(scene)
        self.contradictions.check_pixels(self._bank.scene)

    def waypoints(self) -> Waypoints:
        """Where the spot was at the end of each recent window, the oldest first."""
        windows = int(self._window.closed)
        return self.path.take(np.arange(max(windows - WAYPOINTS, 0), windows) % WAYPOINTS)

    def excerpt(self, photons: float) -> Excerpt | None:
        """The events about the waypoints of the last `photons`, or as much of it as there is."""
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
        window = self._history.last(self._history.count_since(int(waypoints["t"][0]) - 1))
        stride = max(np.abs(np.diff(waypoints[axis])).max(initial=0) for axis in "xy")
        reach = _REACH_IN_WIDTHS * self._width() + stride / 2 + self._bank.model.box_sway
        return cut_excerpt(window, waypoints, reach, self._mask)

    def review(self, background_rate: float, was_misled: bool) -> Iterator[None]:
        """Yields before each pass over the excerpt.

        `was_misled` says that the bank has been taking in a hot pixel.
        """
        review = self._review
        due_at, review.is_wanted = review.due, False
        review.due = review.alarms_from = math.inf
        return self._reviewing(due_at, background_rate, was_misled)

    def _reviewing(self, due_at: float, background_rate: float, was_misled: bool) -> Iterator[None]:
        age, fit, changed = float(self._window.age), None, False
        alarmed, steady = was_misled or age < due_at, age - self._steady_since
        photons = min(steady, _PHOTONS_AFTER_A_CHANGE if alarmed else PHOTONS_PER_FIT)
        if (excerpt := self.excerpt(photons)) is not None:
            self.fitter.follow(self._bank.model.modes)
            iterations = 4 if alarmed or steady < PHOTONS_PER_FIT else 2
            fit = yield from self.fitter.steps(
                excerpt,
                self.seen_scene(),
                self._width() ** 2,
                iterations,
                may_relax=self.motion.takes_hints and bool(self._bank.model.learns_relaxation),
            )
        scene = self.seen_scene()
        fit = fit if fit is not None and self._is_a_spot(fit) else None
        if fit is not None:
            self.contradictions.check(fit, scene.signal_rate, background_rate)
            widening = np.trace(with_given(fit.scene, self._settings).spot) / np.trace(scene.spot)
            changed = alarmed and abs(math.log(widening)) / 2 > 3 * fit.errors[WIDTH]
            if changed or was_misled or not alarmed:
                scene = replace(scene, spot=fit.scene.spot)
            if not alarmed and steady < 2 * RATE_MEMORY:
                scene = self._with_rate_of(fit, scene)
        self._calm = _SHORTEST_CALM if changed else self._calm * (2 if alarmed else 0.5)
        if changed:
            self._steady_since = age - photons
        self._put_in_force(scene, due_at if alarmed and not changed else None)
        if fit is not None and (changed or not alarmed):
            self.motion.take_hint(fit)

    def _is_a_spot(self, fit: Fit) -> bool:
        """What a search would refuse is a ridge or a glow that the spot lies on."""
        return fit.evidence > 0 and fit.scene.width(self._mask.dims) <= widest_spot(self._settings)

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
        self._bank.scene = with_given(scene, self._settings)
        width = self._width()
        # A whole number of pixels across, to hold as many of their centres as its area says.
        self._window.surround_reach = math.ceil(2 * SURROUND_WIDTHS * width) / 2
        self._readers.edges.clear_reach = 0.0
        self._review.rate = self._bank.model.seen_rate
        self._rates.spread = self._mask.dims * self._rates.photons
        self._calm = min(max(self._calm, _SHORTEST_CALM), self._longest_interval)
        self._review.alarms_from = self._window.age + self._calm
        steady = self._window.age - self._steady_since
        # A fit of full length is as good as any later one, and a change raises an alarm.
        growth = _GROWTH_IF_LOOSE if self.motion.is_loose else _GROWTH
        wait = growth * steady if steady < PHOTONS_PER_FIT else self._longest_interval
        self._review.due = review_at or self._window.age + wait
