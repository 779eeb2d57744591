"""Sending events or frames to a service that listens for packets."""

import contextlib
import socket
import struct
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import PhotonlockError
from ..core.events import EVENT, MAX_TIME, Events, to_nanoseconds
from ..core.frames.checks import require_frame
from .network.address import Address, parse_address
from .network.peer import Peer
from .source import Frame
from .wire.frames import encode_frame
from .wire.packets import (
    EVENTS_HEADER,
    MARK_TAG,
    MAX_BODY_BYTES,
    MAX_DATAGRAM_EVENTS,
    MAX_PACKET_EVENTS,
    encode_events,
    encode_other,
    require_events,
)

TIMEOUT_SECONDS = 30.0
_RECONNECT_SECONDS = 3.0
_MOVED_TIMEOUT_SECONDS = 5.0
_STREAM_PACKET_EVENTS = 16_384
# macOS sends no datagram over 9,216 bytes, unless it is set to.
_DATAGRAM_BYTES = 9200
_DATAGRAM_EVENTS = (_DATAGRAM_BYTES - EVENTS_HEADER.size) // EVENT.itemsize


class PacketSender:
    """Numbers events and sends them to `udp://HOST:PORT` or `tcp://HOST:PORT`.

    `packet_events` is the most that one packet holds. UDP cannot tell whether anyone listens.
    A HOST that is a name is followed to a new address: over TCP, once the connection breaks.
    """

    def __init__(self, url: str, packet_events: int | None = None) -> None:
        scheme, host, port = parse_address(url)
        if port == 0:
            raise PhotonlockError(f"cannot send to {url}: name the port that the service is on")
        self._url = url
        self._is_stream = scheme == "tcp"
        limit = MAX_PACKET_EVENTS if self._is_stream else MAX_DATAGRAM_EVENTS
        if packet_events is not None and not 1 <= packet_events <= limit:
            raise PhotonlockError(
                f"a {scheme} packet holds from 1 to {limit:,} events, not {packet_events:,}"
            )
        self._packet_events = packet_events or (
            _STREAM_PACKET_EVENTS if self._is_stream else _DATAGRAM_EVENTS
        )
        self.sent = 0
        """The number of events written, failed writes included, which is the index of the next."""
        self._frames_sent = 0
        self._closed = self._has_sent = False
        self._socket: socket.socket | None = None
        self._peer = Peer(host, port, None if self._is_stream else self._announce_index)
        self._address: Address = self._peer.addresses[0]
        try:
            self._open(TIMEOUT_SECONDS)
        except OSError as error:
            self.close()
            raise PhotonlockError(f"cannot connect to {url}: {error.strerror or error}") from None

    def write(self, events: Events) -> None:
        """Send `events` now. Over TCP this waits while the receiver is behind.

        If it raises, the events keep their numbers, so that the receiver counts those that did not
        arrive as lost. The next call connects again.
        """
        require_events(events)
        end = self.sent + len(events)
        try:
            for start in range(0, len(events), self._packet_events):
                piece = events[start : start + self._packet_events]
                self._send(encode_events(piece, self.sent))
                self.sent += len(piece)
        finally:
            self.sent = end

    def write_frame(self, t: float, frame: ArrayLike) -> None:
        """Like `write`, for a frame indexed `[y, x]`. `t` is its mid-exposure, in seconds."""
        pixels, time = np.asarray(frame), to_nanoseconds(t)
        require_frame(pixels)
        if time.ndim:
            raise PhotonlockError(f"a frame has one time, not {time.size}")
        self._frames_sent += 1
        limit = MAX_BODY_BYTES if self._is_stream else _DATAGRAM_BYTES
        for packet in encode_frame(Frame(int(time), pixels), self._frames_sent - 1, limit):
            self._send(packet)

    def mark(self, t: int | np.integer) -> None:
        """Say that nothing before `t`, in nanoseconds like the events' times, is still to come."""
        if isinstance(t, bool | np.timedelta64) or not isinstance(t, int | np.integer):
            raise PhotonlockError(f"a mark's time must be an integer of nanoseconds, not {t!r}")
        if abs(int(t)) > MAX_TIME:
            raise PhotonlockError(
                f"a mark's time must be within 146 years of the clock's zero, not {t} ns"
            )
        self._send(encode_other(MARK_TAG, struct.pack("<q", t)))

    def close(self) -> None:
        self._closed = True
        self._peer.close()
        self._hang_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, packet: bytes) -> None:
        if self._closed:
            raise PhotonlockError(f"cannot send to {self._url}: the sender is closed")
        if not self._has_sent:
            # A short run could be over before the next regular lookup.
            self._has_sent = True
            self._peer.refresh()
        try:
            if self._is_stream:
                self._send_in_stream(packet)
            else:
                self._send_datagram(packet)
        except OSError as error:
            raise PhotonlockError(
                f"cannot send to {self._url} after {self.sent:,} events: {error.strerror or error}"
            ) from None

    def _send_datagram(self, packet: bytes) -> None:
        if self._address != self._peer.addresses[0]:
            self._hang_up()
        link = self._socket or self._open(_RECONNECT_SECONDS)
        link.sendto(packet, self._address[1])

    def _announce_index(self, address: Address) -> None:
        """On the lookup thread. A receiver that has moved learns what it missed, though no more
        events may follow."""
        family, place = address
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as link:
            link.sendto(encode_events(np.empty(0, EVENT), self.sent), place)

    def _send_in_stream(self, packet: bytes) -> None:
        link = self._socket or self._open(_RECONNECT_SECONDS)
        if self._address not in self._peer.addresses and hasattr(socket, "TCP_USER_TIMEOUT"):
            # A host that has vanished refuses nothing, and TCP would keep trying it for minutes.
            milliseconds = round(_MOVED_TIMEOUT_SECONDS * 1000)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        try:
            link.sendall(packet)
        except BaseException:
            # Part of the packet may have gone, and more bytes would be misread as the rest.
            self._hang_up()
            raise

    def _open(self, timeout: float) -> socket.socket:
        *others, last = self._peer.addresses
        for address in others:
            with contextlib.suppress(OSError):
                return self._open_to(address, timeout)
        return self._open_to(last, timeout)

    def _open_to(self, address: Address, timeout: float) -> socket.socket:
        family, place = address
        link = socket.socket(family, socket.SOCK_STREAM if self._is_stream else socket.SOCK_DGRAM)
        if self._is_stream:
            try:
                link.settimeout(timeout)
                link.connect(place)
                link.settimeout(TIMEOUT_SECONDS)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            except BaseException:
                link.close()
                raise
        self._socket, self._address = link, address
        return link

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None
