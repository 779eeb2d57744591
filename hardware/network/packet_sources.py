"""Live sources that listen for packets over UDP and TCP."""

import contextlib
import select
import socket
import time
from collections.abc import Iterator, Sequence

import numpy as np

from ...core.events import EVENT
from ..source import Batch
from ..wire.decoder import StreamDecoder
from ..wire.packets import TAG_PREFIX
from .address import bind
from .allow_list import Senders
from .datagrams import datagram_reader
from .listener import StreamListener

IDLE_SECONDS = 0.05
# No network holds a copy of a datagram back for this long.
RESTART_SILENCE = 0.5
RECEIVE_BUFFER_BYTES = 64 * 2**20

_NOTHING = Batch(np.empty(0, EVENT))


def _or_nothing(batches: Iterator[Batch]) -> Iterator[Batch]:
    """At least one batch, so that bytes with no events in them cannot hold the reader up."""
    yield next(batches, _NOTHING)
    yield from batches


def _enlarge_receive_buffer(receiver: socket.socket) -> None:
    """Linux cuts a request down to its limit; other systems refuse it."""
    size = RECEIVE_BUFFER_BYTES
    while size > receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF):
        with contextlib.suppress(OSError):
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            return
        size //= 2


class _PacketSource:
    size = None
    progress = None
    busy_poll = False

    def __init__(self) -> None:
        self._decoder = StreamDecoder()

    @property
    def rejected(self) -> tuple[bytes, int]:
        return self._decoder.rejected

    def never_sleep(self) -> None:
        self.busy_poll = True


class UdpSource(_PacketSource):
    """One packet per datagram, from one sender at a time."""

    def __init__(self, host: str, port: int, senders: Sequence[str] = ()) -> None:
        super().__init__()
        # Load the kernel before the port opens, so that no datagram waits for it.
        self._reader = datagram_reader(Senders(senders), self._decoder.rejects)
        self._socket = bind(socket.SOCK_DGRAM, host, port)
        self._address: tuple[str, int] = self._socket.getsockname()[:2]
        _enlarge_receive_buffer(self._socket)
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)

    @property
    def address(self) -> tuple[str, int]:
        """The host and port that are bound."""
        return self._address

    def batches(self) -> Iterator[Batch]:
        silence = 0.0
        while self._socket.fileno() >= 0:
            space = self._decoder.space()
            if not self._wait():
                silence += IDLE_SECONDS
                if silence >= RESTART_SILENCE:
                    self._decoder.interrupt()
                yield _NOTHING
                continue
            silence = 0.0
            size, malformed, forbidden = self._reader.drain(self._socket, space)
            yield from _or_nothing(self._decoder.decode(size))
            if malformed:
                yield Batch(_NOTHING.events, skipped={"malformed": malformed})
            if forbidden:
                yield Batch(_NOTHING.events, skipped={"forbidden": forbidden})

    def close(self) -> None:
        self._socket.close()

    def _wait(self) -> bool:
        if not self.busy_poll:
            return bool(self._poll.poll(IDLE_SECONDS * 1000))
        deadline = time.monotonic() + IDLE_SECONDS
        while time.monotonic() < deadline:
            if self._poll.poll(0):
                return True
        return False


class TcpSource(_PacketSource):
    """Packets end to end, from one sender at a time. The sender may reconnect."""

    def __init__(self, host: str, port: int, senders: Sequence[str] = ()) -> None:
        super().__init__()
        self._listener = StreamListener(host, port, TAG_PREFIX, senders)

    @property
    def address(self) -> tuple[str, int]:
        """The host and port that are bound."""
        return self._listener.address

    def batches(self) -> Iterator[Batch]:
        while not self._listener.closed:
            size = self._listener.read_into(
                self._decoder.space(), 0 if self.busy_poll else IDLE_SECONDS
            )
            if size is None:
                yield _NOTHING
            else:
                yield from _or_nothing(
                    self._decoder.decode(size) if size else self._decoder.finish()
                )

    def close(self) -> None:
        self._listener.close()
