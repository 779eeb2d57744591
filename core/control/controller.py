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
from ..settings.control import Bounds, ByHand, Control, outside
from ..tracker import Tracker
from .faults import REASONS, Fault
from .safety import Safety
from .spiral import Spiral
from .steering import ADVISING, APPLYING, MOVING, PROBING, Steering, steer

# As a share of the range. A ringing mirror is eased towards the end, and not sent straight there.
_NEAR_AN_END = 0.01

log = logging.getLogger("photonlock")


class Command(NamedTuple):
    u: float
    v: float
    apply: bool
    """Whether the mirror must now be sent there. If not, this is only advice."""


def checked_wish(tracker: Tracker, mode: str, target: Point | None) -> Control:
    control = tracker.settings.updated(control={"mode": mode, "target": target}).control
    if control.mode == "closed" and not tracker.plan.closed_loop:
        raise PhotonlockError("tracker.bare cannot check the mirror, so the loop may not close")
    return control


class Member(NamedTuple):
    """A mirror's place on a bench. `control.matrix` is for the beam of the controller's tracker."""

    control: Control
    name: str | None = None
    part: int = 0
    is_coupled: bool = False
    is_coarse: bool = False


class Controller:
    """Steers by `tracker`'s estimate, as its `[control]` settings say.

    The tracker assumes that every command with `apply` set is sent at the time it was asked for.
    """

    def __init__(self, tracker: Tracker, *, member: Member | None = None) -> None:
        if member is None and tracker.settings.mirrors:
            raise PhotonlockError("a Controller steers by [control] alone: [mirrors] needs a Bench")
        self.member = member = member or Member(tracker.settings.control)
        self.settings = control = member.control
        self.is_waiting = False
        """Whether the bench keeps it from checking its mirror just now."""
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
        steering.part, steering.is_coupled, gears = member.part, member.is_coupled, steering.gears
        gears.is_in_use, gears.step, gears.backlash = (
            control.is_geared,
            control.step or 0,
            control.backlash,
        )
        mirror, dims = tracker.mirror, tracker.settings.detector.dims
        self._parts = *tracker.parts, mirror.states, mirror.moves, self._steerings
        self._steer = bound(steer, *self._parts)
        self._safety = Safety(tracker, steering, control)
        self._suspect = self._has_errand = self._is_by_hand = self._has_searched = False
        self._spiral: Spiral | None = None
        self._sent: int | None = None
        self._adaptation: Any = None
        self._limits = limits = steering.limits
        limits.slew, limits.period = control.slew, 1 / control.rate if control.rate else 0.0
        self.start_from(control.initial)
        if not member.is_coarse:
            steering.law.design(control)
        matrix, inverse = np.array(control.matrix), np.zeros((2, 2))
        inverse[:, :dims] = np.linalg.pinv(matrix[:dims])
        steering.set_matrix(matrix, inverse, dims)
        steering.aim.glide, steering.delay = control.glide, round(control.delay * SECOND)
        if control.adaptive:
            from .adaptive import Adaptation

            self._adaptation = Adaptation(control, dims)
        self.change(control.mode, control.target or tracker.settings.detector.middle)

    def start_from(self, position: Point, bounds: Bounds | None = None) -> None:
        """Before the first command: the mirror is at `position`, and must keep to `bounds`."""
        self.bounds = bounds or self.settings.bounds
        self._limits.set_range(self.bounds)
        self._steering.gears.origin[:] = self._limits.clipped(position)
        self._place_mirror(position)

    def retune(self, control: Control, bounds: Bounds) -> None:
        """Go on with settings that differ only in `MAY_CHANGE`. It must be within `bounds`."""
        steering, self.settings, self.bounds = self._steering, control, bounds
        self.member = self.member._replace(control=control)
        self._limits.set_range(bounds)
        self._limits.slew = control.slew
        steering.aim.set_glide(control.glide)
        self._safety.control = control
        steering.goal[:], steering.usual[:] = map(
            steering.reachable, (steering.goal, steering.usual)
        )

    def _place_mirror(self, position: Floats | Point) -> None:
        """The modelled shift stays as it is, since the estimate has taken up its error."""
        steering, position = self._steering, self._steering.reachable(position)
        # The motor did not go through the slack that it was thought to.
        play, slack = steering.gears.backlash / 2, steering.gears.slack
        slack[:] = np.clip(slack + position - steering.applied, -play, play) * (
            self._sent is not None
        )
        steering.command[:] = steering.applied[:] = steering.usual[:] = position
        if self.mode == "closed" and not self._is_by_hand:
            self._take_over()
        elif self._has_errand:
            steering.action = MOVING

    @property
    def parts(self) -> tuple[Steering, Safety]:
        """For the bench that it is a member of."""
        return self._steering, self._safety

    @property
    def target(self) -> tuple[float, float]:
        return tuple(self._steering.aim.target.tolist())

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
        return None if self.mode == "off" else self._steering.aim.residual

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
        near = _NEAR_AN_END * (self._limits.most - self._limits.least) + steering.gears.step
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
        control = checked_wish(
            self._tracker, mode or self.mode, self.target if target is None else target
        )
        if position is not None:
            position = self.checked_position(position, control.mode)
        steering, was, self.mode = self._steering, self.mode, control.mode
        steering.aim.miss_seconds *= control.mode == was
        steering.aim.point_at(control.target or self.target)
        if control.mode == "closed" and was != "closed":
            self.fault = self.fault_reason = None
            if not self._is_by_hand:
                self._take_over()
        elif control.mode != "closed" and was == "closed":
            self._let_go()
        if position is not None:
            self._move_to(position)
            self._is_by_hand = True

    def checked_position(self, position: Point, mode: str) -> Point:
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
        steering.action, steering.aim.gliding, steering.parking_gain = APPLYING, False, 1.0
        steering.goal[:] = steering.usual[:] = steering.applied
        self._suspect = self._has_errand = self._is_by_hand = self._has_searched = False
        self._spiral = None
        self._safety.reset()

    def _let_go(self) -> None:
        steering = self._steering
        is_resting = steering.is_blind or steering.action != APPLYING
        rest = steering.goal.copy() if is_resting else steering.usual
        is_on_its_way = self._is_by_hand or self.settings.resonance
        self._safety.reset()
        steering.action, self._spiral, self._has_searched = ADVISING, None, False
        if self.settings.on_stop == "park":
            self._move_to(self.settings.initial)
        elif is_on_its_way:
            self._move_to(rest)

    def note_delivery(self, is_failing: bool, delivered: Point, is_relative: bool = False) -> None:
        """While commands fail, the mirror stays at the last one that was `delivered`.

        A relative move may have been made though it seemed to fail, so a move by hand is given up.
        """
        if is_failing and is_relative and self._has_errand:
            self._move_to(delivered)
        if is_failing or self._steering.is_cut_off:
            self._steering.is_cut_off = is_failing
            self._place_mirror(delivered)

    def excuse(self, stall: int) -> None:
        """Commands were held up for `stall` nanoseconds. A glide resumes, and does not leap."""
        self._steering.aim.excuse(stall)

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
        if self.member.is_coupled:
            return False
        if self.mode != "closed":
            return self.mode == "advise" and steering.action == ADVISING and not steering.is_cut_off
        may_search = self.settings.search and (steering.aim.is_dark or self._has_searched)
        needs_a_look = self._suspect or self._safety.is_alert or self._adaptation or may_search
        return steering.action == APPLYING and not (needs_a_look or steering.is_cut_off)

    def forgive(self) -> None:
        """Drop any suspicion of the mirror: the user has dropped the lock."""
        if self.mode == "closed" and not (self._is_by_hand or self._spiral):
            self._take_over()

    def open(self, fault: Fault) -> None:
        """Fall back to `advise`, with the mirror where the spot was last held unless it parks."""
        self.give_way(fault)
        self.fault_reason, message, self._steering.parking_gain = fault
        self.fault = f"mirror {name}: {message}" if (name := self.member.name) else message
        self.openings[fault.reason] += 1
        log.error("the loop has opened: %s", self.fault)

    def give_way(self, fault: Fault) -> None:
        """The same, without the blame: the `fault` may be another mirror's."""
        # A stage's own way back would be long, and the beams were held wherever it now is.
        held = self.position if self.member.is_coarse else self._safety.rest_after(fault)
        self.change("advise")
        if self.settings.on_stop != "park":
            self._move_to(held)

    def _move_to(self, position: Floats | Point) -> None:
        self._steering.action, self._steering.goal[:] = MOVING, self._steering.reachable(position)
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
        if self.mode == "closed" and not (
            self._is_by_hand or steering.is_cut_off or self.is_waiting
        ):
            self._supervise(now, elapsed)
        return self.accept(now, self._steer(now, known, float(elapsed)))

    def accept(self, now: int, steered: tuple[float, float, bool, bool]) -> Command:
        """The command that `steer` has just made for `now`."""
        steering, self._sent = self._steering, now
        apply = bool(steering.action != ADVISING)
        u, v, self.holding, self._suspect = steered
        self._tracker.mirror.notice_moves(self.member.part)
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
            self.open(fault)
        elif self._adaptation and self._adaptation.is_due(self._response):
            self._adaptation.step(self._response, self._steering, self._tracker.model)

    def _search(self, now: int, elapsed: float) -> None:
        tracker, steering = self._tracker, self._steering
        if tracker.is_following and not steering.aim.is_dark:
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
            self._spiral = Spiral(tracker, steering, self.settings.search)
        elapsed *= not self._safety.has_source_stopped(now)
        beat = steering.beat + tracker.lateness.state.oldest_age / SECOND + self.settings.slowness
        goal = self._spiral.goal(max(elapsed, 0.0), beat)
        steering.action, steering.goal[:] = MOVING, self._spiral.origin if goal is None else goal
        if goal is None:
            self._spiral, self._has_searched = None, True
