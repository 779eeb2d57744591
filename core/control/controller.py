"""The controller's modes, and what happens when they change."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Point
from ..compiler.binding import bind_now
from ..compiler.jit import bound
from ..compiler.linking import Linked, linked
from ..errors import PhotonlockError
from ..estimates import State
from ..events import MAX_TIME, SECOND
from ..evidence.track import PRIOR, SECONDS
from ..settings.control import Bounds, ByHand, outside
from ..tracker import Tracker
from .faults import REASONS, Fault
from .safety import Safety
from .spiral import Spiral
from .steering import ADVISING, APPLYING, MOVING, PROBING, Steering, steer

_FEWEST_STEPS_OF_A_GLIDE = 16
# As a share of the range. A ringing mirror is eased towards the end, and not sent straight there.
_NEAR_AN_END = 0.01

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
        """Whether the last command stood still, for want of a lock or of a way to the mirror."""
        self.fault: str | None = None
        """Why the loop last opened by itself. Closing it again clears this."""
        self.fault_reason: str | None = None
        self.openings: Counter[str] = Counter(dict.fromkeys(REASONS, 0))
        self._tracker, self._response = tracker, tracker.response
        self._steerings = Steering.zeros()
        self._steering = steering = self._steerings[0]
        mirror, dims = tracker.mirror, tracker.settings.detector.dims
        self._parts = *tracker.parts, mirror.states, mirror.moves, self._steerings
        self._steer = bound(steer, *self._parts)
        self._safety = Safety(tracker, steering)
        self._suspect = self._has_errand = self._is_by_hand = self._has_searched = False
        self._spiral: Spiral | None = None
        self._sent: int | None = None
        self._adaptation: Any = None
        self._limits = limits = steering.limits
        limits.slew, limits.period = control.slew, 1 / control.rate if control.rate else 0.0
        self.start_from(control.initial)
        steering.law.design(control)
        matrix, inverse = np.array(control.matrix), np.zeros((2, 2))
        inverse[:, :dims] = np.linalg.pinv(matrix[:dims])
        steering.set_matrix(matrix, inverse, dims)
        steering.glide, steering.delay = control.glide, round(control.delay * SECOND)
        if control.adaptive:
            from .adaptive import Adaptation

            self._adaptation = Adaptation(control, dims)
        self.change(control.mode, control.target or tracker.settings.detector.middle)

    def start_from(self, position: Point, bounds: Bounds | None = None) -> None:
        """Before the first command: the mirror is at `position`, and must keep to `bounds`."""
        self.bounds = bounds or self.settings.bounds
        self._limits.set_range(self.bounds)
        self._place_mirror(position)

    def _place_mirror(self, position: Floats | Point) -> None:
        """The modelled shift stays as it is, since the estimate has taken up its error."""
        steering, position = self._steering, self._limits.clipped(position)
        steering.command[:] = steering.applied[:] = steering.usual[:] = position
        if self.mode == "closed" and not self._is_by_hand:
            self._take_over()
        elif self._has_errand:
            steering.action = MOVING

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

    @property
    def parking(self) -> bool:
        """Whether the mirror is on its way to a place of rest, or to one given by hand."""
        return self._steering.action == MOVING and self._spiral is None

    @property
    def searching(self) -> bool:
        return self._spiral is not None

    @property
    def at_limit(self) -> bool:
        """Whether the end of the range keeps a closed loop from going where it should."""
        steering = self._steering
        if self.mode != "closed" or steering.action == MOVING:
            return False
        place = steering.goal if steering.action == PROBING else steering.applied
        wanted = self._limits.ends_at(steering.usual) * (np.diag(steering.metric) > 0)
        near = _NEAR_AN_END * (self._limits.most - self._limits.least)
        return bool(np.any((wanted != 0) & (np.abs(place - steering.usual) <= near)))

    @property
    def warnings(self) -> list[str]:
        u, v = self.position
        at_limit = (
            f"the mirror is at the end of its range, at u = {u:.4g} and v = {v:.4g}, and cannot "
            "follow the beam further. Realign the bench, or widen control.range if the mirror can"
        )
        not_found = (
            f"the search found no spot within control.search = {self.settings.search:g} px, so "
            "the mirror has gone back. Check the light, and reacquire to search again"
        )
        said = {at_limit: self.at_limit, not_found: self._has_searched}
        return [warning for warning, is_so in said.items() if is_so]

    def change(
        self, mode: str | None = None, target: Point | None = None, position: Point | None = None
    ) -> None:
        """`position` moves the mirror by hand. Closing the loop waits for such a move to end.

        Raises `PhotonlockError`, and changes nothing, if any of them is wrong.
        """
        wanted = {"mode": mode or self.mode, "target": self.target if target is None else target}
        control = self._tracker.settings.updated(control=wanted).control
        if control.mode == "closed" and not self._tracker.plan.closed_loop:
            raise PhotonlockError("tracker.bare cannot check the mirror, so the loop may not close")
        if position is not None:
            position = self._checked(position, control.mode)
        steering, was, self.mode = self._steering, self.mode, control.mode
        if (control.mode, control.target) != (was, self.target):
            steering.miss_seconds = 0.0
        if control.target != self.target:
            steering.target[:], steering.gliding = control.target, False
        if control.mode == "closed" and was != "closed":
            self.fault = self.fault_reason = None
            if not self._is_by_hand:
                self._take_over()
        elif control.mode != "closed" and was == "closed":
            self._let_go()
        if position is not None:
            self._move_to(position)
            self._is_by_hand = True

    def _checked(self, position: Point, mode: str) -> Point:
        if mode == "closed":
            raise PhotonlockError(
                'position cannot be set while the loop is closed: set the mode to "advise" first'
            )
        position = ByHand.parse({"position": position}).position
        if cause := outside(self.bounds, position):
            raise PhotonlockError(f"position is {cause}")
        return position

    def _take_over(self) -> None:
        """Feedback begins afresh, from where the mirror is."""
        steering = self._steering
        steering.action, steering.gliding, steering.parking_gain = APPLYING, False, 1.0
        steering.goal[:] = steering.usual[:] = steering.applied
        self._suspect = self._has_errand = self._is_by_hand = self._has_searched = False
        self._spiral = None
        self._safety.reset()

    def _let_go(self) -> None:
        steering = self._steering
        is_resting = steering.is_dark or steering.action != APPLYING
        rest = steering.goal.copy() if is_resting else steering.usual
        is_on_its_way = self._is_by_hand or self.settings.resonance
        self._safety.reset()
        steering.action, self._spiral, self._has_searched = ADVISING, None, False
        if self.settings.on_stop == "park":
            self._move_to(self.settings.initial)
        elif is_on_its_way:
            self._move_to(rest)

    def note_delivery(self, is_failing: bool, delivered: Point) -> None:
        """While commands fail, the mirror stays at the last one that was `delivered`."""
        if is_failing or self._steering.is_cut_off:
            self._steering.is_cut_off = is_failing
            self._place_mirror(delivered)

    def held(self, entries: Floats) -> Floats:
        """Those of the track's `entries` since the spot was led to the target, as it then moved."""
        steering, mirror = self._steering, self._tracker.mirror
        if self.mode != "closed" or not steering.gliding:
            return entries[:0]
        began = self._tracker.track_began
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
        bind_now(self._steer, steer, (0, 0, 0.0))

    def linked_steer(self) -> Linked:
        """For compiled code to call while `is_routine`. Give what it returns to `accept`."""
        return linked(steer, self._parts, (0, 0, 0.0))

    @property
    def is_routine(self) -> bool:
        """Whether the next command needs nothing but `steer`, whatever events come first."""
        steering = self._steering
        if self.mode != "closed":
            return self.mode == "advise" and steering.action == ADVISING and not steering.is_cut_off
        may_search = self.settings.search and (steering.is_dark or self._has_searched)
        needs_a_look = self._suspect or self._safety.is_alert or self._adaptation or may_search
        return steering.action == APPLYING and not (needs_a_look or steering.is_cut_off)

    def forgive(self) -> None:
        """Drop any suspicion of the mirror: the user has dropped the lock."""
        if self.mode == "closed" and not (self._is_by_hand or self._spiral):
            self._take_over()

    def _open(self, fault: Fault) -> None:
        """Fall back to `advise`, with the mirror where the spot was last held unless it parks."""
        held = self._safety.rest_after(fault)
        self.change("advise")
        if self.settings.on_stop != "park":
            self._move_to(held)
        self.fault_reason, self.fault, self._steering.parking_gain = fault
        self.openings[fault.reason] += 1
        log.error("the loop has opened: %s", fault.message)

    def _move_to(self, position: Floats | Point) -> None:
        self._steering.action, self._steering.goal[:] = MOVING, self._limits.clipped(position)
        self._has_errand, self._is_by_hand = True, False

    def command(self, now: int, elapsed: float | None = None) -> Command | None:
        """The mirror position to ask for at `now` nanoseconds. None if the mode is `off`.

        The slew is reckoned over the time since the last call, or over `elapsed` seconds.
        """
        steering, now = self._steering, int(now)
        if self.mode == "off" and not self.parking:
            return None
        if self._tracker.newest is not None and now < self._tracker.newest:
            raise PhotonlockError(f"now = {now} ns is before the newest event")
        if elapsed is None:
            elapsed = self._limits.period if self._sent is None else (now - self._sent) / SECOND
        known = self._tracker.lateness.known_until(now)
        if self.mode == "closed" and not (self._is_by_hand or steering.is_cut_off):
            self._supervise(now, elapsed)
        return self.accept(now, self._steer(now, known, float(elapsed)))

    def accept(self, now: int, steered: tuple[float, float, bool, bool]) -> Command:
        """The command that `steer` has just made for `now`."""
        steering, self._sent = self._steering, now
        apply = bool(steering.action != ADVISING)
        u, v, self.holding, self._suspect = steered
        self._tracker.mirror.notice_moves()
        if self.parking and [u, v] == steering.goal.tolist() and not steering.is_cut_off:
            self._arrive()
        return Command(u, v, apply)

    def _arrive(self) -> None:
        has_searched, self._is_by_hand, self._steering.action = self._has_searched, False, ADVISING
        if self.mode == "closed":
            self._take_over()
            self._has_searched = has_searched

    def _supervise(self, now: int, elapsed: float) -> None:
        if self.settings.search:
            self._search(now, elapsed)
        if self._steering.action == MOVING:
            return
        if (self._suspect or self._safety.is_alert) and (fault := self._safety.check(now)):
            self._open(fault)
        elif self._adaptation and self._adaptation.is_due(self._response):
            self._adaptation.step(self._response, self._steering, self._tracker.model)

    def _search(self, now: int, elapsed: float) -> None:
        tracker, steering = self._tracker, self._steering
        if tracker.is_following and not steering.is_dark:
            if self._spiral or self._has_searched:
                self._take_over()
            return
        if self._has_searched or tracker.lateness.state.reported == -MAX_TIME:
            return
        if self._spiral is None:
            is_given_up = not tracker.is_following or (
                tracker.estimate(now)["state"] == State.SEARCHING
            )
            is_at_rest = steering.action == APPLYING or all(steering.applied == steering.goal)
            if not (is_given_up and is_at_rest):
                return
            self._take_over()
            self._spiral = Spiral(tracker, steering)
        elapsed *= not self._safety.has_source_stopped(now)
        beat = steering.beat + tracker.lateness.state.oldest_age / SECOND + self.settings.slowness
        goal = self._spiral.goal(max(elapsed, 0.0), beat)
        steering.action, steering.goal[:] = MOVING, self._spiral.origin if goal is None else goal
        if goal is None:
            self._spiral, self._has_searched = None, True
