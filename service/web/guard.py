"""Who may use the service, and how much they may send."""

import base64
import ipaddress
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..settings import Service

MAX_MESSAGE_BYTES = 4096
# A mask may have thousands of pixels.
_MAX_SETTINGS_BYTES = 65_536

_MONITORING = ("/metrics", "/healthz", "/readyz")

Refusal = tuple[int, str]


class Guard:
    """ASGI middleware.

    A foreign page shows itself by its Origin. One that has rebound its own name to this machine
    shows itself by its Host, which matters only where no token would stop it.
    """

    def __init__(self, app: ASGIApp, settings: Service, token: str | None) -> None:
        self._app = app
        self._hosts = {"localhost", settings.host.lower(), *map(str.lower, settings.allowed_hosts)}
        self._origins = {origin.lower().rstrip("/") for origin in settings.allowed_origins}
        self._token = token.encode(errors="surrogateescape") if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or (
            scope["type"] == "http" and scope["path"] in _MONITORING
        ):
            await self._app(scope, receive, send)
            return
        refusal, body = self._refusal(scope), b""
        while refusal is None and scope["type"] == "http":
            message = await receive()
            body += message.get("body", b"")
            most = _MAX_SETTINGS_BYTES if scope["path"] == "/v1/settings" else MAX_MESSAGE_BYTES
            if len(body) > most:
                refusal = 413, f"a request's body may be at most {most} bytes"
            if not message.get("more_body"):
                break
        if refusal is not None:
            status, detail = refusal
            challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
            await JSONResponse({"detail": detail}, status, challenge)(scope, receive, send)
        else:
            await self._app(
                scope, _replay(body, receive) if scope["type"] == "http" else receive, send
            )

    def _refusal(self, scope: Scope) -> Refusal | None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host", "").lower(), headers.get("origin", "").lower()
        if self._token is None and not self._is_our_name(host):
            return 403, "this Host is not known: add it to service.allowed_hosts"
        if origin and origin.partition("://")[2] != host and origin not in self._origins:
            return 403, "this Origin is foreign: add it to service.allowed_origins"
        if self._token is None or not scope["path"].startswith("/v1"):
            return None
        scheme, _, credential = headers.get("authorization", "").partition(" ")
        offers = [credential.strip()] if scheme.lower() == "bearer" else []
        encoded = base64.urlsafe_b64encode(self._token).rstrip(b"=")
        accepted = self._token, b"bearer." + self._token, b"bearer." + encoded
        for offer in offers + list(scope.get("subprotocols", ())):
            if any(secrets.compare_digest(offer.encode("latin-1"), form) for form in accepted):
                return None
        return 401, "this needs the token: send Authorization: Bearer TOKEN"

    def _is_our_name(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._hosts or ipaddress.ip_address(name) is not None
        except ValueError:
            return False


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return waiting.pop() if waiting else await receive()

    return replayed
