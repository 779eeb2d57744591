"""Search, lock, coast: the decisions that are too rare to need compiling.

It acts only at points that the events themselves fix, so batching changes nothing.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..acquisition.finder import Finder, Spot
from ..acquisition.flashes import earlier_mates
from ..acquisition.hot_pixels import mask_hot_pixels
from ..acquisition.reacquisition import Loyalty
from ..acquisition.scan import find_peaks
from ..acquisition.schedule import Schedule
from ..arrays import Point
from ..errors import PhotonlockError
from ..estimates import NEVER, State
from ..estimators.bank import Bank
from ..events import EVENT
from ..evidence.background import forget_old_background, measured_background, recount_background
from ..evidence.fading import start_fading
from ..evidence.lock import WATCH
from ..evidence.rates import CRUMB
from ..learning.fit import usual_diffusion
from ..learning.given import with_given
from ..learning.learner import Learner
from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from ..stream.history import History
from .rescue import Rescue

# With a start but no brightness, this many events without a sign of the spot count against it.
_EVENTS_TO_DOUBT_A_START = 20_000
_EVENTS_FOR_HOT_PIXELS = 4096
_EVENTS_OF_LOYALTY = 20_000
# Once our spot is given up, something else must have shone for this long to be taken instead.
_PHOTONS_TO_DEFECT = 1000
_COAST_STRETCH = 10
_PHOTONS_TO_CHECK_THE_WIDTH = 100
_UNKNOWN = Scene(1.0, 1.0, 4 * np.eye(2), 0.0, 0.0, (0.0, 0.0))
_LAP_SUMS = "photons", "exposure", "spread", "pull", "squares", "surround"


class Supervisor:
    """`estimate(t)` gives the tracker's estimate, and `shift(t)` the mirror's shift."""

    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        history: History,
        estimate: Callable[[int], Any],
        shift: Callable[[int], Point],
    ) -> None:
        self.mask = Mask(settings.detector)
        self.watches = np.zeros(1, WATCH)
        self.watch: Any = self.watches[0]
        self.learner = Learner(settings, bank, self.watch, history, self.mask)
        self.locks = 0
        self._settings, self._bank, self._history = settings, bank, history
        self._estimate, self._shift = estimate, shift
        self._finder = Finder(settings, self.mask, self.learner.fitter, history)
        self._rescue = Rescue(settings, bank, self.watch, history, self.mask, self.learner)
        self._chore: Iterator[int] = iter(())
        self._due = NEVER
        self._width_is_unchecked = settings.spot.shape is not None
        watch, tracking, background = self.watch, settings.tracker, settings.background.rate
        watch["brightness"], watch["may_be_rough"] = 1.0, True
        watch["given_rate"] = settings.spot.rate or math.nan
        watch["given_background"] = math.nan if background is None else background
        watch["may_be_continuous"] = settings.detector.whole_pixels is None
        watch["coast_least"], watch["coast_most"] = tracking.coast, _COAST_STRETCH * tracking.coast
        # There is nowhere to search on a quadrant cell.
        tiny = max(settings.detector.size) <= 3
        self._start = tracking.start or (settings.detector.middle if tiny else None)
        bank.scene = with_given(_UNKNOWN, settings)
        if tracking.bare and tracking.estimator != "ensemble":
            _require_everything(settings)

    @property
    def events_until_due(self) -> int:
        return self._due - self._history.count

    def compile(self) -> None:
        self.learner.fitter.compile()
        self.learner.motion.compile()
        self._rescue.compile()
        self._finder.sweep.compile()
        self._history.count_since(0)
        find_peaks(np.zeros(1, EVENT), self.mask)
        earlier_mates(np.zeros(1, EVENT), 1.0, 1.0)

    def begin(self, t: int, previous: Any) -> None:
        """Start an epoch at `t`. `previous` is the last estimate of the epoch before, if any."""
        watch, spot = self.watch, self._settings.spot
        watch["noise_since"], watch["noise_offset"], watch["grain"] = t, -watch["counted"], NEVER
        self._history.forget()
        if previous is not None and previous["state"] != State.SEARCHING and watch["following"]:
            scene = replace(self._bank.scene, signal_rate=float(watch["seen_rate"]))
            self._follow_from(t, (previous["x"], previous["y"]), scene, None)
        elif self._start is None:
            self.search(t)
        elif spot.rate and spot.shape is not None:
            width = math.sqrt(spot.shape[0, 0])
            dim_background = spot.rate / (100 * width**self.mask.dims)
            diffusion = usual_diffusion(self._settings, width, spot.rate)
            scene = Scene(spot.rate, dim_background, spot.shape, diffusion, 0.0, self._start)
            self._follow_from(t, self._start, scene, self._settings.tracker.start_sigma)
        else:
            self.search(t)
            self._place_bank(t, self._start, self._settings.tracker.start_sigma)
            watch["presumed"] = True

    def search(self, t: int, loyalty: Loyalty | None = None, head_start: int = 0) -> None:
        """Drop any lock, and search the next events and the `head_start` before them."""
        watch = self.watch
        watch["following"] = watch["presumed"] = watch["coasting"] = False
        watch["poll_at"] = NEVER
        self._begin_lap(t)
        self._take_up(self._searching(loyalty, head_start))

    def carry_on(self) -> None:
        """Call when `events_until_due` is 0: take the next step of a search or a review."""
        wait = next(self._chore, None)
        self._due = NEVER if wait is None else self._history.count + wait

    def answer(self, t: int) -> None:
        """Call when the loop stops with `watch.calling` set. `t` is the time of its next event."""
        self.watch["calling"] = False
        if self.watch["coasting"]:
            self._coast(t)
            return
        if self.watch["wants_rescue"]:
            self._rescue.step(self._shift(int(self.watch["since"])))
        if self.watch["age"] >= self.watch["motion_due"]:
            self.learner.motion.refine()
        if self.watch["wants_review"]:
            self._review()

    def _review(self) -> None:
        self.watch["wants_review"] = False
        was_misled = self.mask_hot_pixels(_EVENTS_FOR_HOT_PIXELS)
        background = measured_background(self.watch, int(self.watch["since"]))
        if self._width_is_unchecked and self.watch["age"] > _PHOTONS_TO_CHECK_THE_WIDTH:
            self._check_width(background)
        self._take_up(self._reviewing(background, was_misled))

    def _reviewing(self, background: float, was_misled: bool) -> Iterator[int]:
        yield from self.learner.review(background, was_misled)
        self._rescue.reconsider()

    def mask_hot_pixels(self, count: int) -> bool:
        """Look for them among the last `count` events. True if there were any."""
        events = self._history.last(count).events
        found = self._finder.finds_hot_pixels and mask_hot_pixels(events, self.mask)
        if found:
            recount_background(
                self.watch,
                self.mask,
                events,
                float(self.watch["reviewed_rate"] * self.watch["following"]),
            )
        return found

    def excuse(self, gap: int) -> None:
        """Events were lost for `gap` nanoseconds, so their absence is evidence of nothing."""
        for name in ("since", "shaded_until", "lit", "lap_began", "noise_since"):
            self.watch[name] += gap

    def _take_up(self, chore: Iterator[int]) -> None:
        """`chore` yields how many events to wait between its steps. It replaces any other."""
        self._chore = chore
        self.carry_on()

    def _searching(self, loyalty: Loyalty | None, head_start: int) -> Iterator[int]:
        history, watch, schedule = self._history, self.watch, Schedule(head_start)
        self._finder.sweep.forget()
        while True:
            yield schedule.next_wait()
            loyalty = loyalty if schedule.searched < head_start + _EVENTS_OF_LOYALTY else None
            lengths = sorted({*schedule.windows(), *self._finder.lead.lengths_due()})
            found = (self._find(length, loyalty, schedule.searched) for length in lengths)
            spot = next(filter(None, found), None)
            if spot is None and watch["presumed"] and self._start is not None:
                spot = self._finder.find_at_start(history.last(schedule.searched), self._start)
                watch["presumed"] = schedule.searched < _EVENTS_TO_DOUBT_A_START
            elif spot is None and loyalty is None:
                spot = self._finder.find_restless(self._start)
            if spot is not None:
                self._adopt(spot)
                return
            forget_old_background(watch, self.mask, history)

    def _find(self, length: int, loyalty: Loyalty | None, searched: int) -> Spot | None:
        window = self._history.last(length)
        spot = loyalty and loyalty.find(window)
        if spot is None:
            spot = self._finder.find(window, self._start, patient=True, searched=searched)
            if spot and loyalty and spot.fit.run.photons < _PHOTONS_TO_DEFECT:
                return None
        return spot

    def _coast(self, t: int) -> None:
        """Look for the spot, dimmer or elsewhere, among the events since it was last sure."""
        watch, history = self.watch, self._history
        lit = int(watch["lit"])
        dark = history.count_since(lit)
        estimate = self._estimate(int(watch["since"]))
        place = self._last_place() if math.isnan(estimate["x"]) else (estimate["x"], estimate["y"])
        hot = len(self.mask.hot)
        loyalty = Loyalty(self._finder, history, self.mask, self.learner.seen_scene(), place, lit)
        # A lock that never saw a photon was only a start, and says little about the spot.
        is_proven = watch["age"] > 0
        spot = loyalty.find(history.last(dark), patient=not is_proven)
        if len(self.mask.hot) > hot:
            watch["clear_reach"] = 0.0
        if spot is not None:
            self._adopt(spot)
        elif self._estimate(t)["state"] == State.SEARCHING:
            self.search(t, loyalty if is_proven else None, dark)
        else:
            watch["poll_at"] = t + max((t - lit) // 4, (int(watch["poll_at"]) - t) // 2)

    def _check_width(self, background: float) -> None:
        """A review looks only as far out as the given width suggests. A search does not."""
        self._width_is_unchecked = False
        for length in (2**10, 2**13, 2**16):
            if spot := self._finder.find(self._history.last(length), self._last_place()):
                width = math.sqrt(spot.fit.scene.spot[0, 0])
                if math.dist(spot.place, self._last_place()) < 3 * width:
                    self.learner.contradictions.check(
                        spot.fit, spot.fit.scene.signal_rate, background
                    )
                return

    def _last_place(self) -> Point:
        x, y = self._bank.leading_position
        shift_x, shift_y = self._shift(int(self._bank.model["t"]))
        return x + shift_x, y + shift_y

    def _adopt(self, spot: Spot) -> None:
        fit, (shift_x, shift_y) = spot.fit, self._shift(spot.fit.excerpt.ended)
        run, times = fit.run, fit.excerpt.events["t"]
        gaps = np.diff(times)
        self.watch["grain"] = gaps.min(initial=self.watch["grain"], where=gaps > 0)
        picks = np.linspace(0, len(times) - 1, int(min(run.photons / 32, 100)) + 2).astype(int)
        crumbs = np.empty(len(picks), CRUMB)
        crumbs["t"], crumbs["age"] = times[picks], run.photons * picks / picks[-1]
        crumbs["x"], crumbs["y"] = (run.path[picks] - (shift_x, shift_y)).T
        moments = run.moments.copy()
        moments[1 : 1 + self.mask.dims] -= (shift_x, shift_y)[: self.mask.dims]
        scene = fit.cautious_scene
        self.learner.begin(scene, crumbs, fit.excerpt.volume)
        self._bank.resume(run.t, moments)
        self._lock(fit.excerpt.ended)
        events = self._history.last(self._history.count_since(fit.excerpt.began - 1)).events
        recount_background(self.watch, self.mask, events, run.photons / fit.excerpt.seconds)
        background = measured_background(self.watch, fit.excerpt.ended)
        self.learner.contradictions.check(fit, scene.signal_rate, background)

    def _follow_from(self, t: int, place: Point, scene: Scene, sigma: float | None) -> None:
        shift_x, shift_y = self._shift(t)
        place = place[0] - shift_x, place[1] - shift_y
        self.learner.begin(scene, np.array([(t, *place, 0.0)], CRUMB), 0.0)
        self._place_bank(t, place, sigma)
        self._lock(t)

    def _place_bank(self, t: int, place: Point, sigma: float | None) -> None:
        self._bank.start(t, place, self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2))

    def _lock(self, t: int) -> None:
        watch = self.watch
        watch["following"], watch["presumed"], watch["coasting"] = True, False, False
        watch["since"] = watch["shaded_until"] = watch["lit"] = watch["poll_at"] = t
        watch["doubt"] = watch["dim_evidence"] = watch["unshaded"] = watch["shade_after"] = 0.0
        watch["visible"], watch["absorbed"] = 1.0, self._shift(t)
        watch["block_is_open"], watch["block_filled"], watch["brightness"] = False, 0, 1.0
        if self._settings.spot.fading_time:
            start_fading(watch, t, self._settings.spot.fading_time)
        self._begin_lap(t)
        self._chore, self._due = iter(()), NEVER
        watch["wants_rescue"] = watch["wants_review"] = watch["is_well_clear"] = False
        watch["rescue_after"] = t
        self._rescue.stand_by()
        self.locks += 1

    def _begin_lap(self, t: int) -> None:
        self.watch["lap_began"] = t
        for name in _LAP_SUMS:
            self.watch[f"lap_{name}"] = 0


def _require_everything(settings: Settings) -> None:
    needed = {
        "spot.sigma": settings.spot.shape,
        "spot.rate": settings.spot.rate,
        "background.rate": settings.background.rate,
        "motion.diffusion": settings.motion.F or settings.motion.diffusion,
        "tracker.start": settings.tracker.start,
    }
    if missing := [name for name, value in needed.items() if value is None]:
        raise PhotonlockError(f"tracker.bare learns nothing, so it needs {', '.join(missing)}")
