"""Runs `answer` in place of a UDP source's own wait, and keeps it told what it may do."""

import operator
from typing import Any, NamedTuple

from ...core.passes import Begun, Parts
from ...core.tracker import Tracker
from ...hardware.network.packet_sources import Received, Receiver
from ...hardware.network.system_calls import new_scratch
from ...hardware.rawbytes import Bytes
from ...hardware.wire.packets import command_record
from .answering import CLOSED, Fixed, Outcome, Permit, answer
from .feeder import Feeder
from .intake import Intake
from .steerer import Steered, Steerer
from .turn import Turn

_NOT_ALLOWED = CLOSED, 0, 0, 0, 0.0, 0.0, 0.0, 0, -1


class Handover(NamedTuple):
    """How far the kernel got with the source's next batch. The turn comes with it."""

    arrived: float
    begun: Begun
    steered: Steered | None


class CompiledPath:
    def __init__(
        self,
        receiver: Receiver,
        turn: Turn,
        intake: Intake,
        tracker: Tracker,
        feeder: Feeder,
        steerer: Steerer,
    ) -> None:
        self._handover: Handover | None = None
        self._turn, self._intake, self._tracker, self._steerer = turn, intake, tracker, steerer
        self._permits: Any = Permit.zeros()
        self._outcomes: Any = Outcome.zeros()
        self._permits[0] = _NOT_ALLOWED
        records = self._permits, self._outcomes, feeder.anchors
        steer = steerer.controller.linked_steer()
        self._fixed = Fixed(
            receiver, turn.address, *records, steer, command_record(), new_scratch()
        )
        passes = tracker.compiled_passes()
        self._kernels = {parts.loop.address: self._compile(parts) for parts in passes}
        # One attribute, since the intake thread reads it without the turn.
        self._current = passes[0], 0

    def _compile(self, parts: Parts) -> Any:
        """Once: numba would otherwise take milliseconds to work out these types at each call."""
        dispatcher: Any = answer
        examples = self._fixed, parts, 0, 0, 0, self._fixed.receiver.buffer, 0.0, False
        return dispatcher.compile(tuple(map(dispatcher.typeof_pyval, examples)))

    def renew_permit(self, is_allowed: bool) -> None:
        """Call just before giving up the turn."""
        # Read before the queue is looked at, so that an arrival in between cannot be overtaken.
        queued = self._intake.queued
        if not is_allowed or self._intake.arrivals or not (next_pass := self._tracker.next_pass()):
            self._permits[0] = _NOT_ALLOWED
            return
        (parts, count, due), (before, version) = next_pass, self._current
        if any(map(operator.is_not, parts, before)):
            self._current = parts, (version := version + 1)
        self._permits[0] = version, queued, count, due, *self._steerer.next_command()

    def take_handover(self) -> Handover | None:
        handover, self._handover = self._handover, None
        return handover

    def receive(self, fd: int, space: Bytes, seconds: float, spins: bool) -> Received | None:
        (parts, version), intake = self._current, self._intake
        queued = -1 if intake.has_gap else intake.queued
        try:
            received, begun = self._kernels[parts.loop.address](
                self._fixed, parts, version, queued, fd, space, seconds, spins
            )
        except BaseException:
            if self._outcomes[0].has_turn:
                self._turn.release()
            raise
        has_turn, arrived, has_steered, *steered = self._outcomes.item(0)
        if has_turn and arrived:
            self._handover = Handover(arrived, begun, Steered(*steered) if has_steered else None)
        elif has_turn:
            self._turn.release()
        return received
