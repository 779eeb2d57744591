"""Commands as lines of text on a serial port."""

import contextlib
import queue
import string
import sys
import threading
import time

from ...core.errors import PhotonlockError
from ...core.settings import Control
from ..refusal import RefusedCommandError
from .question import position_in
from .relative import RelativeMoves, as_written
from .replies import Replies
from .serial_url import SerialUrl

_FIELDS = ("u", "v", "du", "dv", "seq")
_LONGEST_LINE = 1024
# In seconds: how long a text of `on_open` or `on_close` waits for its answer, and a read for data.
_TIME_TO_ANSWER, _TIME_TO_READ = 0.25, 0.05
_TIME_TO_DRAIN, _TIME_TO_WRITE_AT_START, _TIME_TO_MOVE = 0.001, 2.0, 0.4


class SerialActuator:
    """`send` returns when the whole line has left, so that none queues behind it."""

    def __init__(
        self,
        url: str,
        control: Control,
        replies: Replies | None,
        moves: RelativeMoves | None = None,
    ) -> None:
        self._url = SerialUrl.parse(url)
        _check(control.template)
        self._moves = moves
        self._control, self._replies, self._has_begun = control, replies, False
        try:
            import serial
        except ImportError as error:
            raise PhotonlockError(
                f"a serial actuator needs pyserial ({error}): "
                'run pip install ".[serial]" in a clone of photonlock'
            ) from None
        # With no write timeout, a blocked port finishes its line before the next begins.
        self._port = serial.Serial(timeout=_TIME_TO_READ, exclusive=True)
        for name, value in {"port": self._url.device, **self._url.options}.items():
            setattr(self._port, name, value)
        self._port.open()
        if self._url.options.get("dtr"):
            self._keep_dtr_after_closing()
        time.sleep(self._url.wait)
        self._port.reset_input_buffer()
        if replies:
            replies.forget()
        self._answer: queue.SimpleQueue[bytes] | None = None
        self._is_closing = threading.Event()
        self._reader = threading.Thread(target=self._read, name="actuator replies", daemon=True)
        self._reader.start()

    def position(self) -> tuple[float, float] | None:
        control = self._control
        if control.ask is None or control.answer is None:
            return None
        # A port that flow control holds shut must not hang the start.
        self._port.write_timeout = _TIME_TO_WRITE_AT_START
        self._begin()
        self._answer = queue.SimpleQueue()
        try:
            self._port.write(control.ask.encode())
            position = position_in(self._answer, control.answer, control.initial[1])
        finally:
            self._answer = None
        self._port.write_timeout = None
        return position

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        self._begin()
        template, fields = self._control.template, {"u": u, "v": v, "seq": seq}
        if self._moves:
            self._moves.go_to(
                (u, v), template, lambda moves: self._move(template.format(**fields, **moves))
            )
        else:
            self._write(template.format(**fields), (u, v))
        # While flow control holds the line back, the system would queue hundreds behind it.
        while self._port.out_waiting:
            time.sleep(_TIME_TO_DRAIN)

    def close(self) -> None:
        try:
            for text in self._control.on_close if self._has_begun else ():
                self._converse(text)
        finally:
            self._is_closing.set()
            self._port.cancel_read()
            self._reader.join()
            self._port.close()

    def _move(self, text: str) -> None:
        """A relative one, which waits for its answer."""
        if (replies := self._replies) is None:
            return self._write(text)
        refusals = replies.refusals
        self._write(text)
        is_answered = replies.wait(_TIME_TO_MOVE if replies.must_answer else _TIME_TO_ANSWER)
        refusal = replies.fault if replies.refusals > refusals else None
        replies.forget()
        if refusal or (replies.must_answer and not is_answered):
            raise RefusedCommandError(
                refusal or "the driver did not answer a move, so it is not counted"
            )

    def _begin(self) -> None:
        if self._has_begun:
            return
        for text in self._control.on_open:
            if refusal := self._converse(text):
                raise PhotonlockError(f"after {text.strip()[:40]!r} of control.on_open, {refusal}")
        if self._replies:
            self._replies.forget()
        self._has_begun = True

    def _converse(self, text: str) -> str | None:
        """Returns any refusal."""
        replies = self._replies
        refusals = replies.refusals if replies else 0
        self._write(text)
        if replies is None:
            return None
        replies.wait(_TIME_TO_ANSWER)
        return replies.fault if replies.refusals > refusals else None

    def _write(self, text: str, position: tuple[float, float] | None = None) -> None:
        line = text.encode()
        gone_at = time.monotonic() + len(line) * self._url.seconds_per_byte
        if self._replies:
            self._replies.expect(position)
        self._port.write(line)
        time.sleep(max(gone_at - time.monotonic(), 0))

    def _read(self) -> None:
        """Unread answers would fill the buffer, and might stall the device."""
        # The next write meets a broken port too, and reports it.
        with contextlib.suppress(OSError):
            while not self._is_closing.is_set():
                data = self._port.read(self._port.in_waiting or 1)
                if (answer := self._answer) is not None:
                    if data:
                        answer.put(data)
                elif self._replies:
                    self._replies.hear(data)

    def _keep_dtr_after_closing(self) -> None:
        """A board resets when DTR rises, and POSIX raises it at every opening."""
        if sys.platform != "win32":
            import termios

            modes = termios.tcgetattr(self._port.fileno())
            modes[2] &= ~termios.HUPCL
            termios.tcsetattr(self._port.fileno(), termios.TCSANOW, modes)


def _check(template: str) -> None:
    try:
        parts = string.Formatter().parse(template)
        fields = {name: spec or "" for _, name, spec, _ in parts if name is not None}
        for name, spec in fields.items():
            if name not in _FIELDS:
                raise ValueError(
                    f"{{{name}}} is not one of {{u}}, {{v}}, {{du}}, {{dv}} and {{seq}}"
                )
            if "{" in spec:
                raise ValueError("a format cannot hold another field")
        if not fields.keys() - {"seq"}:
            raise ValueError("it has neither {u} nor {v}, and neither {du} nor {dv}")
        if (
            len(template.format(u=-1.5, v=1.5, seq=1, **as_written(template, (-1.5, 1.5))).encode())
            > _LONGEST_LINE
        ):
            raise ValueError(f"a command is at most {_LONGEST_LINE:,} bytes")
    except (ValueError, LookupError, MemoryError) as error:
        raise PhotonlockError(f"control.template {template[:60]!r}: {error}") from None
