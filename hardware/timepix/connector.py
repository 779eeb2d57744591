"""A TCP client that keeps trying to reach its server, and never blocks for long."""

import errno
import logging
import os
import socket
import time

from ...core.errors import PhotonlockError
from ..network.address import format_address
from ..network.peer import Peer
from ..rawbytes import Bytes
from ..system import ready

RETRY_SECONDS = 0.25
CONNECT_SECONDS = 3.0
# A server that loses power closes nothing, so only probes can tell it from darkness.
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 5}

_log = logging.getLogger("photonlock")


class StreamConnector:
    """The counterpart of `StreamListener`, for a sender that listens."""

    def __init__(self, host: str, port: int) -> None:
        self._name = format_address("tcp", host, port)
        if port == 0:
            raise PhotonlockError(f"cannot connect to {self._name}: give the server's port")
        self._server = Peer(host, port)
        self._socket: socket.socket | None = None
        self._connected = self._warned = self.closed = False
        self._last_attempt = -RETRY_SECONDS

    def read_into(self, space: Bytes, timeout: float) -> int | None:
        """The number of bytes read, 0 when the server's stream ends, or None if nothing came."""
        if self._socket is None and time.monotonic() - self._last_attempt < RETRY_SECONDS:
            time.sleep(timeout)
            return None
        try:
            connection = self._socket or self._dial()
            if not self._connected:
                self._await_answer(connection, timeout)
                return None
            if not ready([connection], timeout):
                return None
            if size := connection.recv_into(space.data):
                return size
        except BlockingIOError:
            return None
        except OSError as error:
            if not self._warned:
                self._warned = True
                _log.warning("cannot reach %s: %s. Still trying", self._name, error.strerror)
        ended = self._connected
        self._hang_up()
        return 0 if ended else None

    def close(self) -> None:
        self.closed = True
        self._server.close()
        self._hang_up()

    def _dial(self) -> socket.socket:
        self._last_attempt = time.monotonic()
        family, address = self._server.addresses[0]
        connection = self._socket = socket.socket(family, socket.SOCK_STREAM)
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        if (code := connection.connect_ex(address)) not in (
            0,
            errno.EINPROGRESS,
            errno.EWOULDBLOCK,
        ):
            raise OSError(code, os.strerror(code))
        return connection

    def _await_answer(self, connection: socket.socket, timeout: float) -> None:
        if ready([connection], timeout, to_write=True):
            if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))
            self._connected, self._warned = True, False
        elif time.monotonic() - self._last_attempt > CONNECT_SECONDS:
            raise OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT))

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._connected = None, False
