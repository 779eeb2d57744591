"""Search, lock, coast: the decisions that are too rare to need compiling.

It acts only at points that the events themselves fix, so batching changes nothing.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..acquisition.finder import Spot
from ..acquisition.flashes import earlier_mates
from ..acquisition.hot_pixels import mask_hot_pixels
from ..acquisition.odds_map import OddsMap
from ..acquisition.pulse_search import TIGHT_GATE
from ..acquisition.reacquisition import Reacquisition
from ..acquisition.scan import find_peaks
from ..arrays import Point
from ..estimates import NEVER, Estimate, State
from ..estimators.bank import Bank
from ..events import EVENT
from ..evidence.readers import Readers
from ..evidence.window import WAYPOINT
from ..learning.fit import usual_diffusion
from ..learning.given import with_given
from ..learning.learner import Learner
from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from ..stream.history import History
from .rescue import Rescue
from .search import EVENTS_FOR_LINES, Search

_EVENTS_FOR_HOT_PIXELS = 4096
_COAST_STRETCH = 10
_PHOTONS_TO_CHECK_THE_WIDTH = 100
# Above this many photons a second, the steps of a review are spaced in time.
# They would otherwise stall a live loop.
_BRIGHT, _SECONDS_PER_STEP, _LONGEST_PAUSE = 5000.0, 0.001, 512
# A step takes a millisecond or two, and at such rates the queue must drain before the next.
_SECONDS_PER_STEP_IN_BLOCKS, _BLOCKS_PER_STEP = 0.005, 64
_UNKNOWN = Scene(1.0, 1.0, 4 * np.eye(2), 0.0, 0.0, (0.0, 0.0))

# A search or a review. It yields how many events to wait between its steps, or what replaces it.
Chore = Iterator[int | Callable[[], None]]
Review = Iterator[Callable[[], None] | None]


class Supervisor:
    """`estimate(t)` gives the tracker's estimate, and `shift(t)` the mirror's shift."""

    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        history: History,
        estimate: Callable[[int], Estimate],
        shift: Callable[[int], Point],
    ) -> None:
        self.mask = Mask(settings.detector)
        self.all_readers = Readers.zeros()
        self.readers = readers = self.all_readers[0]
        self.lock, self._background = readers.lock, readers.background
        self.learner = Learner(settings, bank, readers, history, self.mask)
        self.motion = self.learner.motion
        self._settings, self._bank, self.history = settings, bank, history
        self._estimate, self.shift = estimate, shift
        self._search = Search(settings, self.learner, readers, history, self.mask, shift)
        self._finder, self._start = self._search.finder, self._search.start
        self._rescue = Rescue(settings, bank, readers, history, self.mask, self.learner.path)
        self._chore: Chore = iter(())
        self._due = NEVER
        self._width_is_unchecked = settings.spot.gaussian is not None
        tracking, background, model = settings.tracker, settings.background.rate, bank.model
        model.brightness, model.may_be_continuous = 1.0, settings.detector.whole_pixels is None
        readers.edges.may_be_rough, readers.fading.time = True, settings.spot.fading_time or 0.0
        readers.rates.given_rate = settings.spot.rate or math.nan
        readers.background.known = math.nan if background is None else background
        self.lock.coast_least, self.lock.coast_most = (
            tracking.coast,
            _COAST_STRETCH * tracking.coast,
        )
        bank.scene = with_given(_UNKNOWN, settings)
        self._reweighings = 0

    @property
    def locks(self) -> int:
        return int(self.lock.count) - self._reweighings

    @property
    def events_until_due(self) -> int:
        return self._due - self.history.count

    def compile_steps(self) -> list[Callable[[], object]]:
        event = np.zeros(1, EVENT)
        return [
            self.learner.fitter.compile,
            lambda: OddsMap(np.ones((2, 2), bool), 1.0).take_in(event),
            lambda: find_peaks(event, self.mask),
            lambda: (earlier_mates(event, 1.0, 1.0), self.history.count_since(0)),
            self.learner.surroundings.compile,
            self._rescue.compile,
        ]

    def begin(self, t: int, previous: Estimate | None) -> None:
        """Start an epoch at `t`. `previous` is the last estimate of the epoch before, if any."""
        spot = self._settings.spot
        self._forget(t)
        if previous is not None and previous["state"] != State.SEARCHING and self.lock.following:
            scene = self.learner.seen_scene()
            self._follow_from(t, (previous["x"], previous["y"]), scene, None, is_same_spot=True)
        elif self._start is None:
            self.search(t)
        elif spot.rate and spot.gaussian is not None:
            width = math.sqrt(spot.gaussian[0, 0])
            rate = spot.rate / self._bank.model.weight
            dim_background = rate / (100 * width**self.mask.dims)
            diffusion = usual_diffusion(self._settings.motion.model, width, spot.rate)
            scene = Scene(rate, dim_background, spot.gaussian, diffusion, 0.0, self._start)
            self._follow_from(t, self._start, scene, self._settings.tracker.start_sigma)
        else:
            self.search(t)
            self._place_bank(t, self._start, self._settings.tracker.start_sigma)
            self.lock.presumed = True

    def _forget(self, t: int) -> None:
        background = self._background
        background.since, background.offset, self.lock.grain = t, -background.counted, NEVER
        self.history.forget()
        self.learner.timing.stop()
        self.learner.surroundings.forget_others()

    def reweigh(self, t: int, weight: float) -> None:
        """From `t` on, each event stands for this many photons. Earlier ones cannot be compared."""
        model, scene = self._bank.model, self.learner.seen_scene()
        factor, model.weight = model.weight / weight, weight
        self._forget(t)
        self.learner.surroundings.noise.scale(factor)
        if self.lock.following:
            rate, density = factor * scene.signal_rate, factor * scene.background_density
            scene = replace(scene, signal_rate=rate, background_density=density)
            self._follow_from(t, self._last_place(), scene, None, is_same_spot=True)
            self._reweighings += 1
        else:
            is_presumed = self.lock.presumed
            self.search(t)
            self.lock.presumed = is_presumed

    def region(self) -> tuple[float, float, float] | None:
        """While the lock is calm: the spot's x and y, and how far about it the events matter."""
        if not self.lock.is_calm:
            return None
        return *self._last_place(), self.learner.surroundings.reach + self._bank.model.box_sway

    def limit_the_search(self, reach: float) -> None:
        """Only events within `reach` of the spot are kept, and their square is no wide spot."""
        self._finder.largest_cell = reach / 4

    def search(
        self,
        t: int,
        reacquisition: Reacquisition | None = None,
        head_start: int = 0,
        shortest: int = 0,
    ) -> None:
        """Drop any lock, and search the next events and the `head_start` before them.

        At first, no fewer than the `shortest` are looked at together.
        """
        self.lock.drop()
        self.learner.timing.stop()
        self._due = NEVER
        self.readers.window.begin(t)
        self._chore = self._searching(reacquisition, head_start, shortest)
        self.carry_on()

    def carry_on(self) -> None:
        """Call when `events_until_due` is 0: take the next step of a search or a review."""
        if callable(step := next(self._chore, None)):
            step()
        else:
            # A frame brings many events at once, and so may leave several steps due.
            self._due = NEVER if step is None else min(self._due, self.history.count) + step

    def answer(self, t: int) -> None:
        """Call when the loop stops with `lock.calling` set. `t` is the time of its next event."""
        self.lock.calling = False
        if self.lock.coasting:
            self._coast(t)
            return
        if self.lock.wants_rescue:
            self._rescue.step(self.shift(int(self.lock.since)))
        self.review_motion()
        if self.readers.review.wants_look:
            self._map_lines()
            self._queue(self.learner.look())
        if self.readers.review.is_wanted:
            self._review_light()

    def review_motion(self) -> None:
        """If the loop has asked for that."""
        if self.readers.whiteness.is_wanted:
            self._queue(self.motion.review())

    def _review_light(self) -> None:
        was_misled = self.mask_hot_pixels(_EVENTS_FOR_HOT_PIXELS) | self._map_lines()
        background = self._background.measured(int(self.lock.since))
        if self._width_is_unchecked and self.readers.window.age > _PHOTONS_TO_CHECK_THE_WIDTH:
            self._check_width(background)
        is_routine = self.readers.window.age >= self.readers.review.due
        self._queue(self._reviewing(self.learner.review(background, was_misled), is_routine))

    def _reviewing(self, review: Generator[None, None, bool], is_routine: bool) -> Review:
        events = self.history.count_since(int(self.readers.track.began))
        width, information = self._bank.scene.width(self.mask.dims), max(self._bank.information)
        if is_routine and (spot := self._search.narrower_source(events, width, information)):
            yield partial(self._adopt, spot)
        if not (yield from review):
            yield partial(self.search, int(self.lock.since), None, events, events)

    def _map_lines(self) -> bool:
        return any(map(self.learner.surroundings.map_lines, EVENTS_FOR_LINES))

    def _queue(self, review: Review) -> None:
        if self._due == NEVER:
            self._chore = self._spread_out(review)
            self.carry_on()
        else:
            self._chore = itertools.chain(self._chore, self._spread_out(review))

    def _spread_out(self, review: Review) -> Chore:
        """Take in events between a review's steps, so that no one delay to the loop is long."""
        rate, lines = float(self._bank.model.seen_rate), len(self._bank.dynamics.lines)
        events = rate + self._background.measured(int(self.lock.since))
        pause = min(events * _SECONDS_PER_STEP, _LONGEST_PAUSE) if rate > _BRIGHT else events / rate
        pause, block = min(pause, _LONGEST_PAUSE), int(self.readers.pace.size)
        if block > 1 and pause == _LONGEST_PAUSE:
            pause = max(pause, min(events * _SECONDS_PER_STEP_IN_BLOCKS, _BLOCKS_PER_STEP * block))
        for ending in review:
            yield ending or 1 + int(pause)
        if len(self._bank.dynamics.lines) != lines:
            self.learner.hasten()
        self.motion.refresh()
        self._rescue.reconsider(self.motion.diffusion_error)

    def mask_hot_pixels(self, count: int) -> bool:
        """Look for them among the last `count` events. True if there were any."""
        events = self.history.whole(count).events
        found = self._finder.finds_hot_pixels and mask_hot_pixels(events, self.mask)
        if found:
            self._background.recount(
                self.mask,
                events,
                float(self.readers.review.rate * self.lock.following),
            )
        return found

    def _searching(
        self, reacquisition: Reacquisition | None, head_start: int, shortest: int
    ) -> Chore:
        spot, is_same_spot, beacon = yield from self._search.steps(
            reacquisition, head_start, shortest
        )
        if beacon:
            self._bank.model.duty = min(TIGHT_GATE * beacon.train.width, 1.0)
        self._adopt(spot, is_same_spot)
        if beacon:
            self.learner.timing.follow(beacon.train, spot.fit.run.photons, beacon.length)

    def _coast(self, t: int) -> None:
        """Look for the spot, dimmer or elsewhere, among the events since it was last sure."""
        history = self.history
        lit = int(self.lock.lit)
        dark = history.count_since(lit)
        estimate = self._estimate(int(self.lock.since))
        place = self._last_place() if math.isnan(estimate["x"]) else (estimate["x"], estimate["y"])
        hot = len(self.mask.hot)
        reacquisition = Reacquisition(
            self._finder, history, self.mask, self.learner.seen_scene(), place, lit
        )
        # A lock that never saw a photon was only a start, and says little about the spot.
        is_proven = self.readers.window.age > 0
        is_enough = dark >= self.learner.timing.events_to_show_a_rate()
        spot = reacquisition.find(history.last(dark), patient=not is_proven) if is_enough else None
        spot = self._search.unless_another(spot)
        if len(self.mask.hot) > hot:
            self.readers.edges.clear_reach = 0.0
        if spot is not None:
            self._adopt(spot, reacquisition.is_like(spot))
        elif self._estimate(t)["state"] == State.SEARCHING:
            self.search(t, reacquisition if is_proven else None, dark)
        else:
            self.lock.poll_at = t + max((t - lit) // 4, (int(self.lock.poll_at) - t) // 2)

    def _check_width(self, background: float) -> None:
        """A review looks only as far out as the given width suggests. A search does not."""
        self._width_is_unchecked = False
        for length in (2**10, 2**13, 2**16):
            if spot := self._finder.find(self.history.last(length), self._last_place()):
                width = math.sqrt(spot.fit.scene.spot[0, 0])
                if math.dist(spot.place, self._last_place()) < 3 * width:
                    self.learner.check(spot.fit, spot.fit.scene.signal_rate, background)
                return

    def _last_place(self) -> Point:
        x, y = self._bank.leading_position
        shift_x, shift_y = self.shift(int(self._bank.model.t))
        return x + shift_x, y + shift_y

    def _adopt(self, spot: Spot, is_same_spot: bool = False) -> None:
        fit, (shift_x, shift_y) = spot.fit, self.shift(spot.fit.excerpt.ended)
        run, times = fit.run, fit.excerpt.events["t"]
        gaps = np.diff(times)
        self.lock.grain = gaps.min(initial=self.lock.grain, where=gaps > 0)
        picks = np.linspace(0, len(times) - 1, int(min(run.photons / 32, 100)) + 2).astype(int)
        waypoints = np.empty(len(picks), WAYPOINT)
        waypoints["t"], waypoints["age"] = times[picks], run.photons * picks / picks[-1]
        waypoints["x"], waypoints["y"] = (run.path[picks] - (shift_x, shift_y)).T
        moments = run.moments.copy()
        scene = fit.cautious_scene
        offset = self.learner.begin(scene, waypoints, fit.excerpt.volume, is_same_spot)
        moments[1 : 1 + self.mask.dims] += (offset - (shift_x, shift_y))[: self.mask.dims]
        self._bank.resume(run.t, moments)
        self.begin_lock(fit.excerpt.ended)
        self.motion.take_hint(fit)
        self._rescue.reconsider(self.motion.diffusion_error)
        if company := spot.company:
            path = company.path._replace(places=company.path.places - (shift_x, shift_y))
            self.learner.surroundings.take_on(company.sources, company.seconds, path)
        events = self.history.whole(self.history.count_since(fit.excerpt.began - 1)).events
        self._background.recount(self.mask, events, run.photons / fit.excerpt.seconds)
        background = self._background.measured(fit.excerpt.ended)
        self.learner.check(fit, scene.signal_rate, background)

    def _follow_from(
        self, t: int, place: Point, scene: Scene, sigma: float | None, is_same_spot: bool = False
    ) -> None:
        shift_x, shift_y = self.shift(t)
        place = place[0] - shift_x, place[1] - shift_y
        self.learner.begin(scene, np.array([(t, *place, 0.0)], WAYPOINT), 0.0, is_same_spot)
        self._place_bank(t, place, sigma)
        self.begin_lock(t)

    def _place_bank(self, t: int, place: Point, sigma: float | None) -> None:
        self._bank.start(t, place, self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2))

    def begin_lock(self, t: int) -> None:
        """Call once the bank has its scene and has been placed."""
        self.motion.begin(t)
        self.readers.begin_lock(self._bank.model, t, self.shift(t))
        self._chore, self._due = iter(()), NEVER
        self._rescue.stand_by(self.motion.diffusion_error)
