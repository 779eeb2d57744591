"""Runs the tracker's jobs in the learner's process, and starts that again if it dies or hangs."""

import concurrent.futures
import contextlib
import logging
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ...core.errors import PhotonlockError
from ...core.jobs.runner import JobError, Question, Runner
from ...core.state.loop_state import Setup
from ...core.stream.history import BYTES_PER_EVENT, EVENTS_PER_PASS, Storage
from ...hardware.ring.shared import SharedBlock
from ..children import Child
from . import spawn_learner

# In seconds. The first doubles each time that it is passed, in case the machine is merely slow.
_HUNG_AFTER, _LONGEST_HUNG_AFTER = 10.0, 320.0
_LONGEST_WAIT, _CHECK_EVERY, _RESTART_AFTER = 0.25, 0.5, 1.0

log = logging.getLogger("photonlock")


class LearnerProcess(Runner):
    """A thread of its own talks to the process, so that no pipe can hold up the loop."""

    def __init__(self, child: Child) -> None:
        self.may_wait: Callable[[], bool] = lambda: True
        """Whether the loop may stand still for a moment, for a job that is due."""
        self.restarts = 0
        self._jobs = queue.SimpleQueue[tuple[Any, Future[Any]]]()
        self._hung_after, self._is_closing = _HUNG_AFTER, threading.Event()
        self._first_start: Future[None] = Future()
        self._block: SharedBlock | None = None
        self._child = child

    @property
    def pid(self) -> int:
        return self._child.process.pid

    def storage(self, setup: Setup, depth: int) -> Storage:
        """It is twice as long as the history, so that the learner has time to copy that."""
        self._setup = setup
        self._block = SharedBlock.create((2 * depth + EVENTS_PER_PASS) * BYTES_PER_EVENT)
        threading.Thread(target=self._run, name="learner", daemon=True).start()
        return Storage.over(self._block.bytes)

    def compile(self) -> None:
        self._first_start.result()

    def submit(self, question: Question | Callable[[], Any]) -> Future[Any]:
        self._jobs.put((question, future := Future[Any]()))
        return future

    def is_in_time(self, future: Future[Any]) -> bool:
        """One that has failed is not, so that a recording notes the failure."""
        if not future.done() and self.may_wait():
            concurrent.futures.wait([future], _LONGEST_WAIT)
        return future.done() and future.exception() is None

    def close(self) -> None:
        self._is_closing.set()
        self._child.end()

    def _run(self) -> None:
        if not self._start():
            self._first_start.set_exception(PhotonlockError("the learner's process did not start"))
            return
        self._first_start.set_result(None)
        while not self._is_closing.is_set():
            try:
                question, future = self._jobs.get(timeout=_CHECK_EVERY)
            except queue.Empty:
                if self._child.process.poll() is not None:
                    self._restart("died")
                continue
            answer = self._ask(question)
            if isinstance(answer, JobError):
                future.set_exception(answer)
            else:
                future.set_result(answer)

    def _ask(self, question: Any) -> Any:
        watchdog = threading.Timer(self._hung_after, self._child.process.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            self._child.link.send(question)
            return self._child.link.recv()
        except (EOFError, OSError):
            has_hung = watchdog.finished.is_set()
        finally:
            watchdog.cancel()
        cause = f"gave no answer in {self._hung_after:g} s" if has_hung else "died"
        self._hung_after = min(self._hung_after * (1 + has_hung), _LONGEST_HUNG_AFTER)
        # The loop asks again as soon as it hears, and that snapshot must not go stale in a queue.
        self._restart(cause)
        return JobError(f"its process {cause}")

    def _start(self) -> bool:
        assert self._block is not None
        try:
            self._child.link.send((self._setup, self._block.name))
            self._child.link.recv()
        except (EOFError, OSError):
            return False
        return True

    def _restart(self, cause: str) -> None:
        if self._is_closing.is_set():
            return
        log.error("the learner's process %s, and is being started again. The loop goes on", cause)
        self.restarts += 1
        while True:
            self._child.end()
            with contextlib.suppress(OSError):
                self._child = spawn_learner()
            if self._start() or self._is_closing.wait(_RESTART_AFTER):
                return
