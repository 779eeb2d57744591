"""Sorting any number of events by time, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from ...core.events import EVENT, Events

_RUN_EVENTS = 2**18
_MERGE_EVENTS = 2**19
_SMALLEST_READ = 256


@dataclass
class _Run:
    """Sorted events in the scratch file."""

    offset: int
    left: int
    head: Events


class Sorter:
    """`add` everything, then read `sorted`. Events of equal time keep their order."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self.most_late = 0
        """The farthest that an event came behind the one before it, in nanoseconds."""
        self._scratch = scratch
        self._buffer = np.empty(_RUN_EVENTS, EVENT)
        self._filled = 0
        self._runs: list[_Run] = []
        self._last_added: int | None = None
        self._last_sorted = 0

    def add(self, events: Events) -> None:
        while len(events):
            part, events = np.split(events, [_RUN_EVENTS - self._filled])
            self._buffer[self._filled : self._filled + len(part)] = part
            self._filled += len(part)
            if self._filled == _RUN_EVENTS:
                self._spill()

    def sorted(self) -> Iterator[Events]:
        self._spill()
        runs = self._runs
        while runs:
            for run in runs:
                if not len(run.head):
                    self._read(run, max(_MERGE_EVENTS // len(runs), _SMALLEST_READ))
            # Nothing unread can come before the earliest of the heads' last events.
            bound, decider = min((run.head["t"][-1], number) for number, run in enumerate(runs))
            parts = []
            for number, run in enumerate(runs):
                side = "right" if number <= decider else "left"
                part, run.head = np.split(run.head, [np.searchsorted(run.head["t"], bound, side)])
                parts.append(part)
            yield _by_time(np.concatenate(parts))
            runs = [run for run in runs if run.left or len(run.head)]

    def _spill(self) -> None:
        if not self._filled:
            return
        events, self._filled = self._buffer[: self._filled], 0
        times = events["t"].astype(np.float64)
        steps = np.diff(times, prepend=times[0] if self._last_added is None else self._last_added)
        self.most_late = max(self.most_late, int(-steps.min()))
        self._last_added, events = int(events["t"][-1]), _by_time(events)
        if not self._runs or events["t"][0] < self._last_sorted:
            self._runs.append(_Run(self._scratch.tell(), 0, np.empty(0, EVENT)))
        self._runs[-1].left += len(events)
        self._last_sorted = int(events["t"][-1])
        self._scratch.write(events.view(np.uint8).data)

    def _read(self, run: _Run, most: int) -> None:
        count = min(most, run.left)
        self._scratch.seek(run.offset)
        run.head = np.frombuffer(self._scratch.read(count * EVENT.itemsize), EVENT)
        run.offset, run.left = run.offset + run.head.nbytes, run.left - count


def _by_time(events: Events) -> Events:
    return events.take(np.argsort(events["t"], kind="stable"))
