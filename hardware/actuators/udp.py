"""Commands as `PLC1` datagrams."""

import socket
import time

from ...core.errors import PhotonlockError
from ..network.address import Address, parse_address
from ..network.peer import Peer
from ..wire.packets import encode_command

_REFUSAL_LASTS = 0.1


class UdpActuator:
    def __init__(self, url: str) -> None:
        _, host, port = parse_address(url, ("udp",))
        if port == 0:
            raise PhotonlockError(f"the actuator {url} needs a port from 1 to 65535")
        self._url = url
        self._mirror = Peer(host, port)
        self._address = self._mirror.addresses[0]
        self._refused_until = 0.0
        try:
            self._socket = _connect(self._address)
        except OSError as error:
            self._mirror.close()
            raise PhotonlockError(f"cannot send to the actuator {url}: {error.strerror}") from None

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        packet = encode_command(seq, t, u, v)
        if (address := self._mirror.addresses[0]) != self._address:
            former, self._socket = self._socket, _connect(address)
            self._address, self._refused_until = address, 0.0
            former.close()
        try:
            self._socket.send(packet)
        except ConnectionRefusedError:
            # The refusal was of an earlier datagram, and has kept this one from going out.
            self._refused_until = time.monotonic() + _REFUSAL_LASTS
            self._socket.send(packet)
        if time.monotonic() < self._refused_until:
            raise PhotonlockError(f"nothing is listening at {self._url}")

    def close(self) -> None:
        self._mirror.close()
        self._socket.close()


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
