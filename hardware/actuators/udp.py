"""Commands as `PLC1` datagrams."""

import contextlib
import ipaddress
import os
import socket
import sys
import time

from ...core.errors import PhotonlockError
from ..network.address import Address, parse_address
from ..network.peer import Peer
from ..wire.packets import encode_command
from .receipts import Receipts

_LONGEST_DATAGRAM = 65_536


class UdpActuator:
    def __init__(self, url: str) -> None:
        _, host, port = parse_address(url, ("udp",))
        if port == 0:
            raise PhotonlockError(f"the actuator {url} needs a port from 1 to 65535")
        self._url = url
        self._mirror = Peer(host, port)
        self._address = self._mirror.addresses[0]
        self.delivered: tuple[float, float] | None = None
        self._receipts = Receipts(_is_loopback(self._address), time.monotonic())
        self._fault: str | None = None
        self._tried: int | None = None
        try:
            self._socket = _connect(self._address)
        except OSError as error:
            self._mirror.close()
            raise PhotonlockError(f"cannot send to the actuator {url}: {error.strerror}") from None

    def fileno(self) -> int:
        """The connected socket, on which compiled code may send. It can change in a `send`."""
        return self._socket.fileno()

    def note_tried(self, error: int) -> None:
        """The next command has already been put to `fileno()`, with this errno or 0."""
        self._tried = error

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        """Raises from a failure until a later datagram is known to have arrived."""
        tried, self._tried, link = self._tried, None, self._socket
        try:
            self._follow_the_name()
            tried = tried if link is self._socket else None
            self._send(encode_command(seq, t, u, v), (u, v), tried)
        except OSError as error:
            self._fault = f"cannot send to {self._url}: {error.strerror}"
        if self._fault:
            raise PhotonlockError(self._fault)

    def close(self) -> None:
        self._mirror.close()
        self._socket.close()

    def _follow_the_name(self) -> None:
        if (address := self._mirror.addresses[0]) != self._address:
            former, self._socket = self._socket, _connect(address)
            self._address = address
            self._receipts = Receipts(_is_loopback(address), time.monotonic())
            former.close()

    def _send(self, packet: bytes, position: tuple[float, float], tried: int | None) -> None:
        now = time.monotonic()
        try:
            if sys.platform == "win32":
                # There a refusal is reported to the next read, and not to the next write.
                with contextlib.suppress(BlockingIOError):
                    self._socket.recv(_LONGEST_DATAGRAM)
            if tried is None:
                self._socket.send(packet)
            elif tried:
                raise OSError(tried, os.strerror(tried))
        except ConnectionError:
            # The refusal was of an earlier datagram, and has kept this one from going out.
            self._receipts.refuse(now)
            is_news, self._fault = not self._fault, f"nothing is listening at {self._url}"
            # This command builds on one that never arrived.
            if is_news and position != self.delivered:
                return
            with contextlib.suppress(ConnectionError):
                self._socket.send(packet)
                self._receipts.expect(position, now)
        else:
            if arrived := self._receipts.confirm(now):
                self.delivered, self._fault = arrived, None
            self._receipts.expect(position, now)


def _is_loopback(address: Address) -> bool:
    return ipaddress.ip_address(address[1][0]).is_loopback


def _connect(address: Address) -> socket.socket:
    """Only a connected socket is told that nothing listens."""
    family, place = address
    link = socket.socket(family, socket.SOCK_DGRAM)
    link.setblocking(False)
    try:
        link.connect(place)
    except OSError:
        link.close()
        raise
    return link
