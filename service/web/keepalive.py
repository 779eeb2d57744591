"""The websocket protocol, with a keepalive that tells a slow reader from one that has stopped.

uvicorn's own keepalive does neither job. Its one ping waits behind all that a slow reader has yet
to read, and its close waits for a buffer that a stuck reader never drains.
"""

import asyncio
import contextlib
import os
import socket
import struct
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import CloseCode, Frame
from websockets.protocol import State

_PING_SECONDS = 10.0
_MOST_SILENT_PERIODS = 2
# Pings are also spread through the data, so a reader keeps meeting them however far behind it is.
_PING_BYTES = 16_384
_PING_BODY = b"reading?"
_RESET_ON_CLOSE = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)


class KeepaliveProtocol(WebSocketsSansIOProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._socket = transport.get_extra_info("socket")
        self._silent_periods = self._bytes_since_ping = 0
        self._next_look = self.loop.call_later(_PING_SECONDS, self._look)

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_look.cancel()
        super().connection_lost(exc)

    def handle_pong(self, event: Frame) -> None:
        # A pong that answers no ping is a heartbeat, which takes no reading to send.
        if event.data == _PING_BODY:
            self._silent_periods = 0

    async def send(self, message: Any) -> None:
        await self.writable.wait()
        if len(data := message.get("bytes") or b"") > _PING_BYTES and self._is_open():
            self._send_in_fragments(data)
            return
        await super().send(message)
        self._bytes_since_ping += len(message.get("bytes") or message.get("text") or "")
        if self._bytes_since_ping >= _PING_BYTES:
            self._ping()

    def _send_in_fragments(self, data: bytes) -> None:
        """A ping may lie between them. One long message could take too long to read without."""
        for start in range(0, len(data), _PING_BYTES):
            send = self.conn.send_continuation if start else self.conn.send_binary
            send(data[start : start + _PING_BYTES], fin=start + _PING_BYTES >= len(data))
            self.conn.send_ping(_PING_BODY)
        self._bytes_since_ping = 0
        self.transport.write(b"".join(self.conn.data_to_send()))

    def _look(self) -> None:
        """Counts looks and not seconds, in case it was this process that stood still."""
        if self._silent_periods >= _MOST_SILENT_PERIODS:
            self._drop()
            return
        self._silent_periods += 1
        self._ping()
        self._next_look = self.loop.call_later(_PING_SECONDS, self._look)

    def _is_open(self) -> bool:
        return self.conn.state is State.OPEN and not self.transport.is_closing()

    def _ping(self) -> None:
        self._bytes_since_ping = 0
        if self._is_open():
            self.conn.send_ping(_PING_BODY)
            self.transport.write(b"".join(self.conn.data_to_send()))

    def _drop(self) -> None:
        if self._is_open():
            self.conn.fail(CloseCode.INTERNAL_ERROR, "keepalive ping timeout")
            self.transport.write(b"".join(self.conn.data_to_send()))
        # Done beneath the transport, because one with TLS cannot always be aborted once closing.
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._socket.shutdown(socket.SHUT_RDWR)
