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
# A stamp this many periods ahead, and this many of the longest step, may be wild.
_PERIODS_AHEAD, _STEPS_AHEAD = 32, 4


class Step(Enum):
    NEXT = auto()
    AFTER_A_GAP = auto()
    RESTARTED = auto()


Admitted = Iterator[tuple[int, Any, Step]]


class FrameClock:
    def __init__(self, frame_time: float | None) -> None:
        self.period = max(round(frame_time * SECOND), 1) if frame_time else 0
        """In nanoseconds, and 0 until it is known."""
        self.taken = self.stale = self.future = 0
        self.held: tuple[int, Any] | None = None
        """The first waits for the second, which shows their period. So does one after a jump."""
        self._newest: int | None = None
        self._odd_steps = self._last_step = self._longest_step = 0

    def admit(self, t: int, frame: Any) -> Admitted:
        if held := self.held:
            newest = self._newest
            if t > held[0] and (newest is None or t - held[0] < abs(t - newest)):
                yield from self.release(t - held[0])
            elif newest is not None and held[0] > max(t, newest):
                self.held, self.future = None, self.future + 1
            else:
                self.held, self.stale = None, self.stale + 1
        step = 0 if self._newest is None else t - self._newest
        ahead = max(_PERIODS_AHEAD * self.period, _STEPS_AHEAD * self._longest_step)
        if not self.period or step > ahead or step < -SECOND:
            self.held = t, frame.copy()
        elif verdict := self._take(t):
            yield t, frame, verdict

    def forget_the_time(self) -> None:
        self._newest = self.held = None

    def release(self, period: int = SECOND) -> Admitted:
        """Stop waiting for the next frame."""
        if held := self.held:
            self.held, self.period = None, self.period or period
            if verdict := self._take(held[0]):
                yield *held, verdict

    def _take(self, t: int) -> Step | None:
        verdict = Step.NEXT if self._newest is None else self._judge(t - self._newest)
        if verdict:
            self._newest, self.taken = t, self.taken + 1
        else:
            self.stale += 1
        return verdict

    def _judge(self, step: int) -> Step | None:
        before, self._last_step = self._last_step, step
        self._longest_step = max(step, self._longest_step - self._longest_step // _PERIODS_AHEAD)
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
