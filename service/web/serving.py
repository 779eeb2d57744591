"""`serve`: start the tracking process and the web front end, and stop both."""

import asyncio
import ipaddress
import logging
import os
import signal
import socket
import ssl
import sys
import threading
import time
from typing import Any

from ...core.errors import PhotonlockError
from ...hardware.network.address import resolve
from ...hardware.system import STOP_SIGNALS
from ..engine.link import Job
from ..settings import Service
from .engine_process import EngineProcess

_BACKLOG = 1024
_SECONDS_BETWEEN_REPORTS = 3.0

log = logging.getLogger("photonlock")


def serve(job: Job) -> None:
    """Run until Ctrl-C or SIGTERM. Raises `PhotonlockError` if the service cannot go on."""
    stopped = threading.Event()
    # uvicorn handles these while it runs, and then raises them again for us.
    for stop in STOP_SIGNALS:
        signal.signal(stop, lambda *_: stopped.set())
    # Taken out of the environment, so that the tracking process and its plug-ins never see it.
    token = os.environ.pop("PHOTONLOCK_TOKEN", "").strip() or None
    _check_certificate(job.settings.service)
    with _listen(job.settings.service, token) as listener:
        if sys.stderr.isatty():
            log.info("starting")
        # Started before the web stack is imported, so that the two load side by side.
        engine = EngineProcess(job)
        try:
            asyncio.run(_run_front_end(job, engine, listener, stopped, token))
        finally:
            engine.stop()
    if engine.failure is not None:
        raise PhotonlockError(engine.failure)


async def _run_front_end(
    job: Job,
    engine: EngineProcess,
    listener: socket.socket,
    stopped: threading.Event,
    token: str | None,
) -> None:
    import uvicorn

    from .app import make_app
    from .guard import MAX_MESSAGE_BYTES
    from .keepalive import KeepaliveProtocol

    service = job.settings.service
    config = uvicorn.Config(
        make_app(engine, service, token),
        ssl_certfile=service.tls_cert,
        ssl_keyfile=service.tls_key and str(service.tls_key),
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_ping_interval=None,
        server_header=False,
        log_config=None,
        access_log=False,
        ws=KeepaliveProtocol,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=1,
    )

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: Any = None) -> None:
            # A subscriber that does not read would never let its connection close.
            for connection in self.server_state.connections:
                if connection.transport.get_write_buffer_size():
                    connection.transport.abort()
            await asyncio.sleep(0)
            await super().shutdown(sockets)

    server = Server(config)

    def stop() -> None:
        server.should_exit = True

    host, port = listener.getsockname()[:2]
    host = f"[{host}]" if ":" in host else host
    began, progress = time.monotonic(), ""

    def show_progress(text: str) -> None:
        nonlocal progress
        was_quiet, progress = not progress, text
        if was_quiet:
            # With no scheme, since scripts take the first URL to mean that the tracker is ready.
            log.info("%s (see the page on %s:%d)", text, host, port)
            asyncio.get_running_loop().call_later(_SECONDS_BETWEEN_REPORTS, remind)

    def remind() -> None:
        if not (engine.ready or server.should_exit):
            log.info("%s, after %.0f s", progress, time.monotonic() - began)
            asyncio.get_running_loop().call_later(_SECONDS_BETWEEN_REPORTS, remind)

    def announce(sources: list[tuple[str, int | None]]) -> None:
        source = " and ".join(
            f"{name[:-1]}{its}" if name.endswith(":0") else name for name, its in sources
        )
        scheme = "https" if service.tls_cert else "http"
        log.info("tracking %s at %s://%s:%d", source, scheme, host, port)

    engine.listen(announce, show_progress, stop)
    with server.capture_signals():
        if not stopped.is_set():
            await server.serve([listener])


def _check_certificate(service: Service) -> None:
    if service.tls_cert is None and service.tls_key is None:
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(service.tls_cert or "", service.tls_key, password="")
    except OSError as error:
        raise PhotonlockError(
            f"cannot use the TLS certificate {service.tls_cert} with the key {service.tls_key}: "
            f"{error.strerror or error}"
        ) from None


def _listen(service: Service, token: str | None) -> socket.socket:
    host, port = service.host, service.port
    family, address = resolve(host, port)
    if not (token or service.allow_open or ipaddress.ip_address(address[0]).is_loopback):
        raise PhotonlockError(
            f"anyone who can reach {host} could move the mirror: set PHOTONLOCK_TOKEN, or add "
            "--allow-open"
        )
    try:
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise PhotonlockError(f"cannot serve on {host} port {port}: {cause}. See --port") from None
    # Accepted sockets inherit this. Without it small messages wait for the last one's ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
