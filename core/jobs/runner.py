"""Where jobs run. Files and the library run each at once, and the service beside the loop."""

import traceback
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property
from typing import Any, NamedTuple

from ..settings import Settings
from ..state.loop_state import LoopState, Setup
from ..state.snapshot import Proposal, Snapshot
from ..stream.history import History, Storage
from .learner import Learner

Job = Callable[[Learner], Any]


class JobError(Exception):
    """It raised, hung, or died with its process."""


class Question(NamedTuple):
    job: Job
    snapshot: Snapshot
    is_first: bool
    """If not, the snapshot builds on those of the earlier questions."""
    settings: Settings | None = None
    """With a first question: those now in force."""


class Workbench:
    """The learner's own copy of the state. Its events are those in `storage`."""

    def __init__(self, setup: Setup, storage: Storage) -> None:
        self._setup, self._storage = setup, storage
        self._copy: tuple[LoopState, Learner] | None = None

    def compile_steps(self) -> list[Callable[[], object]]:
        tracking = self._setup.settings.tracker
        if tracking.bare or tracking.estimator == "ensemble":
            return []
        return self._fresh_copy()[1].compile_steps()

    def answer(self, question: Question | Callable[[], Any]) -> Any:
        """A question's proposal, or what a plain function returns."""
        try:
            return self._propose(question) if isinstance(question, Question) else question()
        except JobError:
            raise
        except Exception:
            raise JobError(traceback.format_exc().strip()) from None

    def forget(self) -> None:
        """After a failure, no question is answered until one that `is_first`."""
        self._copy = None

    def _propose(self, question: Question) -> Proposal:
        self._setup = self._setup._replace(settings=question.settings or self._setup.settings)
        # A job that fails may leave the copy half changed, so only success puts it back.
        copy, self._copy = self._fresh_copy() if question.is_first else self._copy, None
        if copy is None:
            raise JobError("it followed one that failed")
        state, learner = copy
        state.history.look_at(self._storage, question.snapshot.history)
        question.snapshot.load_into(state)
        proposal = Proposal.of(question.job(learner), state, question.snapshot)
        self._copy = copy
        return proposal

    def _fresh_copy(self) -> tuple[LoopState, Learner]:
        state = LoopState(self._setup, History(0), lambda _: (0.0, 0.0))
        return state, Learner(state)


class Runner:
    """Runs each job as it is asked for."""

    def storage(self, setup: Setup, depth: int) -> Storage:
        """The memory for the loop's history. It is called once, first."""
        self._setup, self._storage = setup, Storage.zeros(depth)
        return self._storage

    @cached_property
    def _workbench(self) -> Workbench:
        return Workbench(self._setup, self._storage)

    def compile(self) -> None:
        for step in self._workbench.compile_steps():
            step()

    def submit(self, question: Question | Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(self._workbench.answer(question))
        except JobError as error:
            future.set_exception(error)
        return future

    def is_in_time(self, future: Future[Any]) -> bool:
        """Whether the loop can take its outcome now, when it is due."""
        return True
