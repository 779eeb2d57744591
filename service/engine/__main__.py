"""The tracking process. The web process spawns it, and sends it its job."""

import contextlib
import os
import sys
import threading
import time
from typing import TYPE_CHECKING, Any

from ...core.errors import PhotonlockError
from ...hardware.system import ignore_stop_signals, sharpen_timers
from ..children import Child, Link, link_to_parent
from ..learner import spawn_learner
from ..logs import start_logging
from .link import Expired, Failure, Job, Progress, Request

if TYPE_CHECKING:
    from .pipeline import Pipeline

_GRACE = 8.0


class _Listener(threading.Thread):
    """Passes requests to the pipeline, and ends this process when the web process has gone."""

    def __init__(self, link: Link, learners: dict[str, Child]) -> None:
        super().__init__(name="link", daemon=True)
        self.pipeline: Pipeline | None = None
        self._link, self._learners = link, learners

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):
            self._link.send(message)

    def report(self, text: str) -> None:
        self.send(Progress(text))

    def run(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                self.send(self._answer(self._link.recv()))
        if self.pipeline is not None:
            self.pipeline.stopping = True
            time.sleep(_GRACE)
            if failure := self.pipeline.failure_to_save():
                self.send(Failure(failure, fatal=True))
                os._exit(1)
        else:
            for learner in self._learners.values():
                learner.end()
        os._exit(0)

    def _answer(self, request: Request) -> Any:
        pipeline, replies, done = self.pipeline, [], threading.Event()
        assert pipeline is not None, "the web process asks nothing before it is told we are ready"

        def chore() -> None:
            replies.append(_carry_out(request, pipeline))
            done.set()

        pipeline.submit(chore)
        done.wait()
        return replies[0]


def _carry_out(request: Request, pipeline: "Pipeline") -> Any:
    # Checked on the pipeline's own thread, since that may have stood still while the link's ran.
    if time.monotonic() > request.expires:
        return Expired()
    try:
        return pipeline.answer(request)
    except PhotonlockError as error:
        return Failure(str(error))


def _serve(
    job: Job, listener: _Listener, children: dict[str, Child], rings: dict[str, tuple[str, str]]
) -> None:
    from ...hardware.beams import open_beams
    from ...hardware.ring import Ring
    from ..learner.handle import LearnerProcess
    from .compiling import Compilation
    from .pipeline import Pipeline

    with contextlib.ExitStack() as stack:
        learners = {
            beam: stack.enter_context(contextlib.closing(LearnerProcess(child)))
            for beam, child in children.items()
        }
        compilation = stack.enter_context(Compilation(job, listener.report))
        beams = open_beams(job.source, job.settings, job.speed, stack)
        outlets = {
            beam: tuple(map(Ring.attach, names, job.ring_types(beam)))
            for beam, names in rings.items()
        }
        listener.pipeline = pipeline = Pipeline(job, beams, outlets, compilation, learners)
        listener.send(pipeline.sources())
        pipeline.run()
        if failure := pipeline.failure_to_save():
            raise PhotonlockError(failure)


def main() -> int:
    ignore_stop_signals()
    sharpen_timers()
    link = link_to_parent()
    try:
        job, rings = link.recv()
    except EOFError:
        return 0
    start_logging(job.settings.service.log_json)
    # It starts now, so that its imports overlap ours. A recording has no loop to keep free.
    is_live = job.source == "sim" or "://" in job.source
    learners = {beam: spawn_learner() for beam in rings if is_live}
    listener = _Listener(link, learners)
    listener.start()
    try:
        _serve(job, listener, learners, rings)
    except PhotonlockError as error:
        listener.send(Failure(str(error), fatal=True))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
