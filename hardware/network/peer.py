"""The far end of a link, followed as its name moves from one address to another."""

import ipaddress
import threading
import weakref
from collections.abc import Callable

from ...core.errors import PhotonlockError
from .address import Address, resolve_all

_LOOKUP_SECONDS = 1.0


class Peer:
    """Only the first lookup is waited for. A thread repeats it, unless the host is an IP address.

    `addresses` has the one to use first. That stays first for as long as the name has it, so a
    name server that takes turns among several does not scatter the traffic. When it
    changes, the thread calls `on_move` with the new one.
    """

    def __init__(
        self, host: str, port: int, on_move: Callable[[Address], None] | None = None
    ) -> None:
        self._host, self._port, self._on_move = host, port, on_move
        self.addresses: list[Address] = resolve_all(host, port)
        self._closed = False
        self._wanted = threading.Event()
        if not _is_ip_address(host):
            arguments = weakref.ref(self), self._wanted
            name = f"lookup of {host}"
            threading.Thread(target=Peer._follow, args=arguments, name=name, daemon=True).start()

    def refresh(self) -> None:
        """Have the name looked up ahead of its time, without waiting for the answer."""
        self._wanted.set()

    def close(self) -> None:
        self._closed = True
        self._wanted.set()

    @staticmethod
    def _follow(reference: "weakref.ref[Peer]", wanted: threading.Event) -> None:
        """The reference is weak so that the thread also ends with a peer that is never closed."""
        while True:
            wanted.wait(_LOOKUP_SECONDS)
            wanted.clear()
            peer = reference()
            if peer is None or peer._closed:
                return
            peer._look_up()
            del peer

    def _look_up(self) -> None:
        try:
            found, in_use = resolve_all(self._host, self._port), self.addresses[0]
        except PhotonlockError:
            return
        self.addresses = sorted(found, key=lambda address: address != in_use)
        if in_use not in found and self._on_move is not None and not self._closed:
            self._on_move(found[0])


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
