"""Refits the scene now and then while the spot is locked.

Reviews come quickly while the lock is young, and ever more rarely after. The loop also calls one
when the events surprise it.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from ..estimators.bank import Bank
from ..evidence.rates import DRIFT_MEMORY, RATE_MEMORY, SURROUND_WIDTHS
from ..evidence.readers import Readers
from ..evidence.window import (
    LONG_LOCK,
    LONGEST_INTERVAL,
    PHOTONS_PER_WINDOW,
    WAYPOINT,
    WAYPOINTS,
    Waypoints,
)
from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from ..stream.history import History
from .excerpt import Excerpt, cut_excerpt
from .fit import DIFFUSION, WELL_KNOWN, WIDTH, Fit, Fitter
from .given import Contradictions, with_given
from .motion import MotionLearner

PHOTONS_PER_FIT = 4096

_PHOTONS_AFTER_A_CHANGE = 768
# With an error above this share of the spot's width, a poor motion model can lose the spot.
_LOOSE = 0.5
_SHORTEST_CALM = 2 * PHOTONS_PER_WINDOW
_REACH_IN_WIDTHS = 6.0
_RELAXATIONS_TO_SHOW = 3.0
_EVENTS_REFITTED_PER_EVENT = 512
# Above this many photons a second, passes are spaced in time, or they would stall a live loop.
_BRIGHT, _SECONDS_PER_PASS, _LONGEST_PAUSE = 5000.0, 0.001, 512


class Learner:
    def __init__(
        self, settings: Settings, bank: Bank, readers: Readers, history: History, mask: Mask
    ) -> None:
        self.fitter = Fitter(settings, mask)
        self.contradictions = Contradictions(settings)
        self.path = np.zeros(WAYPOINTS, WAYPOINT)
        """The ring that the loop writes waypoints into."""
        self.motion = MotionLearner(settings, bank, readers.fixes, readers.window)
        self.diffusion_error = 0.0
        """The standard error of ln(diffusion)."""
        self._settings, self._bank, self._readers = settings, bank, readers
        self._window, self._rates, self._review = readers.window, readers.rates, readers.review
        self._history, self._mask = history, mask
        self._learns_more_than_rates = self.fitter.learns_diffusion or settings.spot.shape is None
        # Blocks make events cheaper, and reviews must keep their share of the cost.
        self._longest_interval = LONGEST_INTERVAL * max(settings.tracker.block / 8, 1)
        self._calm = _SHORTEST_CALM
        self._steady_since, self._knows_motion = 0.0, False
        self._bank.model.learns_relaxation = self.fitter.learns_relaxation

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
        self._calm, self._steady_since, self._knows_motion = _SHORTEST_CALM, 0.0, False
        self.diffusion_error = math.inf if self.fitter.learns_diffusion else 0.0
        self._put_in_force(scene)
        self.motion.begin(self._bank.scene, waypoints)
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
        reach = _REACH_IN_WIDTHS * self._width() + stride / 2
        return cut_excerpt(window, waypoints, reach, self._mask)

    def review(self, background_rate: float, was_misled: bool) -> Iterator[int]:
        """Yields how many events to take in before each next pass over the excerpt.

        Spreading the passes out keeps any one delay to the tracking path short. `was_misled`
        says that the bank has been taking in a hot pixel.
        """
        age = float(self._window.age)
        due_at, self._review.due, self._review.alarms_from = self._review.due, math.inf, math.inf
        alarmed, steady = was_misled or age < due_at, age - self._steady_since
        photons = min(steady, _PHOTONS_AFTER_A_CHANGE if alarmed else PHOTONS_PER_FIT)
        excerpt, fit = self.excerpt(photons), None
        may_relax = not alarmed or self._bank.scene.relaxation > 0
        # The record of fixes would overrule a routine refit's relaxation.
        may_relax &= alarmed or steady < LONG_LOCK or not self.motion.is_in_charge
        pause = min(
            (self._bank.model.seen_rate + background_rate) * _SECONDS_PER_PASS, _LONGEST_PAUSE
        )
        pause *= self._bank.model.seen_rate > _BRIGHT
        if excerpt is not None:
            steps = self._refit(excerpt, alarmed or steady < PHOTONS_PER_FIT, may_relax)
            try:
                while True:
                    next(steps)
                    yield 1 + int(max(len(excerpt.events) / _EVENTS_REFITTED_PER_EVENT, pause))
            except StopIteration as finished:
                fit = finished.value
        scene, changed = self.seen_scene(), False
        if fit is not None and fit.evidence > 0:
            self.contradictions.check(fit, scene.signal_rate, background_rate)
            fitted = self._scene_of(fit, takes_rate=not alarmed and steady < 2 * RATE_MEMORY)
            # The fit sees the very photons that raised the alarm, so it tends to bear it out.
            strict = replace(fit, errors=fit.errors * (1.5 if steady > LONG_LOCK else 1.0))
            is_overruled = self.motion.knows_better_than(fitted)
            moves_anew = not is_overruled and _motion_differs(fitted, scene, strict)
            changed = alarmed and (moves_anew or _width_differs(fitted, scene, strict))
            if (alarmed and moves_anew) or was_misled:
                self.motion.restart(fitted, int(self._bank.model.t))
            if changed or was_misled or not alarmed:
                self._note_certainty(fit)
                scene = self.motion.reconcile(fitted, self.diffusion_error)
        self._calm = _SHORTEST_CALM if changed else self._calm * (2 if alarmed else 0.5)
        if changed:
            self._steady_since = age - photons
        self._put_in_force(scene, due_at if alarmed and not changed else None)
        if was_misled:
            self._catch_up(scene)

    def _scene_of(self, fit: Fit, takes_rate: bool) -> Scene:
        """The loop's own rates are fresher than a fit's, once they have forgotten the search's."""
        now = self._bank.scene
        # Over a few ticks of a coarse clock, the span is too short by a good part of itself.
        if takes_rate and fit.excerpt.ended - fit.excerpt.began > 20 * int(
            self._readers.lock.grain
        ):
            self._bank.model.seen_rate = fit.scene.signal_rate
            self._rates.exposure = self._rates.photons / fit.scene.signal_rate
        rates = {
            "signal_rate": float(self._bank.model.seen_rate),
            "background_density": now.background_density,
        }
        return with_given(replace(fit.cautious_scene, **rates), self._settings)

    def _note_certainty(self, fit: Fit) -> None:
        variance = fit.run.moments[1 + self._bank.design.states]
        is_loose = variance > (_LOOSE * self._width()) ** 2
        self._knows_motion = fit.errors[DIFFUSION] < WELL_KNOWN and not is_loose
        self.diffusion_error = float(fit.errors[DIFFUSION]) if self.fitter.learns_diffusion else 0.0

    def _refit(
        self, excerpt: Excerpt, is_young: bool, may_relax: bool
    ) -> Generator[None, None, Fit]:
        variance, steps = self._width() ** 2, self.fitter.steps
        fit = yield from steps(
            excerpt, self.seen_scene(), variance, 4 if is_young else 2, may_relax=may_relax
        )
        if not is_young and fit.has_doubtful_relaxation:
            # It would stay in force for long enough to drag a free spot back to an old place.
            fit = yield from steps(excerpt, fit.scene, variance, 2, may_relax=False)
        return fit

    def _catch_up(self, scene: Scene) -> None:
        """Undo what the bank made of recent events while a hot pixel was among them."""
        if (excerpt := self.excerpt(_PHOTONS_AFTER_A_CHANGE)) is not None:
            run = self.fitter.rerun(excerpt, scene)
            self._bank.resume(run.t, run.moments)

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
        self._rates.drift_power = self._rates.pull_power = DRIFT_MEMORY * width**2
        self._calm = min(max(self._calm, _SHORTEST_CALM), self._longest_interval)
        self._review.alarms_from = self._window.age + self._calm
        steady = self._window.age - self._steady_since
        growth = 0.2 if self._learns_more_than_rates and not self._knows_motion else 3.0
        # A fit of full length is as good as any later one, and a change raises an alarm.
        growth = math.inf if steady >= PHOTONS_PER_FIT else growth
        self._review.due = review_at or self._window.age + min(
            growth * steady, self._longest_interval
        )


def _width_differs(new: Scene, old: Scene, fit: Fit) -> bool:
    return 0.5 * abs(math.log(np.trace(new.spot) / np.trace(old.spot))) > 3 * fit.errors[WIDTH]


def _motion_differs(new: Scene, old: Scene, fit: Fit) -> bool:
    change = abs(math.log((new.diffusion + 1e-300) / (old.diffusion + 1e-300)))
    would_show = old.relaxation * fit.excerpt.seconds > _RELAXATIONS_TO_SHOW
    has_strayed = would_show and new.relaxation < old.relaxation / 4
    return change > 2.5 * fit.errors[DIFFUSION] or has_strayed
