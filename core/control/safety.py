"""Deciding that the loop has gone wrong, and why.

In a closed loop a faulty mirror looks much like a spot that runs, jumps or fades, so a suspicion is
only that. Feedback pauses, and the mirror goes back to where the spot was last held if need be.
Then the check listens, to tell a restless beam from a loop that shakes it, and probes the mirror.
"""

import math
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats
from ..estimates import State
from ..estimators.edges import WHOLLY_VISIBLE
from ..events import SECOND
from ..settings import Control
from ..tracker import Tracker
from .faults import Fault, Verdict, judge
from .probe import FULL_STEP, Probe
from .steering import APPLYING, PROBING, Steering
from .unrest import LEAST_TOLERANCE, Listening

# In widths. A mirror six times too strong then leaves the spot inside the gate.
_CAUTIOUS_STEP = 0.4
_PHOTONS_OF_GRACE = 50.0
# A unit of trust. It counts forecasts too, or bright light and long batches would soon use it up.
_PHOTONS_OF_TRUST, _MISSES_OF_TRUST = 300.0, 50
# Flickering light keeps ending young locks, and must not be probed for each time.
_PHOTONS_OF_LONG_TRUST = 20_000.0
# A dead mirror soon winds up to the limit, so less trust is allowed there.
_MOST_TRUST, _MOST_TRUST_AT_THE_LIMIT = 256, 8
_CHECKPOINTS_TO_FORGET = 30
# One of them may straddle a step.
_FRAMES_PER_DWELL = 2
# How late a mirror may be: by the stall of a host, in seconds, or by a full queue of frames.
_LONGEST_STALL, _LONGEST_QUEUE = 0.2, 30
# Before a source's lateness is known, a shorter silence may be the wait for its next batch.
_LONGEST_WAIT, _EVENTS_TO_MISS = 0.25, 10


class Safety:
    def __init__(self, tracker: Tracker, steering: Steering, control: Control) -> None:
        self.probes = 0
        self._tracker, self._steering, self._model = tracker, steering, tracker.model
        self._response = tracker.response
        self._unrest, self._resting = steering.unrest, steering.resting
        self.control = control
        self._settling = round((2 * self.control.delay + 3 * self.control.slowness) * SECOND)
        self._listening = Listening(self._unrest)
        self._probe: Probe | None = None
        self._verdict: Future[Verdict] | None = None
        self._way = np.zeros(2)
        self._first_step, self._ran_away, self._has_repeated = 0.0, False, False
        self._locks = self._settled_at = 0
        self.reset()

    def reset(self) -> None:
        self._stand_down()
        self._resting.begin(self._steering.applied, self._tracker.newest or 0)
        self._cleared_at = self._cleared_after = self._steering.trusted_until = -math.inf
        self._trust, self._has_shaken = 1, False
        self._unrest.steadiness = 0.0
        self._unrest.tolerance, self._unrest.spot = LEAST_TOLERANCE, math.inf
        # An adaptive controller deals with a gain that is too high by itself.
        self._response.expect_gain(math.inf if self.control.adaptive else 1.0)

    def rest_after(self, fault: Fault) -> Floats:
        """A dead mirror can wind up slowly enough for the spot to stay near the target."""
        rest = self._resting.held if fault.gain else self._resting.centred
        return self._steering.limits.clipped(rest.place)

    def check(self, now: int) -> Fault | None:
        """Call before each command while the last one asked for a look, or `is_alert`."""
        if self._steering.action == PROBING:
            return self._carry_on(now)
        steering, unrest = self._steering, self._unrest
        photons = float(self._response.photons)
        # Going back to the limit after a probe is no news.
        is_stopped = steering.hit_limit and photons > self._cleared_at + _PHOTONS_OF_GRACE
        self.is_alert |= bool(is_stopped or self._response.overshoots)
        self._may_be_strong |= bool(self._response.overshoots)
        steering.hit_limit = False
        if self._is_lost(now):
            if steering.is_thrown:
                self._pause(now, self._held, _CAUTIOUS_STEP)
        elif unrest.runs_away and not self._is_trusted(photons):
            self._pause(now, self._held, _CAUTIOUS_STEP)
        elif unrest.level > unrest.tolerance:
            self._pause(now, self._place, _CAUTIOUS_STEP)
        elif self.is_alert and not self._is_trusted(photons):
            self._pause(now, self._place, _CAUTIOUS_STEP if self._may_be_strong else FULL_STEP)
        elif self._response.overshoots:
            # The suspicion waits for the trust to run out. Meanwhile a fade is only a fade.
            self._response.forget_excess()
        return None

    @property
    def has_gone_back(self) -> bool:
        """Whether a pause has sent the mirror to where the spot was last held."""
        return bool(all(self._steering.goal == self._steering.reachable(self._held)))

    def pause_for_another(self, now: int, goes_back: bool) -> None:
        """Another mirror of the bench is suspected."""
        self._pause(now, self._held if goes_back else self._place, _CAUTIOUS_STEP)

    def wait(self, now: int, goes_back: bool) -> None:
        """Keep still while another is probed, and go back if that has."""
        steering = self._steering
        goal = self._held if goes_back else steering.goal
        steering.action, steering.goal[:], self._settled_at = PROBING, steering.reachable(goal), now

    def resume(self) -> None:
        self._stand_down()
        self._steering.action, self._steering.is_thrown = APPLYING, False

    def _is_trusted(self, photons: float) -> bool:
        misses = self._unrest.misses - self._cleared_after
        since = min((photons - self._cleared_at) / _PHOTONS_OF_TRUST, misses / _MISSES_OF_TRUST)
        if since >= self._trust or since < _MOST_TRUST_AT_THE_LIMIT:
            return since < self._trust
        return not self._steering.limits.ends_at(self._steering.applied).any()

    def has_source_stopped(self, now: int) -> bool:
        """Whether even the background has gone."""
        if (newest := self._tracker.newest) is None:
            return False
        patience = int(self._tracker.lateness.state.patience)
        silence = (now - newest - patience) / SECOND - self._model.frame_time
        return self._tracker.estimate()["background_rate"] * silence > _EVENTS_TO_MISS

    def _is_lost(self, now: int) -> bool:
        tracker = self._tracker
        if tracker.newest is None or not self._steering.aim.is_dark:
            return tracker.newest is None
        is_long = now - tracker.newest > _LONGEST_WAIT * SECOND
        is_locked = tracker.estimate()["state"] == State.LOCKED
        return not is_locked or (is_long and not self.has_source_stopped(now))

    def _pause(self, now: int, base: Floats, step: float) -> None:
        """Stop the feedback. The probe will step against the way that the mirror has been going."""
        steering, unrest = self._steering, self._unrest
        applied, matrix = steering.applied, steering.matrix
        ways = (
            matrix @ steering.limits.ends_at(base),
            matrix @ (applied - base),
            self._tracker.mirror.shift_at(now) - self._response.absorbed,
            np.ones(2),
        )
        dims = self._tracker.settings.detector.dims
        way = next(way for way in np.array(ways) * [1, dims - 1] if np.hypot(*way) > 1e-9)
        self._way, self._first_step = way / -np.hypot(*way), step * self._width
        self._listening, self._ran_away = Listening(unrest, self._latest), bool(unrest.runs_away)
        self._has_shaken &= bool(self._resting.checkpoints < _CHECKPOINTS_TO_FORGET)
        steering.action, self.is_alert, self._has_repeated = PROBING, True, False
        self._rest_at(base, now)
        self.probes += 1

    def _rest_at(self, base: Floats, now: int) -> None:
        steering, self._settled_at = self._steering, now
        steering.aim.gliding &= np.array_equal(base, self._place)
        steering.goal[:] = steering.reachable(base)
        self._end_probe()

    def _carry_on(self, now: int) -> Fault | None:
        tracker, steering, probe = self._tracker, self._steering, self._probe
        held, reported = self._held, int(tracker.lateness.state.reported)
        is_lost, locks, self._locks = self._is_lost(now), self._locks, tracker.locks
        is_leaving = is_lost or self._model.visible < WHOLLY_VISIBLE
        if (is_leaving and any(steering.goal != steering.reachable(held))) or (
            is_lost and not probe
        ):
            self._rest_at(held, now)
        elif probe:
            if is_lost or locks != self._locks:
                probe.back_off(now)
            steering.dither[:] = steering.inverse @ probe.offset(now)
            return self._judge(probe, reported)
        elif now < self._settled_at or any(steering.applied != steering.goal):
            self._settled_at = now
        elif reported <= self._settled_at + self._settling:
            self._listening.begin(now)
        elif self._listening.is_done(now):
            rate, spot = float(self._model.seen_rate), self._width**2 * np.eye(2)
            scene = replace(tracker.scene, signal_rate=rate, spot=spot)
            period = max(steering.limits.period, (now - steering.sent) / SECOND)
            period = max(period, _FRAMES_PER_DWELL * float(self._model.frame_time))
            hertz = np.array([line.frequency for line in tracker.lines])
            steering.gears.probed_slack[:], steering.gears.is_probed = steering.gears.slack, True
            self._probe = Probe(
                self._response,
                self.control,
                scene,
                self._way,
                self._first_step,
                now,
                period,
                hertz,
                self._latest,
            )
        return None

    def _judge(self, probe: Probe, reported: int) -> Fault | None:
        if self._verdict is None and (trace := probe.trace(reported)):
            history = self._listening.was_shaking, self._has_shaken, self._ran_away
            job = partial(judge, trace, float(self._model.visible), *history)
            self._verdict = self._tracker.submit(job)
        if (future := self._verdict) is None or not future.done():
            return None
        self._verdict = None
        if error := future.exception():
            self._tracker.note_failed_job(error)
            return None
        probe.resize((verdict := future.result()).prompt)
        if verdict.is_sound and verdict.is_blind and not self._has_repeated:
            # Only once, or light that keeps fading would pause the loop for good.
            self._has_repeated = True
            self._end_probe()
        elif verdict.is_sound and not verdict.fault:
            self._listening.tolerance *= 1 + verdict.blames_the_beam
            if verdict.is_plainly_sound:
                self._steering.trusted_until = self._response.photons + _PHOTONS_OF_LONG_TRUST
            self._acquit(verdict.prompt.gain)
        return verdict.fault

    def _acquit(self, gain: float) -> None:
        unrest = self._unrest
        self._has_shaken |= self._listening.was_shaking
        # A false alarm tends to recur, as on a beam that keeps jumping or saturating.
        self._trust = min(2 * self._trust, _MOST_TRUST)
        self._cleared_after, self._resting.checkpoints = int(unrest.misses), 0
        self._cleared_at = float(self._response.photons)
        unrest.tolerance = self._listening.tolerance
        if not self.control.adaptive:
            self._response.expect_gain(max(gain, 1.0))
        self._stand_down()
        self._steering.action = APPLYING

    def _stand_down(self) -> None:
        self.is_alert = self._may_be_strong = False
        self._response.forget_excess()
        self._steering.hit_limit, self._unrest.level = False, 0.0
        self._unrest.run, self._unrest.runs_away = 0, False
        self._end_probe()

    def _end_probe(self) -> None:
        self._probe, self._verdict, self._steering.dither[:] = None, None, 0.0
        self._steering.gears.is_probed = False
        self._response.end_trace()

    @property
    def _latest(self) -> float:
        queue = _LONGEST_QUEUE * float(self._model.frame_time)
        return max(_LONGEST_STALL, queue, 2 * self.control.delay)

    @property
    def _held(self) -> Floats:
        """Rounding may have taken that mean past the range, where the mirror could never arrive."""
        return self._steering.limits.clipped(self._resting.held.place)

    @property
    def _place(self) -> Floats:
        return self._steering.usual if self.control.resonance else self._steering.applied

    @property
    def _width(self) -> float:
        return math.sqrt(min(self._tracker.spot_variance, self._unrest.spot))
