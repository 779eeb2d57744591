"""Subscribe to a running service.

from photonlock.service.client import subscribe

for estimate in subscribe("http://127.0.0.1:8000"):
    print(estimate["t"], estimate["x"], estimate["y"])
"""

import ipaddress
import json
import logging
import os
import socket
import ssl
import time
from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import urlencode, urlsplit

import numpy as np
from websockets.exceptions import ConnectionClosed, InvalidStatus, InvalidURI, WebSocketException
from websockets.sync.client import connect

from ..core.errors import PhotonlockError
from ..core.estimates import Estimates

__all__ = ["subscribe", "subscribe_batches"]

DEFAULT_URL = "http://127.0.0.1:8000"

_SCHEMES = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}
_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 2.0
_PING_SECONDS = 5.0
_POLICY_VIOLATION = 1008

log = logging.getLogger("photonlock")


def subscribe(
    url: str = DEFAULT_URL,
    *,
    rate: float = 100.0,
    types: Collection[str] = ("estimate",),
    patience: float | None = None,
    token: str | None = None,
    beam: str | None = None,
    mirror: str | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield the newest message of each of `types`, `rate` times a second.

    It reconnects by itself, for ever or for `patience` seconds at a time. `token` defaults to
    `PHOTONLOCK_TOKEN`. On a bench, `beam` and `mirror` keep to those of that name.
    """
    types = types.split(",") if isinstance(types, str) else types
    for text in _messages(
        _stream_url(url, {"rate": rate, "types": ",".join(types), "beam": beam, "mirror": mirror}),
        patience,
        token,
    ):
        message = json.loads(text)
        if message["type"] in types:
            yield message


def subscribe_batches(
    url: str = DEFAULT_URL,
    *,
    every: float = 0.0,
    patience: float | None = None,
    token: str | None = None,
    beam: str | None = None,
) -> Iterator[Estimates]:
    """Yield arrays that hold every estimate on a grid of `every` seconds (0: each event).

    Rows that the service had to leave out are logged as a warning.
    """
    dtype = None
    query = {"format": "binary", "every": every, "beam": beam}
    for data in _messages(_stream_url(url, query), patience, token):
        if isinstance(data, bytes):
            yield np.frombuffer(data, dtype)
            continue
        message = json.loads(data)
        if message["type"] == "dtype":
            dtype = np.dtype([tuple(field) for field in message["dtype"]])
        elif message["type"] == "gap":
            log.warning("%d estimates were left out of the stream", message["missed"])


def _stream_url(url: str, query: dict[str, Any]) -> str:
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        usable = parts.scheme in _SCHEMES and parts.hostname and parts.port != 0
    except ValueError:
        parts, usable = None, False
    if parts is None or not usable:
        raise PhotonlockError(f"{url!r} is not a service's address, such as {DEFAULT_URL}")
    query = {key: value for key, value in query.items() if value is not None}
    path = parts.path.rstrip("/").removesuffix("/v1/stream")
    return f"{_SCHEMES[parts.scheme]}://{parts.netloc}{path}/v1/stream?{urlencode(query)}"


def _messages(url: str, patience: float | None, token: str | None) -> Iterator[str | bytes]:
    token = (token or os.environ.get("PHOTONLOCK_TOKEN", "")).strip()
    if not (token.isascii() and token.isprintable()):
        raise PhotonlockError("the token must be printable ASCII")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    proxy = None if _is_loopback(urlsplit(url).hostname or "") else True
    last_heard, pause = time.monotonic(), _FIRST_RETRY
    while True:
        try:
            with connect(
                url,
                additional_headers=headers,
                proxy=proxy,
                compression=None,
                max_size=None,
                ping_interval=_PING_SECONDS,
                ping_timeout=None,
                close_timeout=0.2,
            ) as connection:
                while True:
                    message = connection.recv()
                    pause = _FIRST_RETRY
                    yield message
                    last_heard = time.monotonic()
        except ImportError as error:
            raise PhotonlockError(f"cannot reach {url} through the proxy: {error}") from None
        except (OSError, WebSocketException) as error:
            if refusal := _refusal(error):
                raise PhotonlockError(f"{url} refused the subscription: {refusal}") from None
            if patience is not None and time.monotonic() - last_heard > patience:
                raise PhotonlockError(f"no service at {url}: {error}") from None
            if pause == _FIRST_RETRY:
                log.warning("no service at %s (%s); trying again", url, error)
        time.sleep(pause)
        pause = min(2 * pause, _SLOWEST_RETRY)


def _is_loopback(host: str) -> bool:
    """Whether `host` means this machine, which a proxy would take for its own."""
    if host.removesuffix(".").rpartition(".")[2] == "localhost":
        return True
    try:
        # inet_aton also reads short forms, such as 127.1.
        address = ipaddress.ip_address(host if ":" in host else socket.inet_aton(host))
    except (OSError, ValueError):
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _refusal(error: Exception) -> str | None:
    """The reason, if trying again cannot help."""
    if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == _POLICY_VIOLATION:
        return error.rcvd.reason
    if isinstance(error, InvalidStatus) and error.response.status_code < 500:
        status, reason = error.response.status_code, error.response.body.decode(errors="replace")
        # A path with no websocket gets 403 and nothing more.
        if status == 404 or (status == 403 and not reason):
            reason = f"(no stream is at that path: give an address like {DEFAULT_URL})"
        return f"HTTP {status} {reason}"
    return str(error) if isinstance(error, InvalidURI | ssl.SSLCertVerificationError) else None
