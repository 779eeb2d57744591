"""Runs the controller by the host's clock, and sends its commands."""

import logging
import time
from typing import Any

import numpy as np

from ...core.control.controller import Command, Controller
from ...core.events import SECOND
from ...core.tracker import Tracker
from ...hardware.actuators import Outlet
from ...hardware.wire.recording import move_packet
from .feeder import Feeder
from .saving import Recorder

# A mirror that is holding still is only reminded, in case a command was lost.
_HOLDING_PERIOD = 0.05
_STALL, _LONGEST_PUT_OFF = 0.003, 0.25
_LONGEST_PARK = 1.5
_PARK_REPEATED_FOR = 0.25

log = logging.getLogger("photonlock")


class Steerer:
    def __init__(
        self, tracker: Tracker, feeder: Feeder, outlet: Outlet | None, recorder: Recorder | None
    ) -> None:
        self.controller = Controller(tracker)
        self.controller.compile()
        self.latest: tuple[int, int, float, float, bool] | None = None
        self.due = time.monotonic()
        """When the loop must wake for the next command."""
        self._tracker, self._feeder, self.outlet, self._recorder = tracker, feeder, outlet, recorder
        rate = tracker.settings.control.rate
        self._period = 1 / rate / feeder.speed if rate else 0.0
        self._next = 0.0
        self._seq = 0
        self._parked: tuple[Command | None, float] = None, 0.0
        self._recorded_moves = int(tracker.mirror.state.moves)

    @property
    def is_parking(self) -> bool:
        """The last command of a park is repeated, since no later one would make up for its loss."""
        is_repeating = self.controller.mode != "closed" and time.monotonic() < self._parked[1]
        return self.controller.parking or is_repeating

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
        is_steering = controller.parking or (controller.mode == "closed" and not controller.holding)
        if is_steering and (self._period or controller.parking):
            self.due = self._next if self._period else host + 0.001
        else:
            self.due = max(self._next, host + _HOLDING_PERIOD)
        return True

    def change(self, mode: str | None, target: tuple[float, float] | None) -> None:
        self.controller.change(mode, target)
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
        if not np.allclose(position, self._tracker.settings.control.initial, rtol=1e-6, atol=0):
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
        now = self._feeder.now()
        was_parking, command = self.controller.parking, self.controller.command(now or 0)
        if was_parking:
            self._parked = command, time.monotonic() + _PARK_REPEATED_FOR
        elif self.is_parking:
            command = self._parked[0]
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
