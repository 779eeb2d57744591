"""Search, lock, coast: which job the loop asks the learner for, and what it does with the answer.

It acts only at points that the events themselves fix, so batching changes nothing.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING

import numpy as np

from ..acquisition.reacquisition import LastSeen
from ..acquisition.schedule import FIRST_WAIT
from ..estimates import NEVER, Estimate, State
from ..jobs.agenda import Agenda, Item
from ..jobs.learner import Learner
from ..jobs.runner import Runner
from ..jobs.search import Quest
from ..learning.fit import usual_diffusion
from ..model.scene import Scene
from ..plan import plan
from ..settings import Settings
from ..state import light, surroundings
from ..state.loop_state import LoopState
from ..state.snapshot import Proposal
from .rescue import Rescue

if TYPE_CHECKING:
    from ..field.keeper import Keeper

_COAST_STRETCH = 10
# Photons from asking for a job until it is due, so that dim light has no time scale.
_QUICK_JOB, _SLOW_JOB = 10, 40
# Brighter light gets the 5 and 20 ms that this rate does, which is about what the jobs take.
_BRIGHT = 2000.0
# In very bright light there is so much to learn from that a fit should not wait that long.
_MOST_EVENTS_PER_PHOTON = 256

log = logging.getLogger("photonlock")


class Supervisor:
    """`estimate(t)` gives the tracker's estimate."""

    def __init__(
        self, state: LoopState, runner: Runner, estimate: Callable[[int], Estimate]
    ) -> None:
        self.state, self.agenda = state, Agenda(state, runner)
        self.mask, self.history, self.shift = state.mask, state.history, state.shift
        self.all_readers, self.readers = state.all_readers, (readers := state.readers)
        self.lock, self._background = readers.lock, readers.background
        self.learner = Learner(state)
        """For what needs no fit, and for looking at the state."""
        self._settings, self._bank, self._estimate = (
            (settings := state.settings),
            state.bank,
            estimate,
        )
        self._rescue = Rescue(
            settings, state.bank, readers, self.history, self.mask, state.waypoint_ring
        )
        self.field: Keeper | None = None
        if plan(settings).field:
            # Only a field pays for importing this.
            from ..field import keeper

            self.field = keeper.Keeper(state, self.agenda)
        tracking, background, model = settings.tracker, settings.background.rate, state.bank.model
        model.brightness, model.may_be_continuous = 1.0, settings.detector.whole_pixels is None
        model.learns_relaxation = self.learner.motion.learns_relaxation
        readers.edges.may_be_rough, readers.fading.time = True, settings.spot.fading_time or 0.0
        readers.rates.given_rate = settings.spot.rate or math.nan
        readers.background.known = math.nan if background is None else background
        self.lock.coast_least = tracking.coast
        self.lock.coast_most = _COAST_STRETCH * tracking.coast
        self.lock.period = int(min(1e9 / rate, 1e18)) if (rate := settings.spot.pulse_rate) else 0
        self._searches = self._warnings_logged = 0
        self._is_reacquiring = False

    @property
    def locks(self) -> int:
        return int(self.lock.count)

    @property
    def events_until_due(self) -> int:
        return self.agenda.due - self.agenda.counter.count

    def begin(self, t: int, previous: Estimate | None) -> None:
        """Start an epoch at `t`. `previous` is the last estimate of the epoch before, if any."""
        spot, start, sigma = (
            self._settings.spot,
            self.state.start,
            self._settings.tracker.start_sigma,
        )
        self._forget(t)
        if previous is not None and previous["state"] != State.SEARCHING and self.lock.following:
            place = previous["x"], previous["y"]
            self.learner.follow_from(t, place, self.state.seen_scene, None, is_same_spot=True)
            self._notice_lock()
        elif start is None:
            self.search(t)
        elif spot.rate and spot.gaussian is not None:
            width = math.sqrt(spot.gaussian[0, 0])
            rate = spot.rate
            dim_background = rate / (100 * width**self.mask.dims)
            diffusion = usual_diffusion(self._settings.motion.model, width, spot.rate)
            scene = Scene(rate, dim_background, spot.gaussian, diffusion, 0.0, start)
            self.learner.follow_from(t, start, scene, sigma)
            self._notice_lock()
        else:
            self.search(t)
            spread = self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2)
            self._bank.start(t, start, spread)
            self.lock.presumed = True

    def change(self, settings: Settings) -> None:
        """The lock goes on under these, which may differ in the mask and the motion."""
        state, before = self.state, self._settings
        state.settings = self._settings = settings
        if settings.detector != before.detector:
            self.mask.redraw(settings.detector)
            self.readers.edges.clear_reach = 0.0
        self.learner = Learner(state)
        self._bank.model.learns_relaxation = self.learner.motion.learns_relaxation
        self.agenda.renew_the_learner()
        if settings.motion != before.motion and self.lock.following:
            job = methodcaller("reconsider_motion", None)
            self.agenda.add(Item(job, 0, lambda proposal: proposal.put_in_force(state)))

    def _forget(self, t: int) -> None:
        self._leave_the_field()
        self._background.recount(t, 0.0)
        self.lock.grain = NEVER
        self.history.forget()
        self._stop_the_pulses()
        surroundings.forget_others(self.state)

    def _leave_the_field(self) -> None:
        if self.field:
            self.field.forget()

    @property
    def followed_field(self) -> "Keeper | None":
        """Once it has more than its first source."""
        return self.field if self.field and self.field.is_in_force else None

    def _stop_the_pulses(self) -> None:
        if self.readers.pulses.width:
            self.history.set_aside(np.zeros(0, bool))
            surroundings.set_pulse_width(self.state, 0.0)

    def resume(self, t: int) -> None:
        """Search from `t`, after a time in which the light did not come as events."""
        self._forget(t)
        self.search(t)

    @property
    def reach(self) -> float:
        return self.learner.light.surroundings.reach + self._bank.model.box_sway

    def compile(self) -> None:
        self.history.count_since(0)
        self._rescue.compile()
        if self.field:
            self.field.compile()

    def search(
        self, t: int, last_seen: LastSeen | None = None, head_start: int = 0, shortest: int = 0
    ) -> None:
        """Drop any lock, and search the next events and the `head_start` before them."""
        self.lock.drop()
        self._leave_the_field()
        self._stop_the_pulses()
        self._clear_the_agenda()
        self.readers.window.begin(t)
        surroundings.set_plane(self.state, None)
        if last_seen is None:
            surroundings.forget_others(self.state)
        self._searches += 1
        quest = Quest(self._searches, self.history.count, last_seen, head_start, shortest)
        self._search_at(quest, quest.began + FIRST_WAIT)

    def _search_at(self, quest: Quest, count: int) -> None:
        def take(proposal: Proposal) -> None:
            if not self._take(proposal):
                self._background.forget_old(self.mask, self.history)
                self._search_at(quest, proposal.result)

        self.agenda.add(Item(methodcaller("search", quest), 0, take), count)

    def answer(self, t: int) -> None:
        """Call when the loop stops with `lock.calling` set. `t` is the time of its next event."""
        self.lock.calling, review = False, self.readers.review
        if self.lock.coasting:
            self._coast(t)
            return
        if self.lock.wants_rescue:
            self._rescue.step(self.shift(int(self.lock.since)))
        self.review_motion()
        if review.wants_look:
            self._review(_QUICK_JOB, "look_about", review.answer_look())
        if review.is_wanted:
            self._review(_SLOW_JOB, "review_light", review.answer())
        if self.field:
            self.field.review_events(self._allowance(_SLOW_JOB))

    def review_motion(self) -> None:
        """If the loop has asked for that."""
        if (whiteness := self.readers.whiteness).is_wanted:
            self._review(_QUICK_JOB, "review_motion", whiteness.answer(self.readers.track.count))

    def _review(self, photons: int, job: str, argument: object) -> None:
        self.agenda.add(Item(methodcaller(job, argument), self._allowance(photons), self._reviewed))

    def _allowance(self, photons: int) -> int:
        rate = float(self._bank.model.seen_rate)
        events = (rate + self.state.background_rate) / min(rate, _BRIGHT)
        return round(photons * min(events, _MOST_EVENTS_PER_PHOTON))

    def _reviewed(self, proposal: Proposal) -> None:
        self._take(proposal)
        if (events := proposal.result) is not None:
            self.search(int(self.lock.since), None, events, events)

    def _coast(self, t: int) -> None:
        if self._is_reacquiring:
            return
        estimate = self._estimate(int(self.lock.since))
        place = self.state.place if math.isnan(estimate["x"]) else (estimate["x"], estimate["y"])
        scene, field = self.state.seen_scene, self.followed_field
        scene = (
            replace(scene, signal_rate=scene.signal_rate * field.first_share) if field else scene
        )
        seen, self._is_reacquiring = LastSeen(scene, place, int(self.lock.lit)), True
        job = field.matching() if field else methodcaller("reacquire", seen)
        self.agenda.put_first(Item(job, 0, partial(self._reacquired, seen, t)))

    def _reacquired(self, seen: LastSeen, t: int, proposal: Proposal) -> None:
        self._is_reacquiring, t = False, max(t, self.state.newest(t))
        # If the answer is late, the light may have come back by itself.
        if not self.lock.coasting or self._take(proposal):
            return
        if self.field and proposal.result is not None:
            self.field.take_match(proposal.result, t)
        if self._estimate(t)["state"] == State.SEARCHING:
            self.search(t, seen if self.state.age else None, self.history.count_since(seen.lit))
        else:
            self.lock.poll_at = t + max((t - seen.lit) // 4, (int(self.lock.poll_at) - t) // 2)

    def _take(self, proposal: Proposal) -> bool:
        """True if it began a lock."""
        locks = int(self.lock.count)
        proposal.put_in_force(self.state)
        if has_locked := self.lock.count != locks:
            self._notice_lock()
        elif self.lock.following and not self.followed_field:
            self._rescue.reconsider(self.state.notes.diffusion_error)
        self.log_warnings()
        return bool(has_locked)

    def begin_lock(self, t: int) -> None:
        """Call once the bank has its scene and has been placed."""
        light.begin_lock(self.state, t)
        self.learner.motion.begin()
        self._notice_lock()

    def _notice_lock(self) -> None:
        self._clear_the_agenda()
        if self.field:
            self.field.begin()
        self._rescue.stand_by(self.state.notes.diffusion_error)
        self.log_warnings()

    def _clear_the_agenda(self) -> None:
        self.agenda.clear()
        self._is_reacquiring = False

    def log_warnings(self) -> None:
        for warning in list(self.state.warnings.values())[self._warnings_logged :]:
            log.warning("%s", warning)
        self._warnings_logged = len(self.state.warnings)
