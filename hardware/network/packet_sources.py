"""Live sources that listen for packets over UDP and TCP."""

import contextlib
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.compiler.jit import inlined
from ...core.compiler.linking import Linked, call
from ...core.events import EVENT, Events
from ..rawbytes import Bytes
from ..source import Batch
from ..system import ready
from ..wire.decoder import Run, StreamDecoder
from ..wire.packets import TAG_PREFIX
from .address import bind
from .allow_list import Senders
from .datagrams import DatagramReader, datagram_reader
from .listener import StreamListener

IDLE_SECONDS = 0.05
# No network holds a copy of a datagram back for this long.
RESTART_SILENCE = 0.5
RECEIVE_BUFFER_BYTES = 64 * 2**20

_NOTHING = Batch(np.empty(0, EVENT))


class Receiver(NamedTuple):
    """A `UdpSource` as compiled code sees it."""

    drain: Linked
    scan: Linked
    buffer: Bytes
    events: Events


# What `drain` returned, and then `scan`.
Received = tuple[tuple[int, int, int], Run]


@inlined
def receive(receiver: Receiver, fd: int, space: Bytes) -> Received:
    drained = call(receiver.drain, (fd, space))
    return drained, call(receiver.scan, (receiver.buffer.size - space.size + drained[0], False))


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
        self.receive: Callable[[int, Bytes, float, bool], Received | None] | None = None
        """Replaces the source's own wait. It gets the socket, the space to read into, the seconds
        to wait and whether to spin, and returns what `receive` does, or None if nothing came."""
        if isinstance(self._reader, DatagramReader):
            self._reader.ask_for_stamps(self._socket)

    def receiver(self) -> Receiver | None:
        """None on a system where compiled code cannot read the socket."""
        if not isinstance(self._reader, DatagramReader):
            return None
        return Receiver(self._reader.linked_drain(), *self._decoder.linked_scan())

    def age(self) -> float:
        """The seconds since the newest batch reached the host, or 0 if that is not known."""
        return self._reader.age() if isinstance(self._reader, DatagramReader) else 0.0

    @property
    def address(self) -> tuple[str, int]:
        """The host and port that are bound."""
        return self._address

    def batches(self) -> Iterator[Batch]:
        silence = 0.0
        while self._socket.fileno() >= 0:
            if not (received := self._receive(self._decoder.space())):
                silence += IDLE_SECONDS
                if silence >= RESTART_SILENCE:
                    self._decoder.interrupt()
                yield _NOTHING
                continue
            silence = 0.0
            (size, malformed, forbidden), first = received
            yield from _or_nothing(self._decoder.decode(size, first))
            if malformed:
                yield Batch(_NOTHING.events, skipped={"malformed": malformed})
            if forbidden:
                yield Batch(_NOTHING.events, skipped={"forbidden": forbidden})

    def close(self) -> None:
        self._socket.close()

    def _receive(self, space: Bytes) -> tuple[tuple[int, int, int], Run | None] | None:
        if self.receive:
            return self.receive(self._socket.fileno(), space, IDLE_SECONDS, self.busy_poll)
        return (self._reader.drain(self._socket, space), None) if self._wait() else None

    def _wait(self) -> bool:
        if not self.busy_poll:
            return bool(ready([self._socket], IDLE_SECONDS))
        deadline = time.monotonic() + IDLE_SECONDS
        while time.monotonic() < deadline:
            if ready([self._socket], 0):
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
