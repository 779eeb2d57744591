"""The allow-list of hosts that may send events."""

import ipaddress
import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_IPV4_IN_IPV6 = 0xFFFF << 32

log = logging.getLogger("photonlock")


class Senders:
    """An empty list allows everyone."""

    def __init__(self, networks: Sequence[str] = ()) -> None:
        self._ranges = [_as_ipv6(text) for text in networks]

    def allows(self, host: str) -> bool:
        address, _ = _as_ipv6(host.partition("%")[0])
        allowed = not self._ranges or any(address & mask == base for base, mask in self._ranges)
        if not allowed:
            log.warning("turned away %s, which is not in input.senders", host)
        return allowed

    def table(self) -> NDArray[np.uint8]:
        """Each network's address and mask as IPv6 bytes, shaped (n, 2, 16)."""
        octets = [[list(part.to_bytes(16)) for part in pair] for pair in self._ranges]
        return np.array(octets, np.uint8).reshape(-1, 2, 16)


def _as_ipv6(text: str) -> tuple[int, int]:
    network = ipaddress.ip_network(text, strict=False)
    base = int(network.network_address) | (_IPV4_IN_IPV6 if network.version == 4 else 0)
    return base, (2**128 - 1) ^ int(network.hostmask)
