"""When jobs are asked for, and when their proposals are taken.

The events fix both points, so batching changes nothing: a proposal that is ready early is held
until it is due. One that is not ready by then is late, and is taken when it comes. A recording
notes that, and so replays exactly.
"""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

from ..estimates import NEVER
from ..state.loop_state import LoopState
from ..state.snapshot import Proposal, Snapshot
from .runner import Job, Question, Runner

# In events. It doubles with each failure in a row.
_FIRST_PAUSE, _LONGEST_PAUSE = 32, 2**20
_FAILURES_LOGGED = 8

log = logging.getLogger("photonlock")


class Counter(Protocol):
    """Of events, or of frames."""

    @property
    def count(self) -> int: ...


class Item(NamedTuple):
    job: Job
    allowance: int
    """The events from asking until it is due."""
    take: Callable[[Proposal], None]
    give_up: Callable[[], None] | None = None
    """For a job that brings its own data, and would only fail again. Others are tried again."""


class LateJob(NamedTuple):
    """Which job was late, by its number and the count when it was due."""

    job: int
    due: int


class Agenda:
    """One job is out at a time, so each builds on all that came before it."""

    def __init__(self, state: LoopState, runner: Runner) -> None:
        self.due = NEVER
        """The count at which to call `carry_on`."""
        self.asked = self.late = self.failed = 0
        self.overdue: Future[Any] | None = None
        """The job that the loop has gone on without."""
        self.on_late: Callable[[LateJob], None] | None = None
        self.counter: Counter = state.history
        """What jobs fall due by. Clear the agenda before changing it."""
        self._state, self._runner = state, runner
        self._waiting: deque[Item] = deque()
        self._out: tuple[Item, Future[Any]] | None = None
        self._foretold: set[LateJob] = set()
        self._entries_sent: int | None = None
        self._failures_in_a_row = 0

    def add(self, item: Item, at: int = 0) -> None:
        """It is asked for in its turn, and no sooner than the count `at`."""
        if not (self._waiting or self._out):
            self.due = at
        self._waiting.append(item)

    def put_first(self, item: Item) -> None:
        """A job that is out falls due now."""
        self._waiting.appendleft(item)
        if not (self.overdue or (self._failures_in_a_row and self.due < NEVER)):
            self.due = 0

    def clear(self) -> None:
        self._waiting.clear()
        self._out, self.overdue, self.due = None, None, NEVER

    def renew_the_learner(self) -> None:
        """The next job gets a fresh copy of the state, with the settings as they now are."""
        self._entries_sent = None

    def foretell(self, late: LateJob) -> None:
        """For a replay: that job is to be held until `take_overdue`."""
        self._foretold.add(late)

    def carry_on(self) -> None:
        count = self.counter.count
        if self._out is None:
            item = self._waiting.popleft()
            self._out, self.due = (item, self._ask(item.job)), count + item.allowance
            return
        future, late = self._out[1], LateJob(self.asked, count)
        if late in self._foretold or not self._runner.is_in_time(future):
            self._foretold.discard(late)
            self.overdue, self.due, self.late = future, NEVER, self.late + 1
            if self.on_late:
                self.on_late(late)
        else:
            self._settle(future.exception())

    def take_overdue(self, has_failed: bool) -> None:
        assert self.overdue is not None
        self._settle(
            self.overdue.exception() or ("it did so when recorded" if has_failed else None)
        )

    def note_failure(self, error: BaseException | str) -> None:
        self.failed += 1
        # After the first few, only the 16th, the 32nd and so on, so that a fault fills no disk.
        if self.failed < _FAILURES_LOGGED or not self.failed & (self.failed - 1):
            log.error("a job of the learner failed, and will be tried again: %s", error)

    def _ask(self, job: Job) -> Future[Any]:
        sent, self._entries_sent = self._entries_sent, int(self._state.readers.track.count)
        self.asked += 1
        snapshot, settings = Snapshot.of(self._state, sent or 0), self._state.settings
        is_first = sent is None
        return self._runner.submit(
            Question(job, snapshot, is_first, settings if is_first else None)
        )

    def _settle(self, error: BaseException | str | None) -> None:
        assert self._out is not None
        (item, future), self._out, self.overdue = self._out, None, None
        if error is None:
            self._failures_in_a_row, self.due = 0, 0 if self._waiting else NEVER
            item.take(future.result())
            return
        self.note_failure(error)
        pause = min(_FIRST_PAUSE << min(self._failures_in_a_row, 30), _LONGEST_PAUSE)
        self._failures_in_a_row += 1
        self._waiting.extend([] if item.give_up else [item])
        self.due, self._entries_sent = self.counter.count + pause if self._waiting else NEVER, None
        if item.give_up:
            item.give_up()
