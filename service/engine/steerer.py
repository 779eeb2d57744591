"""Runs the controller by the host's clock, and sends its commands."""

import logging
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Point
from ...core.control.bench import Bench
from ...core.control.controller import Command
from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ...core.settings.control import Bounds, Control, outside
from ...hardware.actuators import Outlet
from ...hardware.actuators.start import Start
from ...hardware.wire.recording import move_packet
from .feeder import Feeder
from .histogram import Histogram
from .recorder import BeamLog
from .resuming import resume, resume_targets, within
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
    """One mirror's. It keeps that mirror's own pace."""

    def __init__(
        self,
        bench: Bench,
        name: str,
        feeders: Mapping[str, Feeder],
        outlet: Outlet | None,
        logs: Mapping[str, BeamLog],
        keeper: StateKeeper | None,
    ) -> None:
        self.controller, beam = bench.controllers[name], bench.layout.watched_by[name]
        self._bench, self._name, self._feeders, self._logs = bench, name, feeders, logs
        self._tracker, self._feeder, self.outlet = bench.trackers[beam], feeders[beam], outlet
        start = outlet.start if outlet else Start(None, None)
        self._standing_warnings = resume(
            self.controller, start, keeper and keeper.found[name, beam]
        )
        resume_targets(bench, {each: keeper and keeper.found[name, each] for each in feeders})
        self._keeper, self._started_at = keeper, self.controller.position
        if outlet:
            outlet.begin_at(self._started_at)
        self.latest: tuple[int, int, float, float, bool] | None = None
        self.due = time.monotonic()
        """When the loop must wake for the next command."""
        rate = self.controller.settings.rate
        self._period = 1 / rate / self._feeder.speed if rate else 0.0
        self._next = 0.0
        self._seq = self._compiled = 0
        self._latency = Histogram()
        self._unrecorded: tuple[Mapping[str, int], float, float] | None = None
        self._sent_at = self._repeat_until = self._watch_at = -math.inf
        self._warned_at: dict[str, float] = {}
        self._recorded_moves = dict.fromkeys(logs, 1)

    @property
    def is_left_to_a_subscriber(self) -> bool:
        return self.outlet is None and (self._is_closed or self.is_parking)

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
        if self._bench.layout.is_coupled:
            warnings = [f"mirror {self._name}: {warning}" for warning in warnings]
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
            self._bench.excuse(self._name, int((host - self.due) * self._feeder.speed * SECOND))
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
        self._issue(command, dict.fromkeys(self._feeders, steered.now))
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
            kind, is_standing = (
                warning.removeprefix(f"mirror {self._name}: ")[:24],
                warning.endswith(tuple(self._standing_warnings)),
            )
            if host > self._warned_at.get(kind, -math.inf) + _WARN_EVERY:
                self._warned_at[kind] = math.inf if is_standing else host
                log.warning("%s", warning)

    def _keep_state(self) -> None:
        if self._keeper:
            controller, is_failing = self.controller, self.outlet and self.outlet.is_failing
            position = self._delivered() if is_failing else controller.position
            for beam, target in self._bench.targets.items():
                given = self._bench.trackers[beam].settings.control.target
                self._keeper.note(Saved(position, target, given), self._name, beam)

    def _delivered(self) -> Point:
        return (self.outlet and self.outlet.delivered) or self._started_at

    def hurry(self) -> None:
        """The mode, a target or a position has been changed."""
        self.due = self._next

    def park_a_little(self) -> float:
        """Returns the seconds until it wants to send again."""
        self._send()
        self._record()
        return max(self._period, 0.001) if self.controller.parking else _HOLDING_PERIOD

    def close(self) -> None:
        if self.outlet is not None:
            self.outlet.close()
        self._keep_state()
        position, name = self.controller.position, self.controller.member.name
        if not (self._keeper or np.allclose(position, self.controller.settings.initial, 1e-6, 0)):
            table = f"mirrors.{name}" if self._bench.settings.mirrors else "control"
            log.info(
                "the mirror is held: to resume from there, set %s.initial = [%r, %r]",
                table,
                *position,
            )

    def status(self) -> dict[str, Any]:
        controller, outlet = self.controller, self.outlet
        return {
            "mode": controller.mode,
            "command": self.latest and self.latest[2:4],
            "position": controller.position,
            "range": controller.bounds,
            "at_limit": controller.at_limit,
            "searching": controller.searching,
            "commands": self._seq,
            "matrix": controller.matrix,
            "faults": controller.faults,
            "fault_reason": controller.fault_reason,
            "openings": dict(controller.openings),
            "actuator": outlet
            and {"sent": outlet.sent, "failed": outlet.failed, "error": outlet.error},
        }

    def standing(self) -> dict[str, Any]:
        """What a recording notes of it."""
        controller, outlet = self.controller, self.outlet
        error = outlet.error if outlet and outlet.is_failing else None
        return {
            "range": controller.bounds,
            "start": self._started_at,
            "at_limit": controller.at_limit,
            "error": error,
        }

    def bounds_for(self, control: Control) -> Bounds:
        """Within the driver's own. Raises if the mirror would have to leap into them."""
        position, start = self.controller.position, self.outlet.start if self.outlet else Start()
        if cause := outside(control.bounds, position):
            raise PhotonlockError(
                f"the mirror is at ({position[0]:g}, {position[1]:g}), which is {cause}: "
                "move it inside first"
            )
        return within(control.bounds, start.bounds, position)[0]

    def timing(self) -> dict[str, Any]:
        latency = self._latency
        return {
            "counts": list(latency.counts),
            "seconds": latency.seconds,
            "compiled": self._compiled,
        }

    def _send(self) -> None:
        controller, host = self.controller, time.monotonic()
        nows = {beam: feeder.now() or 0 for beam, feeder in self._feeders.items()}
        if self.outlet is not None:
            self.outlet.bounds = controller.bounds
            controller.note_delivery(
                self.outlet.is_failing, self._delivered(), self.outlet.is_relative
            )
        # The slew is the mirror's own, so it goes by the host's clock.
        elapsed, self._sent_at = min(host - self._sent_at, 1e3) * self._feeder.speed, host
        was_parking, command = (
            controller.parking,
            self._bench.command_for(self._name, nows, elapsed),
        )
        if was_parking:
            self._repeat_until = host + _PARK_REPEATED_FOR
        elif self.is_parking:
            command = Command(*controller.position, True)
        received = self._feeder.take_unanswered()
        if command is None or (self._tracker.newest is None and not command.apply):
            self.latest = None
            return
        done = time.monotonic()
        self._issue(command, nows)
        self._note_latency(received, done)

    def _note_latency(self, received: float | None, done: float) -> None:
        """A wait that `control.rate` asks for is no delay."""
        if received is not None:
            allowed = self._next if self._period else -math.inf
            self._latency.add(max(done - max(received, allowed), 0.0))

    def _issue(self, command: Command, nows: Mapping[str, int]) -> None:
        self._seq += 1
        newest = self._tracker.newest or 0
        if command.apply and self.outlet is not None:
            self.outlet.send(self._seq, newest, command.u, command.v)
        self.latest = self._seq, newest, command.u, command.v, command.apply
        if command.apply and self._logs:
            self._unrecorded = nows, command.u, command.v

    def _record(self) -> None:
        """A move follows the events that led to it, and those wait for the feeder to tidy up."""
        if self._unrecorded is None:
            return
        (nows, u, v), self._unrecorded, part = self._unrecorded, None, self.controller.member.part
        for beam, beam_log in self._logs.items():
            mirror = self._bench.trackers[beam].mirror
            if mirror.count_moves(part) != self._recorded_moves[beam]:
                move, self._recorded_moves[beam] = mirror.last_move(part), mirror.count_moves(part)
                beam_log.note(move_packet(nows[beam], u, v, move.t, move.x, move.y, part))


def stop_steering(bench: Bench, steerers: list[Steerer], keeper: StateKeeper | None) -> None:
    """Leave the mirrors as `on_stop` says, within their slews."""
    bench.change("off")
    deadline, dues = time.monotonic() + _LONGEST_PARK, dict.fromkeys(steerers, 0.0)
    while (
        parking := [each for each in steerers if each.is_parking]
    ) and time.monotonic() < deadline:
        steerer = min(parking, key=dues.__getitem__)
        time.sleep(max(min(dues[steerer], deadline) - time.monotonic(), 0.0))
        dues[steerer] = time.monotonic() + steerer.park_a_little()
    for steerer in steerers:
        steerer.close()
    if keeper:
        keeper.close()
