"""The few things that Windows does its own way, apart from shared memory."""

import contextlib
import ctypes
import os
import selectors
import signal
import socket
import sys
import time
from collections.abc import Iterable
from pathlib import Path

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, *filter(None, [getattr(signal, "SIGBREAK", None)])
"""Ctrl-C, a service manager's request, and on Windows Ctrl-Break."""

# `select` cannot watch a descriptor past 1023 on Linux, and Windows has no `poll`.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
# Low enough to give way to the loop at once, but not to be starved on a busy machine.
_NICENESS, _BELOW_NORMAL_PRIORITY = 5, 0x4000


def ready(links: Iterable[socket.socket], timeout: float, to_write: bool = False) -> set[int]:
    """Waits for any of them, and gives the descriptors of those that can be read or written."""
    with _Selector() as selector:
        try:
            for link in links:
                if link.fileno() >= 0:
                    selector.register(
                        link, selectors.EVENT_WRITE if to_write else selectors.EVENT_READ
                    )
            return {key.fd for key, _ in selector.select(timeout)}
        # Another thread has closed one.
        except (OSError, ValueError):
            return set()


def sharpen_timers() -> None:
    """Windows' waits go in ticks of 16 ms, and before Python 3.13 so does `time.monotonic`.

    The clock that replaces it is the one that 3.13 uses, which all processes share.
    """
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)
        time.monotonic = time.perf_counter


def lower_priority() -> None:
    if sys.platform == "win32":
        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.SetPriorityClass(this_process, _BELOW_NORMAL_PRIORITY)
    else:
        os.nice(_NICENESS)


def claim(folder: Path) -> int | None:
    """A descriptor that keeps other processes from claiming it, or None if one has."""
    if sys.platform == "win32":
        with contextlib.suppress(FileExistsError, PermissionError):
            # The system deletes it when this process ends, however that happens.
            return os.open(folder / ".photonlock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        return None
    import fcntl

    held = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(held)
        return None
    except OSError:
        pass  # some network file systems have no locks
    return held


def ignore_stop_signals() -> None:
    """A service manager signals every process at once, but a child waits for its parent."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
