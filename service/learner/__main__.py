"""The learner's process. It answers one question at a time, and ends when its link does."""

import contextlib
import os
import threading
from queue import SimpleQueue
from typing import Any

import numpy as np

from ...core.jobs.runner import JobError, Question, Workbench
from ...core.state.loop_state import Setup
from ...core.stream.history import Extent, Storage, copy_span
from ...hardware.ring.shared import SharedBlock
from ...hardware.system import ignore_stop_signals, lower_priority
from ..children import Link, link_to_parent


class _Events:
    """A private copy of the loop's history, which the loop goes on overwriting during a job."""

    def __init__(self, shared: Storage) -> None:
        self._shared, self._copied = shared, 0
        self.storage = Storage._make(np.zeros(ring.shape, ring.dtype) for ring in shared)

    def catch_up(self, extent: Extent, newest: int) -> None:
        shared, own, stop = self._shared, self.storage, extent.passed
        oldest = stop - extent.kept
        first = min(max(self._copied, oldest), stop)
        copy_span(shared.events, own.events, first, stop)
        if extent.has_shifts:
            copy_span(shared.shifts, own.shifts, first, stop)
        if extent.flagged_from is not None:
            copy_span(shared.aside, own.aside, first := oldest, stop)
        # The loop overwrites the oldest first, and always with a later event.
        if first < stop and shared.events[first % len(shared.events)]["t"] > newest:
            raise JobError("the learner is so far behind that its events have been overwritten")
        self._copied = stop


def _listen(link: Link, questions: SimpleQueue[Any]) -> None:
    """Even a job that hangs must not outlive the service."""
    with contextlib.suppress(EOFError):
        while True:
            questions.put(link.recv())
    os._exit(0)


def main() -> None:
    ignore_stop_signals()
    link, questions = link_to_parent(), SimpleQueue[Any]()
    threading.Thread(target=_listen, args=(link, questions), daemon=True).start()
    setup: Setup
    setup, name = questions.get()
    events = _Events(Storage.over(SharedBlock.attach(name).bytes))
    workbench = Workbench(setup, events.storage)
    for step in workbench.compile_steps():
        step()
    lower_priority()
    link.send(None)
    while True:
        question = questions.get()
        try:
            if isinstance(question, Question):
                events.catch_up(question.snapshot.history, question.snapshot.newest)
            link.send(workbench.answer(question))
        except JobError as error:
            if isinstance(question, Question):
                workbench.forget()
            link.send(error)


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        main()
