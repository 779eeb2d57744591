"""Checks a driver's answers as they come. No command waits for its own."""

import math
import re
import threading
import time

_LINE_END = re.compile(rb"[\r\n]")
_LONGEST_ANSWER, _SHOWN = 1024, 80
# In seconds. A rare refusal among a thousand commands a second must stay long enough to be seen.
_REFUSAL_SHOWN_FOR, _LONGEST_SILENCE = 1.0, 1.0


class Replies:
    """One thread writes and calls `expect`, and another reads and calls `hear`."""

    def __init__(self, pattern: str) -> None:
        self.refusals = 0
        self._pattern = re.compile(pattern)
        self._heard = threading.Event()
        self._refusal, self._refused_at, self._was_refused = "", -math.inf, False
        self.forget()

    @property
    def fault(self) -> str | None:
        now = time.monotonic()
        if self._was_refused or now < self._refused_at + _REFUSAL_SHOWN_FOR:
            return f"the driver answered {self._refusal!r}, which control.reply does not allow"
        if now > self._waiting_since + _LONGEST_SILENCE and not self._pattern.search(""):
            return "the driver does not answer, though control.reply says that it should"
        return None

    def forget(self) -> None:
        """The port has been opened afresh."""
        self._unfinished, self._waiting_since = b"", math.inf

    def expect(self) -> None:
        self._heard.clear()
        self._waiting_since = min(self._waiting_since, time.monotonic())

    def wait(self, seconds: float) -> None:
        """For an answer since the last `expect`."""
        self._heard.wait(seconds)

    def hear(self, data: bytes) -> None:
        *lines, self._unfinished = _LINE_END.split(self._unfinished + data)
        if len(self._unfinished) > _LONGEST_ANSWER:
            lines, self._unfinished = [*lines, self._unfinished], b""
        for line in filter(None, lines):
            answer = line.decode(errors="replace")
            if is_refused := not self._pattern.search(answer):
                self._refusal, self._refused_at = answer[:_SHOWN], time.monotonic()
                self.refusals += 1
            self._was_refused, self._waiting_since = is_refused, math.inf
            self._heard.set()
