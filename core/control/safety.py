"""Deciding that the loop has gone wrong, and why.

In a closed loop a faulty mirror looks much like a spot that runs, jumps or fades, so a suspicion is
only that. Feedback pauses, and the mirror goes back to where the spot was last held if need be.
Then the check listens, to tell a restless beam from a loop that shakes it, and probes the mirror.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimates import State
from ..estimators.edges import WHOLLY_VISIBLE
from ..events import SECOND
from ..tracker import Tracker
from . import faults
from .faults import Fault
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
# Before a source's lateness is known, a shorter silence may be the wait for its next batch.
_LONGEST_WAIT, _EVENTS_TO_MISS = 0.25, 10


class Safety:
    def __init__(self, tracker: Tracker, steering: Steering) -> None:
        self.probes = 0
        self._tracker, self._steering, self._model = tracker, steering, tracker.bank.model
        self._response = tracker.supervisor.readers.response
        self._unrest, self._control = steering.unrest, tracker.settings.control
        self._settling = round((2 * self._control.delay + 3 * self._control.slowness) * SECOND)
        self._listening = Listening(self._unrest)
        self._probe: Probe | None = None
        self._way = np.zeros(2)
        self._first_step = 0.0
        self._locks = self._settled_at = 0
        self.reset()

    def reset(self) -> None:
        self._stand_down()
        self._unrest.held[:] = self._unrest.latest[:] = self._steering.applied
        self._unrest.positions, self._unrest.checkpoint_at = 0, self._tracker.newest or 0
        self._cleared_at = self._cleared_after = self._steering.trusted_until = -math.inf
        self._trust, self._has_shaken, self._unrest.checkpoints = 1, False, 0
        self._unrest.tolerance, self._unrest.spot = LEAST_TOLERANCE, math.inf
        # An adaptive controller deals with a gain that is too high by itself.
        self._response.usual_gain = math.inf if self._control.adaptive else 1.0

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
                self._pause(now, unrest.held, _CAUTIOUS_STEP)
        elif unrest.level > unrest.tolerance:
            self._pause(now, self._place, _CAUTIOUS_STEP)
        elif self.is_alert and not self._is_trusted(photons):
            self._pause(now, self._place, _CAUTIOUS_STEP if self._may_be_strong else FULL_STEP)
        elif self._response.overshoots:
            # The suspicion waits for the trust to run out. Meanwhile a fade is only a fade.
            self._response.overshoots, self._response.excess = False, 0.0
        return None

    def _is_trusted(self, photons: float) -> bool:
        misses = self._unrest.misses - self._cleared_after
        since = min((photons - self._cleared_at) / _PHOTONS_OF_TRUST, misses / _MISSES_OF_TRUST)
        if since >= self._trust or since < _MOST_TRUST_AT_THE_LIMIT:
            return since < self._trust
        return np.abs(self._steering.applied).max() < self._steering.limit

    def _is_lost(self, now: int) -> bool:
        tracker = self._tracker
        if tracker.newest is None or not self._steering.is_dark:
            return tracker.newest is None
        estimate, silence = tracker.estimate(), (now - tracker.newest) / SECOND
        # If the background has gone too, it is the source that has stopped.
        has_stopped = estimate["background_rate"] * silence > _EVENTS_TO_MISS
        return estimate["state"] != State.LOCKED or (silence > _LONGEST_WAIT and not has_stopped)

    def _pause(self, now: int, base: Floats, step: float) -> None:
        """Stop the feedback. The probe will step against the way that the mirror has been going."""
        steering, unrest = self._steering, self._unrest
        applied, matrix = steering.applied, steering.matrix
        ways = (
            matrix @ (np.sign(base) * (np.abs(base) >= steering.limit)),
            matrix @ (applied - base),
            self._tracker.mirror.shift_at(now) - self._response.absorbed,
            np.ones(2),
        )
        dims = self._tracker.settings.detector.dims
        way = next(way for way in np.array(ways) * [1, dims - 1] if np.hypot(*way) > 1e-9)
        self._way, self._first_step = way / -np.hypot(*way), step * self._width
        self._listening = Listening(unrest)
        self._has_shaken &= bool(unrest.checkpoints < _CHECKPOINTS_TO_FORGET)
        steering.action, self.is_alert = PROBING, True
        self._rest_at(base, now)
        self.probes += 1

    def _rest_at(self, base: Floats, now: int) -> None:
        steering, self._settled_at = self._steering, now
        steering.gliding &= np.array_equal(base, self._place)
        steering.goal[:] = base
        self._end_probe()

    def _carry_on(self, now: int) -> Fault | None:
        tracker, steering, probe = self._tracker, self._steering, self._probe
        held, reported = self._unrest.held, tracker.lateness.reported
        is_lost, locks, self._locks = self._is_lost(now), self._locks, tracker.supervisor.locks
        is_leaving = is_lost or self._model.visible < WHOLLY_VISIBLE
        if (is_leaving and any(steering.goal != held)) or (is_lost and not probe):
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
            scene = replace(tracker.bank.scene, signal_rate=rate, spot=spot)
            period = max(steering.period, (now - steering.sent) / SECOND)
            hertz = np.array([line.frequency for line in tracker.bank.lines])
            self._probe = Probe(
                self._response,
                self._control,
                scene,
                self._way,
                self._first_step,
                now,
                period,
                hertz,
            )
        return None

    def _judge(self, probe: Probe, reported: int) -> Fault | None:
        if not probe.measure(reported):
            return None
        was_shaking, visible = self._listening.was_shaking, float(self._model.visible)
        if fault := faults.plain_fault(probe, visible):
            return fault
        if not (probe.is_over or faults.seems_sound(probe, visible, was_shaking)):
            return None
        if was_shaking and (self._has_shaken or faults.is_strong(probe.prompt)):
            if fault := faults.cause_of_shaking(probe):
                return fault
            # Then it is the beam that shakes, in bursts too short to be listened to.
            self._listening.tolerance *= 2
        if faults.is_plainly_sound(probe.prompt, visible):
            photons = self._response.photons
            self._steering.trusted_until = photons + _PHOTONS_OF_LONG_TRUST
        self._acquit(probe.prompt.gain)
        return None

    def _acquit(self, gain: float) -> None:
        unrest = self._unrest
        self._has_shaken |= self._listening.was_shaking
        # A false alarm tends to recur, as on a beam that keeps jumping or saturating.
        self._trust = min(2 * self._trust, _MOST_TRUST)
        self._cleared_after, unrest.checkpoints = int(unrest.misses), 0
        self._cleared_at = float(self._response.photons)
        unrest.tolerance = self._listening.tolerance
        if not self._control.adaptive:
            self._response.usual_gain = max(gain, 1.0)
        self._stand_down()
        self._steering.action = APPLYING

    def _stand_down(self) -> None:
        self.is_alert = self._may_be_strong = False
        self._response.overshoots = self._steering.hit_limit = False
        self._response.excess = self._unrest.level = 0.0
        self._end_probe()

    def _end_probe(self) -> None:
        self._probe, self._response.bin, self._steering.dither[:] = None, 0, 0.0

    @property
    def _place(self) -> Floats:
        return self._steering.usual if self._control.resonance else self._steering.applied

    @property
    def _width(self) -> float:
        return math.sqrt(min(self._tracker.spot_variance, self._unrest.spot))
