"""Outlets keep an actuator's delays and faults away from tracking."""

import contextlib
import math
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds, outside
from ..refusal import MirrorMovedError, RefusedCommandError
from .relative import RelativeMoves
from .replies import REFUSAL_SHOWN_FOR, Replies
from .start import Start
from .udp import UdpActuator

if TYPE_CHECKING:
    from . import Actuator

_Command = tuple[int, int, float, float]

_BLOCKED_AFTER = 0.5
_REOPEN_EVERY = 0.2
_CLOSE_WITHIN = 1.0


def _cause(error: BaseException) -> str:
    return str(error).partition("\n")[0][:300] or type(error).__name__


class _Witness(Protocol):
    """Knows what has arrived, where a `send` that returns does not show it."""

    delivered: tuple[float, float] | None


class Outlet:
    """Sends on the caller's thread, to an actuator that cannot block."""

    def __init__(self, actuator: "Actuator", witness: _Witness | None = None) -> None:
        try:
            self.start = Start.of(actuator)
        except BaseException:
            with contextlib.suppress(Exception):
                actuator.close()
            raise
        self.sent = 0
        self.bounds: Bounds | None = None
        """Those that the commands keep to, for whoever sends them to set."""
        self.udp = actuator if type(actuator) is UdpActuator else None
        self._witness, self.is_relative = witness, isinstance(witness, RelativeMoves)
        self._last_sent: tuple[float, float] | None = None
        self._failed = 0
        self._actuator = actuator
        self._fault: str | None = None

    @property
    def failed(self) -> int:
        return self._failed

    @property
    def error(self) -> str | None:
        """The current fault. None once the actuator works again."""
        return self._fault

    @property
    def is_failing(self) -> bool:
        """Commands are not getting through now. Keep sending `delivered` until they do."""
        return self._fault is not None

    @property
    def delivered(self) -> tuple[float, float] | None:
        """The last command that is known to have reached the mirror."""
        return self._witness.delivered if self._witness else self._last_sent

    def begin_at(self, position: tuple[float, float]) -> None:
        """Before the first command: the mirror is there, which relative moves must know."""
        if isinstance(self._witness, RelativeMoves):
            self._witness.begin_at(position)

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        """Never blocks and never raises."""
        try:
            self._actuator.send(seq, t, u, v)
        except Exception as error:
            self._failed += 1
            self._fault = _cause(error)
        else:
            self.sent += 1
            self._last_sent, self._fault = (u, v), None

    def close(self) -> None:
        """Deliver the last command, if that takes no more than about a second, and let go."""
        with contextlib.suppress(Exception):
            self._actuator.close()


class ThreadedOutlet(Outlet):
    """Sends the newest command from a thread of its own, and reopens the actuator after a fault.

    A command that a newer one replaces counts as failed if there is a fault, else not at all.
    One that was given before a fault showed is never sent after it, as it builds on commands that
    did not arrive.
    """

    def __init__(
        self,
        opener: "Callable[[], Actuator]",
        name: str,
        replies: Replies | None = None,
        witness: _Witness | None = None,
    ) -> None:
        try:
            super().__init__(opener(), witness or replies)
        except PhotonlockError:
            raise
        except Exception as error:
            raise PhotonlockError(f"cannot open the actuator {name}: {_cause(error)}") from None
        self._opener, self._name, self._replies = opener, name, replies
        self._is_open = True
        self._changed = threading.Condition()
        self._newest: _Command | None = None
        self._newest_knows_of_fault = self._has_just_moved = False
        self._refusal, self._refused_at = None, -math.inf
        self._busy_since: float | None = None
        self._deadline: float | None = None
        self._thread = threading.Thread(target=self._run, name="actuator", daemon=True)
        self._thread.start()

    @property
    def failed(self) -> int:
        return self._failed + (self._replies.refusals if self._replies else 0)

    @property
    def error(self) -> str | None:
        is_recent = time.monotonic() < self._refused_at + REFUSAL_SHOWN_FOR
        refusal = self._refusal if is_recent else None
        return self._own_error() or refusal or (self._replies.fault if self._replies else None)

    @property
    def is_failing(self) -> bool:
        return bool(self._own_error() or (self._replies and self._replies.is_failing))

    def _own_error(self) -> str | None:
        since = self._busy_since
        if since is not None and time.monotonic() - since > _BLOCKED_AFTER:
            return f"{self._name} is blocked: it takes no commands"
        return self._fault

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        with self._changed:
            # This one may have been made just before the mirror was found to be elsewhere.
            if self._has_just_moved:
                self._has_just_moved = False
                return
            if self._newest is not None and self._own_error():
                self._failed += 1
            self._newest, self._newest_knows_of_fault = (seq, t, u, v), self.is_failing
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._deadline = self._deadline or time.monotonic() + _CLOSE_WITHIN
            self._changed.notify()
        self._thread.join(max(self._deadline - time.monotonic(), 0))

    def _run(self) -> None:
        retry = None
        while command := self._next(retry):
            was_failing, retry = self.is_failing, None
            self._deliver(command)
            if not self._is_open:
                held = None if was_failing else self.delivered
                retry = (*command[:2], *held) if held else command
                time.sleep(_REOPEN_EVERY)
        self._release()

    def _next(self, retry: _Command | None) -> _Command | None:
        with self._changed:
            self._changed.wait_for(lambda: self._newest or retry or self._deadline)
            if self._deadline and time.monotonic() > self._deadline:
                return None
            command, self._newest = self._newest or retry, None
            return command

    def _deliver(self, command: _Command) -> None:
        self._busy_since = time.monotonic()
        try:
            if not self._is_open:
                self._actuator, self._is_open = self._opener(), True
            self._actuator.send(*command)
        # A plug-in may call sys.exit, and a Rust panic is not an Exception either.
        except BaseException as error:
            self._fail(error)
        else:
            with self._changed:
                self._drop_what_is_stale()
                self._last_sent, self._fault, self._busy_since = command[2:], None, None
                self.sent += 1

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            self._failed += 1
            if isinstance(error, MirrorMovedError):
                error = self._go_on_from(error)
            self._fault, self._busy_since = _cause(error), None
            self._drop_what_is_stale()
        if isinstance(error, RefusedCommandError):
            self._refusal, self._refused_at = self._fault, time.monotonic()
            return
        self._release()
        if self._replies:
            self._replies.fail()

    def _go_on_from(self, moved: MirrorMovedError) -> RefusedCommandError:
        """From outside its range, the mirror could only leap."""
        (u, v), bounds = moved.position, self.bounds
        if cause := bounds and outside(bounds, moved.position):
            return RefusedCommandError(
                f"the mirror was found at ({u:g}, {v:g}), which is {cause}: move it inside"
            )
        moved.accept()
        self._last_sent, self._newest, self._has_just_moved = moved.position, None, True
        return moved

    def _drop_what_is_stale(self) -> None:
        if self._newest and not self._newest_knows_of_fault and self._own_error():
            self._newest = None
            self._failed += 1

    def _release(self) -> None:
        if self._is_open:
            self._is_open = False
            with contextlib.suppress(BaseException):
                self._actuator.close()
