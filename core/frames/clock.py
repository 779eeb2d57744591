"""The frames' times: their period, and what a step that is not one period means."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

from ..events import SECOND

_LATE = 1.5
# So many odd steps in a row are a new period if they are alike, or a new start if they go back.
# A new period changes the light that a frame is expected to hold, so chance must not bring one.
_STEPS_TO_BELIEVE = 3
_MEMORY = 8


class Step(Enum):
    NEXT = auto()
    AFTER_A_GAP = auto()
    RESTARTED = auto()


Admitted = Iterator[tuple[int, Any, Step]]


class FrameClock:
    def __init__(self, frame_time: float | None) -> None:
        self.period = max(round(frame_time * SECOND), 1) if frame_time else 0
        """In nanoseconds, and 0 until it is known."""
        self.taken = self.stale = 0
        self.first: tuple[int, Any] | None = None
        """It waits for the second, which shows their period."""
        self._newest: int | None = None
        self._odd_steps = self._last_step = 0

    def admit(self, t: int, frame: Any) -> Admitted:
        if not self.period:
            if self.first is None or t <= self.first[0]:
                self.stale += self.first is not None
                self.first = t, frame.copy()
                return
            yield from self.release(t - self.first[0])
        if step := Step.NEXT if self._newest is None else self._judge(t - self._newest):
            self._newest, self.taken = t, self.taken + 1
            yield t, frame, step
        else:
            self.stale += 1

    def release(self, period: int = SECOND) -> Admitted:
        """Stop waiting for a second frame."""
        if first := self.first:
            self.first, self.period = None, period
            yield from self.admit(*first)

    def _judge(self, step: int) -> Step | None:
        before, self._last_step = self._last_step, step
        # The first step may have spanned a gap.
        if self.taken <= 2 and 0 < step <= self.period / _LATE:
            self.period = step
        if _are_alike(step, self.period):
            self.period, self._odd_steps = self.period + round((step - self.period) / _MEMORY), 0
            return Step.NEXT
        self._odd_steps = self._odd_steps + 1 if step <= 0 or _are_alike(step, before) else 1
        is_lasting = self._odd_steps >= _STEPS_TO_BELIEVE
        self._odd_steps *= not is_lasting
        if step <= 0:
            return Step.RESTARTED if step < 0 and (is_lasting or step < -SECOND) else None
        self.period = step if is_lasting else self.period
        return Step.AFTER_A_GAP if step > _LATE * self.period else Step.NEXT


def _are_alike(step: int, other: int) -> bool:
    return other / _LATE < step <= _LATE * other
