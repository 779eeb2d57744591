"""A first start compiles on several cores, and says how far it has got.

Helpers fill the cache from the end of the list of steps, while the tracking process works from its
start. Run as a module, this is a helper.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from ...core.compiler.cache import watching_misses
from ...core.control.controller import Controller, Member
from ...core.tracker import Tracker
from .link import Job

# Each takes about 400 MB, and more would only repeat what the steps share.
_MOST_HELPERS = 3
# For a helper that starts before the source has told its own. Any size compiles the same.
_SOME_SIZE = 64, 64


class Compilation(contextlib.ExitStack):
    """It does nothing until a kernel proves not to be in the cache."""

    def __init__(self, job: Job, report: Callable[[str], None]) -> None:
        super().__init__()
        self._job, self._report, self._is_cold = job, report, False
        self._claims: Path | None = None
        self._helpers: list[subprocess.Popen[bytes]] = []
        self._begun = 0
        self.enter_context(watching_misses(self._call_helpers))

    def finish(self, tracker: Tracker) -> None:
        steps = _steps(tracker, self._job)
        for number, step in enumerate(steps):
            if self._is_cold:
                self._report(
                    f"compiling, once for these settings: step {number + 1} of {len(steps)}"
                )
            self._begun = number + 1
            if self._claims and not _claim(self._claims, number):
                for helper in self._helpers:
                    helper.wait()
            step()
        self.close()
        self._claims = None

    def _call_helpers(self) -> None:
        """What one fails to do is done here afterwards, with any error that there is."""
        if self._is_cold:
            return
        self._is_cold = True
        with contextlib.suppress(OSError):
            folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._claims = claims = Path(self.enter_context(folder))
            (claims / "job").write_bytes(pickle.dumps((self._job, os.getpid())))
            for number in range(self._begun):
                _claim(claims, number)
            command = [sys.executable, "-P", "-m", __name__, str(claims)]
            for _ in range(min(_cores() - 1, _MOST_HELPERS)):
                helper = subprocess.Popen(command, stderr=subprocess.DEVNULL)
                self._helpers.append(self.enter_context(helper))
                self.callback(helper.kill)


def may_have_frames(job: Job) -> bool:
    """Any sender may turn out to have them, and then they must not wait for the compiler."""
    if any("source" in beam for beam in job.settings.beams.values()):
        return True
    if job.source == "sim":
        return job.settings.simulation.frame_rate is not None
    return not job.source.startswith("tpx3")


def _steps(tracker: Tracker, job: Job) -> list[Callable[[], object]]:
    steps = tracker.compile_steps(may_have_frames(job))
    member = Member(tracker.settings.control)
    steps.insert(3, lambda: Controller(Tracker(tracker.settings), member=member).compile())
    return steps


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _claim(claims: Path, step: int) -> bool:
    """False if another process has."""
    try:
        (claims / str(step)).mkdir()
    except OSError:
        return False
    return True


def _help(claims: Path) -> None:
    job, parent = pickle.loads((claims / "job").read_bytes())
    steps = _steps(Tracker(job.settings.of_beam(job.settings.beam_names[0]).sized(_SOME_SIZE)), job)
    for number in reversed(range(len(steps))):
        if os.getppid() == parent and _claim(claims, number):
            steps[number]()


if __name__ == "__main__":
    _help(Path(sys.argv[1]))
    os._exit(0)
