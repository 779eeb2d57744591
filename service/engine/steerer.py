"""Runs the controller by the host's clock, and sends its commands."""

import logging
import math
import time
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Point
from ...core.control.controller import Command, Controller
from ...core.events import SECOND
from ...core.tracker import Tracker
from ...hardware.actuators import Outlet
from ...hardware.actuators.start import Start
from ...hardware.wire.recording import move_packet
from .feeder import Feeder
from .histogram import Histogram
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


class Steered(NamedTuple):
    """A command that compiled code made at `now` on the detector's clock, and `host` on ours."""

    now: int
    host: float
    u: float
    v: float
    is_holding: bool
    is_suspect: bool
    error: int
    """The errno of sending it, or -1 if it was not to be sent."""
    done: float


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
        self._seq = self._compiled = 0
        self._latency = Histogram()
        self._unrecorded: tuple[int, float, float] | None = None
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
        self._pace(host)
        return True

    def next_command(self) -> tuple[float, float, float, int, int]:
        """For compiled code: the host times between which it may do what `tick` would, when the
        last command was made, and the next one's number and socket."""
        outlet, fd, may_steer = self.outlet, -1, self.controller.is_routine and not self.is_parking
        if outlet and self._is_closed:
            # Any other actuator can fail at any time, and must be asked just before each command.
            may_steer &= outlet.udp is not None and not outlet.is_failing
            fd = outlet.udp.fileno() if outlet.udp else -1
        latest = self.due + _STALL if may_steer else -math.inf
        return self._next, latest, self._sent_at, self._seq + 1, fd

    def accept(self, steered: Steered) -> None:
        """In place of `tick`."""
        command = self.controller.accept(steered.now, steered[2:6])
        if steered.error >= 0 and self.outlet and self.outlet.udp:
            self.outlet.udp.note_tried(steered.error)
        self._sent_at, self._compiled = steered.host, self._compiled + 1
        self._issue(command, steered.now)
        self._note_latency(self._feeder.take_unanswered(), steered.done)
        self._pace(steered.host)

    def _pace(self, host: float) -> None:
        controller = self.controller
        # Late commands are not made up for in a burst.
        self._next = max(self._next + self._period, host + self._period / 2)
        is_failing = self.outlet is not None and self.outlet.is_failing
        is_moving = (controller.parking or controller.searching) and not is_failing
        if is_moving or (self._period and self._is_closed and not controller.holding):
            self.due = self._next if self._period else host + 0.001
        else:
            self.due = max(self._next, host + _HOLDING_PERIOD)

    def tidy_up(self) -> None:
        """What can wait until the command has gone. Call it after the feeder's."""
        self._record()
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
            self._record()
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

    def timing(self) -> dict[str, Any]:
        latency = self._latency
        return {
            "counts": list(latency.counts),
            "seconds": latency.seconds,
            "compiled": self._compiled,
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
        received = self._feeder.take_unanswered()
        if command is None or (now is None and not command.apply):
            self.latest = None
            return
        done = time.monotonic()
        self._issue(command, now or 0)
        self._note_latency(received, done)

    def _note_latency(self, received: float | None, done: float) -> None:
        """A wait that `control.rate` asks for is no delay."""
        if received is not None:
            allowed = self._next if self._period else -math.inf
            self._latency.add(max(done - max(received, allowed), 0.0))

    def _issue(self, command: Command, now: int) -> None:
        self._seq += 1
        newest = self._tracker.newest or 0
        if command.apply and self.outlet is not None:
            self.outlet.send(self._seq, newest, command.u, command.v)
        self.latest = self._seq, newest, command.u, command.v, command.apply
        if command.apply and self._recorder:
            self._unrecorded = now, command.u, command.v

    def _record(self) -> None:
        """A move follows the events that led to it, and those wait for the feeder to tidy up."""
        if self._unrecorded is None:
            return
        (now, u, v), self._unrecorded, mirror = self._unrecorded, None, self._tracker.mirror
        moves, self._recorded_moves = self._recorded_moves, int(mirror.state.moves)
        if moves != self._recorded_moves and self._recorder:
            move = mirror.last_move
            self._recorder.note(move_packet(now, u, v, move.t, move.x, move.y))
