"""The controller's modes, and what happens when they change."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..compiler.jit import bound
from ..errors import PhotonlockError
from ..events import SECOND
from ..evidence.track import PRIOR, SECONDS
from ..tracker import Tracker
from .faults import REASONS, Fault
from .safety import Safety
from .steering import ADVISING, APPLYING, PARKING, Steering, steer

_FEWEST_STEPS_OF_A_GLIDE = 16

log = logging.getLogger("photonlock")


class Command(NamedTuple):
    u: float
    v: float
    apply: bool
    """Whether the mirror must now be sent there. If not, this is only advice."""


class Controller:
    """Steers by `tracker`'s estimate, as its `[control]` settings say.

    The tracker assumes that every command with `apply` set is sent at the time it was asked for.
    """

    def __init__(self, tracker: Tracker) -> None:
        self.settings = control = tracker.settings.control
        self.mode = "off"
        self.holding = True
        """Whether the last command stood still for want of a lock."""
        self.fault: str | None = None
        """Why the loop last opened by itself. Closing it again clears this."""
        self.fault_reason: str | None = None
        self.openings: Counter[str] = Counter(dict.fromkeys(REASONS, 0))
        self._tracker, self._response = tracker, tracker.supervisor.readers.response
        self._steerings = Steering.zeros()
        self._steering = self._steerings[0]
        mirror = tracker.mirror
        self._steer = bound(steer, *tracker.parts, mirror.states, mirror.moves, self._steerings)
        self._safety = Safety(tracker, self._steering)
        self.parking = self._suspect = False
        self._adaptation: Any = None
        steering = self._steering
        # Commands travel as float32, which must not round them up past the limit.
        limit = np.float32(control.limit)
        steering.limit = float(
            limit if float(limit) <= control.limit else np.nextafter(limit, -limit)
        )
        self._initial = np.clip(control.initial, -steering.limit, steering.limit)
        steering.command[:] = steering.applied[:] = self._initial
        steering.law.design(control)
        steering.matrix[:] = control.matrix
        steering.inverse[:, : tracker.settings.detector.dims] = np.linalg.pinv(
            control.matrix[: tracker.settings.detector.dims]
        )
        steering.slew, steering.glide = control.slew, control.glide
        steering.period = 1 / control.rate if control.rate else 0.0
        steering.delay = round(control.delay * SECOND)
        if control.adaptive:
            from .adaptive import Adaptation

            self._adaptation = Adaptation(control, tracker.settings.detector.dims)
        self.change(control.mode, control.target or tracker.settings.detector.middle)

    @property
    def target(self) -> tuple[float, float]:
        return tuple(self._steering.target.tolist())

    @property
    def matrix(self) -> list[list[float]]:
        """As given, or as identified."""
        return self._steering.matrix.tolist()

    @property
    def position(self) -> tuple[float, float]:
        """Where the mirror was last sent."""
        return tuple(self._steering.applied.tolist())

    @property
    def residual(self) -> float | None:
        """The spot's RMS distance from the target per axis, in pixels, over about a second."""
        is_known = self.mode != "off" and self._steering.miss_seconds and not self._steering.is_dark
        return float(self._steering.squared_miss**0.5) if is_known else None

    @property
    def faults(self) -> int:
        return self.openings.total()

    @property
    def probes(self) -> int:
        return self._safety.probes

    def change(self, mode: str | None = None, target: tuple[float, float] | None = None) -> None:
        """Raises `PhotonlockError`, and changes nothing, if either is wrong."""
        wanted = {"mode": mode or self.mode, "target": self.target if target is None else target}
        control = self._tracker.settings.updated(control=wanted).control
        if control.mode == "closed" and self._tracker.settings.tracker.bare:
            raise PhotonlockError("tracker.bare cannot check the mirror, so the loop may not close")
        steering = self._steering
        if (control.mode, control.target) != (self.mode, self.target):
            steering.miss_seconds = 0.0
        if control.target != self.target:
            steering.target[:], steering.gliding = control.target, False
        if control.mode == "closed" and self.mode != "closed":
            steering.action, steering.gliding = APPLYING, False
            steering.command[:] = steering.goal[:] = steering.usual[:] = steering.applied
            steering.parking_gain = 1.0
            self._safety.reset()
            self.parking, self.fault, self.fault_reason = False, None, None
        elif control.mode != "closed" and self.mode == "closed":
            is_resting = steering.is_dark or steering.action != APPLYING
            self._safety.reset()
            steering.action = ADVISING
            if control.on_stop == "park":
                self._park(self._initial)
            elif control.resonance:
                self._park(steering.goal.copy() if is_resting else steering.usual)
        self.mode = control.mode

    def held(self, entries: Floats) -> Floats:
        """Those of the track's `entries` since the spot was led to the target, as it then moved."""
        steering, mirror = self._steering, self._tracker.mirror
        if self.mode != "closed" or not steering.gliding:
            return entries[:0]
        began = int(self._tracker.supervisor.readers.track.began)
        times = began + np.rint(entries[:, SECONDS] * SECOND).astype(np.int64)
        since = max(int(steering.glide_began) + int(self.settings.glide * SECOND), mirror.oldest)
        entries = entries[times > since + steering.delay]
        entries[:, PRIOR : PRIOR + 2] += mirror.shifts_at(times[len(times) - len(entries) :])
        return entries

    def excuse(self, stall: int) -> None:
        """Commands were held up for `stall` nanoseconds. A glide resumes, and does not leap."""
        longest_step = self.settings.glide * SECOND / _FEWEST_STEPS_OF_A_GLIDE
        steering = self._steering
        if steering.sent - steering.glide_began < self.settings.glide * SECOND:
            steering.glide_began += max(stall - round(longest_step), 0)

    def compile(self) -> None:
        """Compile the kernel, or load it from the cache, now and not at the first command."""
        mirror = self._tracker.mirror
        steer(*self._tracker.parts, mirror.states, mirror.moves, Steering.zeros(), 0, 0)

    def forgive(self) -> None:
        """Drop any suspicion of the mirror: the user has dropped the lock."""
        if self.mode == "closed":
            self._steering.action = APPLYING
            self._safety.reset()
            self._suspect = False

    def _open(self, fault: Fault) -> None:
        """Fall back to `advise`, with the mirror where the spot was last held unless it parks."""
        held = self._steering.unrest.held.copy()
        self.change("advise")
        if self.settings.on_stop != "park":
            self._park(held)
        self.fault_reason, self.fault, self._steering.parking_gain = fault
        self.openings[fault.reason] += 1
        log.error("the loop has opened: %s", fault.message)

    def _park(self, position: Floats) -> None:
        self.parking, self._steering.action, self._steering.goal[:] = True, PARKING, position

    def command(self, now: int) -> Command | None:
        """The mirror position to ask for at `now` nanoseconds. None if the mode is `off`."""
        if self.mode == "off" and not self.parking:
            return None
        if self._tracker.newest is not None and now < self._tracker.newest:
            raise PhotonlockError(f"now = {now} ns is before the newest event")
        known = self._tracker.lateness.known_until(now := int(now))
        if self.mode == "closed":
            is_checking = self._suspect or self._safety.is_alert
            if is_checking and (fault := self._safety.check(now)):
                self._open(fault)
            elif self._adaptation and self._adaptation.is_due(self._response):
                self._adaptation.step(self._response, self._steering, self._tracker.bank.model)
        u, v, self.holding, self._suspect = self._steer(now, known)
        self._tracker.mirror.notice_moves()
        apply = self.parking or self.mode == "closed"
        if self.parking and [u, v] == self._steering.goal.tolist():
            self.parking, self._steering.action = False, ADVISING
        return Command(u, v, apply)
