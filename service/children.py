"""Runs one of our modules as a child process, with a link that carries pickled messages.

The link is the child's standard input and output, which every system can hand to a new process.
The child moves it aside at once, so that whatever it prints goes to standard error. Every call
blocks, and either side learns that the other has gone from an `EOFError`.
"""

import functools
import os
import pickle
import struct
import subprocess
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

_LENGTH = struct.Struct("<Q")
# What comes before this was printed by the child's imports.
_GREETING = b"\0photonlock link\n"


class Link:
    """Any thread may send, and one at a time may receive."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes], awaits_greeting: bool) -> None:
        # Both are unbuffered, since a buffer's lock in a blocked thread would hold up the exit.
        self._incoming, self._outgoing = incoming, outgoing
        self._awaits_greeting = awaits_greeting
        self._sending = threading.Lock()

    def send(self, message: Any) -> None:
        """Waits while the pipe is full. Raises `OSError` once either side has hung up."""
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        rest = memoryview(_LENGTH.pack(len(data)) + data)
        with self._sending:
            if self._outgoing.closed:
                raise BrokenPipeError("the link is closed")
            while rest:
                rest = rest[self._outgoing.write(rest) :]

    def recv(self) -> Any:
        """The next message. Raises `EOFError` once the other side has hung up or died."""
        try:
            while self._awaits_greeting:
                self._pass_on_a_line()
            (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
            data = self._read(length)
        except (OSError, ValueError):
            raise EOFError("the link is closed") from None
        return pickle.loads(data)

    def hang_up(self) -> None:
        """Send no more. What the other side says on its way out can still be received."""
        with self._sending:
            self._outgoing.close()

    def close(self) -> None:
        """A thread that is in `recv` stays there until the other side has gone too."""
        self.hang_up()
        self._incoming.close()

    def _read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            if not (part := self._incoming.read(min(size - len(data), 2**16))):
                raise EOFError("the other process has gone")
            data += part
        return data

    def _pass_on_a_line(self) -> None:
        if not (line := self._incoming.readline()):
            raise EOFError("the other process has gone")
        self._awaits_greeting = not line.endswith(_GREETING)
        if (printed := line.removesuffix(_GREETING)) and sys.stderr:
            sys.stderr.write(printed.decode(errors="replace"))


@dataclass(frozen=True)
class Child:
    process: subprocess.Popen[bytes]
    link: Link

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.link.close()


def spawn(module: str, env: Mapping[str, str] | None = None) -> Child:
    """Start `python -m module`, with `env` added to our environment. It does not wait.

    Ctrl-C at a terminal does not reach the child, which should end when its link does.
    """
    process = subprocess.Popen(
        # -P keeps the working folder off the import path.
        [sys.executable, "-P", "-m", module],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **(env or {})},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert process.stdin is not None and process.stdout is not None
    _keep_from_forks(process.stdin, process.stdout)
    return Child(process, Link(process.stdout, process.stdin, awaits_greeting=True))


@functools.cache
def link_to_parent() -> Link:
    """The child's end. From here on its standard input is empty, and it prints to stderr."""
    with Path(os.devnull).open("r+b", buffering=0) as nothing:
        incoming, outgoing = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "wb", 0)
        os.dup2(nothing.fileno(), 0)
        os.dup2(2 if sys.stderr else nothing.fileno(), 1)
    sys.stdout.flush()
    sys.stdout = sys.stderr or sys.stdout
    _keep_from_forks(incoming, outgoing)
    try:
        outgoing.write(_GREETING)
    except OSError:
        outgoing.close()
    return Link(incoming, outgoing, awaits_greeting=False)


def _keep_from_forks(*pipes: IO[bytes]) -> None:
    """A plug-in may fork, and a copy of a pipe that outlived us would hide our death."""
    if hasattr(os, "register_at_fork"):
        for pipe in pipes:
            os.register_at_fork(after_in_child=pipe.close)
