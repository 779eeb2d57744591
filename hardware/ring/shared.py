"""Memory that another of our processes opens by name.

`multiprocessing.shared_memory` would start a process of its own to clean up, and lives in
/dev/shm, of which a container has 64 MB. Here the system frees a block when its last user has
gone, however that ended. Only where the block has to be a temporary file, as on macOS, does a
killed creator leave it behind, and then the next one removes it.
"""

import contextlib
import mmap
import os
import sys
import tempfile
from pathlib import Path
from typing import Self

import numpy as np

from ...core.errors import PhotonlockError
from ..rawbytes import Bytes

_PREFIX = "photonlock-block-"


class SharedBlock:
    """Made by `create` or `attach`. `bytes` starts on a page, and starts as zeros."""

    def __init__(self, name: str, memory: mmap.mmap, held: contextlib.ExitStack) -> None:
        self.name = name
        self.bytes: Bytes = np.frombuffer(memory, np.uint8)
        self._held = held

    @classmethod
    def create(cls, size: int, reserve: bool = False) -> Self:
        """A new block, whose `name` can be attached until this one is closed.

        A page costs memory only once it is touched. With `reserve` all are set aside now, which
        turns a shortage into an error here and not a bus error later.
        """
        if size < 1:
            raise PhotonlockError(f"shared memory holds at least one byte, not {size}")
        try:
            with contextlib.ExitStack() as held:
                if sys.platform == "win32":
                    tag = _PREFIX + os.urandom(16).hex()
                    return cls(f"{size}:0:{tag}", mmap.mmap(-1, size, tag), held.pop_all())
                fd, path = _memory_file(held) or _temporary_file(held)
                os.ftruncate(fd, size)
                if reserve and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(fd, 0, size)
                name = f"{size}:{os.fstat(fd).st_ino}:{path}"
                return cls(name, mmap.mmap(fd, size), held.pop_all())
        except OSError as error:
            raise PhotonlockError(
                f"cannot make {size:,} bytes of shared memory: {error.strerror}"
            ) from None

    @classmethod
    def attach(cls, name: str) -> Self:
        """The block that has this `name`. It stays valid after its creator has gone."""
        try:
            size, inode, path = name.split(":", 2)
            if sys.platform == "win32":
                return cls(name, mmap.mmap(-1, int(size), path), contextlib.ExitStack())
            # A path under /proc passes to the next file that the creator opens.
            if Path(path).stat().st_ino != int(inode):
                raise ValueError("it has been closed")
            with Path(path).open("r+b", buffering=0) as file:
                return cls(name, mmap.mmap(file.fileno(), int(size)), contextlib.ExitStack())
        except (OSError, ValueError) as error:
            raise PhotonlockError(f"cannot open the shared memory {name!r}: {error}") from None

    def close(self) -> None:
        """Let go of the memory. It is unmapped once no view of `bytes` is left."""
        self.bytes = np.empty(0, np.uint8)
        self._held.close()


def _memory_file(held: contextlib.ExitStack) -> tuple[int, str] | None:
    """A descriptor and its path, on Linux."""
    if not hasattr(os, "memfd_create"):
        return None
    folder = Path("/proc/self/fd").resolve()
    # The folder is root's, and closed to our children, if Python was given capabilities.
    if not folder.is_dir() or folder.stat().st_uid != os.geteuid():
        return None
    fd = os.memfd_create("photonlock")
    held.callback(os.close, fd)
    return fd, str(folder / str(fd))


def _temporary_file(held: contextlib.ExitStack) -> tuple[int, str]:
    """A descriptor and its path. The file is locked for as long as its creator lives."""
    import fcntl

    for left in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):
            # An empty one may be so new that it is not locked yet.
            if left.lstat().st_uid == os.geteuid() and left.stat().st_size:
                with left.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    left.unlink()
    fd, path = tempfile.mkstemp(prefix=_PREFIX)
    held.callback(os.close, fd)
    held.callback(Path(path).unlink, missing_ok=True)
    fcntl.flock(fd, fcntl.LOCK_EX)
    return fd, path
