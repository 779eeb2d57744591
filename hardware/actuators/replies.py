"""Checks a driver's answers as they come. No command waits for its own."""

import math
import re
import threading
import time
from collections import deque

_LINE_END = re.compile(rb"[\r\n]")
_LONGEST_ANSWER, _SHOWN = 1024, 80
# In seconds. A rare refusal among a thousand commands a second must stay long enough to be seen.
REFUSAL_SHOWN_FOR = 1.0
_LONGEST_SILENCE = 1.0
# Commands stop well before silence is reported, since a stalled driver will carry them all out.
_LEAST_PATIENCE, _PATIENCE_IN_ANSWERS = 0.2, 8
# For a driver that answers only to refuse.
_TIME_TO_REFUSE = 0.1

_Position = tuple[float, float]


class Replies:
    """One thread writes and calls `expect`, and another reads and calls `hear`.

    Each line is taken for the answer to the oldest command that has had none.
    """

    def __init__(self, pattern: str) -> None:
        self.refusals = 0
        self.delivered: _Position | None = None
        self._pattern = re.compile(pattern)
        self.must_answer = not self._pattern.search("")
        self._heard, self._lock = threading.Event(), threading.Lock()
        self._refusal, self._refused_at, self._was_refused = "", -math.inf, False
        self._unanswered: deque[tuple[float, _Position]] = deque()
        self._delivered_before: _Position | None = None
        self._has_failed = False
        self._time_to_answer: float | None = None
        self.forget()

    @property
    def fault(self) -> str | None:
        now = time.monotonic()
        if self._was_refused or now < self._refused_at + REFUSAL_SHOWN_FOR:
            return f"the driver answered {self._refusal!r}, which control.reply does not allow"
        if now > self._waiting_since + _LONGEST_SILENCE and self.must_answer:
            return "the driver does not answer, though control.reply says that it should"
        return None

    @property
    def is_failing(self) -> bool:
        return self._has_failed or self._is_overdue(time.monotonic())

    def fail(self) -> None:
        """The port has broken, and only the answer to a new command shows that it works again."""
        with self._lock:
            self._has_failed = True
            self._unanswered.clear()

    def forget(self) -> None:
        """No answer is due: the port has been opened afresh."""
        self._unfinished, self._waiting_since = b"", math.inf

    def expect(self, position: _Position | None) -> None:
        """`position` is None for a text that is no command."""
        with self._lock:
            now = time.monotonic()
            self._heard.clear()
            self._waiting_since = min(self._waiting_since, now)
            if position is not None:
                self._unanswered.append((now, position))

    def wait(self, seconds: float) -> bool:
        """For an answer since the last `expect`. False if none comes."""
        return self._heard.wait(seconds)

    def hear(self, data: bytes) -> None:
        """Also call it with no data, as time passes."""
        *lines, self._unfinished = _LINE_END.split(self._unfinished + data)
        if len(self._unfinished) > _LONGEST_ANSWER:
            lines, self._unfinished = [*lines, self._unfinished], b""
        with self._lock:
            now = time.monotonic()
            for line in filter(None, lines):
                self._judge(line.decode(errors="replace"), now)
                self._waiting_since = now if self._unanswered else math.inf
                self._heard.set()
            self._expire(now)

    def _is_overdue(self, now: float) -> bool:
        usual = _LONGEST_SILENCE if self._time_to_answer is None else self._time_to_answer
        patience = min(max(_PATIENCE_IN_ANSWERS * usual, _LEAST_PATIENCE), _LONGEST_SILENCE)
        return self.must_answer and now > self._waiting_since + patience

    def _judge(self, answer: str, now: float) -> None:
        is_extra = not self._unanswered
        position = self._answered(now)
        self._was_refused = not self._pattern.search(answer)
        if self._was_refused:
            self._refusal, self._refused_at, self._has_failed = answer[:_SHOWN], now, True
            self.refusals += 1
            if not self.must_answer:
                self._unanswered.clear()
            elif is_extra:
                # The line before, such as an echo, was not the whole answer.
                self.delivered = self._delivered_before
            self._delivered_before = self.delivered
        elif position is not None:
            self._confirm(position)

    def _answered(self, now: float) -> _Position | None:
        if not self._unanswered:
            return None
        is_after_silence = self._is_overdue(now)
        sent_at, position = self._unanswered.popleft()
        taken, usual = now - sent_at, self._time_to_answer
        self._time_to_answer = taken if usual is None else usual + (taken - usual) / 16
        if is_after_silence:
            # The driver may have lost commands or kept them, so this could answer any of them.
            is_certain = all(other == position for _, other in self._unanswered)
            self._unanswered.clear()
            self._has_failed = True
            return position if is_certain else None
        return position

    def _expire(self, now: float) -> None:
        longest = _LONGEST_SILENCE if self.must_answer else _TIME_TO_REFUSE
        # A slow driver's one command is still waited for.
        while len(self._unanswered) > self.must_answer and self._unanswered[0][0] < now - longest:
            _, position = self._unanswered.popleft()
            if not self.must_answer:
                self._confirm(position)

    def _confirm(self, position: _Position) -> None:
        self._delivered_before, self.delivered = self.delivered, position
        self._has_failed = self._was_refused = False
