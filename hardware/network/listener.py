"""A TCP port that gives the bytes of one sender at a time, whatever their protocol."""

import logging
import socket
import time
from collections.abc import Sequence

from ..rawbytes import Bytes
from ..system import ready
from .address import bind
from .allow_list import Senders

# Long enough for the last bytes of a closed connection to arrive before its successor's.
HANDOVER_SILENCE = 0.25
STRANGER_SILENCE = 5.0
MAX_WAITING = 16

_log = logging.getLogger("photonlock")


class StreamListener:
    """Listens for a sender that may reconnect, even without closing its old connection.

    A new connection takes over once it has sent something and the current one has been silent
    for `HANDOVER_SILENCE` seconds. If it does not open with `greeting`, as a browser or a health
    check would not, it is turned away unless that silence has lasted `STRANGER_SILENCE`.
    """

    def __init__(self, host: str, port: int, greeting: bytes, senders: Sequence[str] = ()) -> None:
        self._senders = Senders(senders)
        self._server = bind(socket.SOCK_STREAM, host, port)
        self.address: tuple[str, int] = self._server.getsockname()[:2]
        self._greeting = greeting
        self._current: socket.socket | None = None
        self._last_heard = 0.0
        # Each connection's first bytes, empty until it sends some. The oldest comes first.
        self._waiting: dict[socket.socket, bytes] = {}

    @property
    def closed(self) -> bool:
        return self._server.fileno() < 0

    def read_into(self, space: Bytes, timeout: float) -> int | None:
        """The number of bytes read, 0 when a sender's stream ends, or None if nothing came."""
        deadline = time.monotonic() + timeout
        while not self.closed:
            if self._current is None and (successor := self._next_speaker()):
                del self._waiting[successor]
                self._current, self._last_heard = successor, time.monotonic()
            readable = self._wait(max(0.0, deadline - time.monotonic()))
            if self._current is not None and self._current.fileno() in readable:
                return self._receive(self._current, space)
            self._hear_waiting(readable)
            if self._server.fileno() in readable:
                self._accept()
            if self._is_superseded():
                self._hang_up()
                return 0
            if time.monotonic() >= deadline:
                break
        return None

    def close(self) -> None:
        self._server.close()
        self._hang_up()
        while self._waiting:
            self._waiting.popitem()[0].close()

    def _wait(self, timeout: float) -> set[int]:
        watched = [connection for connection, opening in self._waiting.items() if not opening]
        if watched or len(self._waiting) < MAX_WAITING:
            watched.append(self._server)
        if self._current is not None:
            watched.append(self._current)
        return ready(watched, timeout)

    def _receive(self, connection: socket.socket, space: Bytes) -> int | None:
        try:
            size = connection.recv_into(space.data)
        except BlockingIOError:
            return None
        except OSError:
            size = 0
        self._last_heard = time.monotonic()
        if size == 0:
            self._hang_up()
        return size

    def _accept(self) -> None:
        if len(self._waiting) >= MAX_WAITING:
            silent = [connection for connection, opening in self._waiting.items() if not opening]
            if not silent:
                return
            self._dismiss(silent[0])
        try:
            connection, peer = self._server.accept()
        except OSError:
            # With no descriptors left the port stays ready, and retrying at once would spin.
            time.sleep(0.01)
            return
        if not self._senders.allows(peer[0]):
            connection.close()
            return
        connection.setblocking(False)
        self._waiting[connection] = b""

    def _hear_waiting(self, readable: set[int]) -> None:
        for connection in [waiting for waiting in self._waiting if waiting.fileno() in readable]:
            try:
                opening = connection.recv(max(1, len(self._greeting)), socket.MSG_PEEK)
            except BlockingIOError:
                continue
            except OSError:
                opening = b""
            if opening:
                self._waiting[connection] = opening
            else:
                self._dismiss(connection)

    def _next_speaker(self) -> socket.socket | None:
        return next((connection for connection, opening in self._waiting.items() if opening), None)

    def _is_superseded(self) -> bool:
        silence = time.monotonic() - self._last_heard
        if self._current is None or silence < HANDOVER_SILENCE:
            return False
        while successor := self._next_speaker():
            opening = self._waiting[successor][: len(self._greeting)]
            if self._greeting.startswith(opening) or silence >= STRANGER_SILENCE:
                return True
            _log.warning("turned away a second connection, which opened with %r", opening)
            self._dismiss(successor)
        return False

    def _dismiss(self, connection: socket.socket) -> None:
        del self._waiting[connection]
        connection.close()

    def _hang_up(self) -> None:
        if self._current is not None:
            self._current.close()
            self._current = None
