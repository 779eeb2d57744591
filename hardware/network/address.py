"""Network addresses, written as SCHEME://HOST:PORT."""

import os
import socket
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from ...core.errors import PhotonlockError

# A family, and a socket address in it.
Address = tuple[socket.AddressFamily, Any]


def parse_address(url: str, schemes: Sequence[str] = ("udp", "tcp")) -> tuple[str, str, int]:
    """Split `url` into its scheme, host and port. An IPv6 host loses its brackets."""
    forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)

    def refuse(cause: str) -> PhotonlockError:
        return PhotonlockError(f"the address {url!r} {cause}: write {forms}")

    try:
        parts = urlsplit(url)
    except ValueError:
        raise refuse("has a malformed host") from None
    if parts.scheme not in schemes:
        raise refuse("has no known scheme")
    if parts.path not in ("", "/") or parts.query or parts.fragment or "@" in parts.netloc:
        raise refuse("has more than a host and a port")
    if parts.netloc.count(":") > 1 and "[" not in parts.netloc:
        raise refuse("needs brackets round its IPv6 host")
    if not parts.hostname:
        raise refuse("has no host")
    try:
        port = parts.port
    except ValueError:
        port = None
    if port is None:
        raise refuse("needs a port from 0 to 65535")
    return parts.scheme, parts.hostname, port


def format_address(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def resolve(host: str, port: int) -> Address:
    return resolve_all(host, port)[0]


def resolve_all(host: str, port: int) -> list[Address]:
    """Every address of `host`.

    IPv4 comes first where a name has both, so that both ends of `localhost` agree with the many
    senders that know only IPv4.
    """
    if not 0 <= port <= 65_535:
        raise PhotonlockError(f"a port is from 0 to 65535, not {port}")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise PhotonlockError(f"cannot find the host {host!r}: {error}") from None
    addresses = [(family, address) for family, *_, address in found]
    return sorted(addresses, key=lambda entry: entry[0] != socket.AF_INET)


def bind(kind: socket.SocketKind, host: str, port: int) -> socket.socket:
    """A non-blocking socket on the address, already listening if `kind` is a stream."""
    family, address = resolve(host, port)
    is_stream = kind == socket.SOCK_STREAM
    bound = None
    try:
        bound = socket.socket(family, kind)
        # On a datagram socket, or on Windows, this would let two services share a port unawares.
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, is_stream and os.name == "posix")
        bound.bind(address)
        if is_stream:
            bound.listen()
    except OSError as error:
        if bound is not None:
            bound.close()
        url = format_address("tcp" if is_stream else "udp", host, port)
        raise PhotonlockError(f"cannot listen on {url}: {error.strerror}") from None
    bound.setblocking(False)
    return bound
