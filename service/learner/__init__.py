"""The learner's own process, and the tracking process's handle on it."""

import contextlib
import os

from ..children import Child, spawn


def spawn_learner() -> Child:
    """If `service.cpu` has pinned this process, the learner gets the web process's cores."""
    child = spawn(__name__)
    if hasattr(os, "sched_setaffinity"):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(child.process.pid, os.sched_getaffinity(os.getppid()))
    return child
