"""Runs the controller by the host's clock, and sends its commands."""

import logging
import math
import time
from typing import Any

import numpy as np

from ...core.arrays import Point
from ...core.control.controller import Command, Controller
from ...core.events import SECOND
from ...core.tracker import Tracker
from ...hardware.actuators import Outlet
from ...hardware.actuators.start import Start
from ...hardware.wire.recording import move_packet
from .feeder import Feeder
from .resuming import resume
from .saving import Recorder
from .state import Saved, StateKeeper

# A mirror that is holding still is only reminded, in case a command was lost.
_HOLDING_PERIOD = 0.05
_STALL, _LONGEST_PUT_OFF = 0.003, 0.25
_LONGEST_PARK = 1.5
_PARK_REPEATED_FOR = 0.25
# In seconds: between looks for a new warning, and before one of a kind is logged again.
_WATCH_EVERY, _WARN_EVERY = 0.2, 60.0

log = logging.getLogger("photonlock")


class Steerer:
    def __init__(
        self,
        tracker: Tracker,
        feeder: Feeder,
        outlet: Outlet | None,
        recorder: Recorder | None,
        keeper: StateKeeper | None,
    ) -> None:
        self.controller = Controller(tracker)
        self.controller.compile()
        start = outlet.start if outlet else Start(None, None)
        self._standing_warnings = resume(self.controller, start, keeper.found if keeper else None)
        self._keeper, self._started_at = keeper, self.controller.position
        self.latest: tuple[int, int, float, float, bool] | None = None
        self.due = time.monotonic()
        """When the loop must wake for the next command."""
        self._tracker, self._feeder, self.outlet, self._recorder = tracker, feeder, outlet, recorder
        rate = tracker.settings.control.rate
        self._period = 1 / rate / feeder.speed if rate else 0.0
        self._next = 0.0
        self._seq = 0
        self._sent_at = self._repeat_until = self._watch_at = -math.inf
        self._warned_at: dict[str, float] = {}
        self._recorded_moves = int(tracker.mirror.state.moves)

    @property
    def is_parking(self) -> bool:
        """The last command of a park is repeated, since no later one would make up for its loss."""
        is_repeating = self.controller.mode != "closed" and time.monotonic() < self._repeat_until
        return self.controller.parking or is_repeating

    @property
    def warnings(self) -> list[str]:
        warnings = self._standing_warnings + self.controller.warnings
        if self.outlet and self.outlet.is_failing and (self.is_parking or self._is_closed):
            warnings.append(f"the mirror is held until commands get through: {self.outlet.error}")
        return warnings + ([error] if (error := self._keeper and self._keeper.error) else [])

    @property
    def _is_closed(self) -> bool:
        return self.controller.mode == "closed"

    def tick(self, has_news: bool) -> bool:
        """Send a command if one is due. `has_news` says that events have just been taken in."""
        host = time.monotonic()
        if host < self.due and not (has_news and host >= self._next):
            return False
        controller = self.controller
        # Until the rest of a batch is in, the time on the detector's clock may not be known.
        if controller.holding and self._feeder.is_behind and host < self.due + _LONGEST_PUT_OFF:
            return False
        if host - self.due > _STALL:
            controller.excuse(int((host - self.due) * self._feeder.speed * SECOND))
        self._send()
        # Late commands are not made up for in a burst.
        self._next = max(self._next + self._period, host + self._period / 2)
        is_failing = self.outlet is not None and self.outlet.is_failing
        is_moving = (controller.parking or controller.searching) and not is_failing
        if is_moving or (self._period and self._is_closed and not controller.holding):
            self.due = self._next if self._period else host + 0.001
        else:
            self.due = max(self._next, host + _HOLDING_PERIOD)
        return True

    def tidy_up(self) -> None:
        """What can wait until the command has gone."""
        self._keep_state()
        if (host := time.monotonic()) < self._watch_at:
            return
        self._watch_at = host + _WATCH_EVERY
        for warning in self.warnings:
            kind, is_standing = warning[:24], warning in self._standing_warnings
            if host > self._warned_at.get(kind, -math.inf) + _WARN_EVERY:
                self._warned_at[kind] = math.inf if is_standing else host
                log.warning("%s", warning)

    def _keep_state(self) -> None:
        if self._keeper:
            controller, is_failing = self.controller, self.outlet and self.outlet.is_failing
            position = self._delivered() if is_failing else controller.position
            self._keeper.note(Saved(position, controller.target, controller.settings.target))

    def _delivered(self) -> Point:
        return (self.outlet and self.outlet.delivered) or self._started_at

    def change(self, mode: str | None, target: Point | None, position: Point | None) -> None:
        self.controller.change(mode, target, position)
        self.due = self._next

    def stop(self) -> None:
        """Leave the mirror as `on_stop` says, within its slew."""
        self.controller.change("off")
        deadline = time.monotonic() + _LONGEST_PARK
        while self.is_parking and (left := deadline - time.monotonic()) > 0:
            self._send()
            pause = max(self._period, 0.001) if self.controller.parking else _HOLDING_PERIOD
            time.sleep(min(pause, left))
        if self.outlet is not None:
            self.outlet.close()
        position = self.controller.position
        if self._keeper:
            self._keep_state()
            self._keeper.close()
        elif not np.allclose(position, self._tracker.settings.control.initial, rtol=1e-6, atol=0):
            log.info(
                "the mirror is held: to resume from there, set control.initial = [%r, %r]",
                *position,
            )

    def status(self) -> dict[str, Any]:
        controller, outlet = self.controller, self.outlet
        return {
            "mode": controller.mode,
            "target": controller.target,
            "command": self.latest and self.latest[2:4],
            "position": controller.position,
            "range": controller.bounds,
            "at_limit": controller.at_limit,
            "searching": controller.searching,
            "commands": self._seq,
            "residual": controller.residual,
            "matrix": controller.matrix,
            "fault": controller.fault,
            "faults": controller.faults,
            "fault_reason": controller.fault_reason,
            "openings": dict(controller.openings),
            "actuator": outlet
            and {"sent": outlet.sent, "failed": outlet.failed, "error": outlet.error},
        }

    def _send(self) -> None:
        controller, now, host = self.controller, self._feeder.now(), time.monotonic()
        if self.outlet is not None:
            controller.note_delivery(self.outlet.is_failing, self._delivered())
        # The slew is the mirror's own, so it goes by the host's clock.
        elapsed, self._sent_at = min(host - self._sent_at, 1e3) * self._feeder.speed, host
        was_parking, command = controller.parking, controller.command(now or 0, elapsed)
        if was_parking:
            self._repeat_until = host + _PARK_REPEATED_FOR
        elif self.is_parking:
            command = Command(*controller.position, True)
        if command is None or (now is None and not command.apply):
            self.latest = None
            return
        self._seq += 1
        newest = self._tracker.newest or 0
        if command.apply and self.outlet is not None:
            self.outlet.send(self._seq, newest, command.u, command.v)
        self.latest = self._seq, newest, command.u, command.v, command.apply
        if command.apply and self._recorder:
            self._record(now or 0, command.u, command.v)

    def _record(self, now: int, u: float, v: float) -> None:
        mirror = self._tracker.mirror
        moves, self._recorded_moves = self._recorded_moves, int(mirror.state.moves)
        if moves != self._recorded_moves and self._recorder:
            move = mirror.last_move
            self._recorder.note(move_packet(now, u, v, move.t, move.x, move.y))
