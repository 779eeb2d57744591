import socket
import struct
import threading
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.core.events import EVENT
from photonlock.hardware.network.address import format_address
from photonlock.hardware.network.listener import MAX_WAITING
from photonlock.hardware.network.packet_sources import TcpSource, UdpSource
from photonlock.hardware.sender import PacketSender
from tests.hardware.wire.bytes import Tally, command, other, packet, rows

SOURCES = {"udp": UdpSource, "tcp": TcpSource}


class Reader(Tally):
    def __init__(self, stack, scheme, host="127.0.0.1"):
        super().__init__()
        self.stack = stack
        self.source = stack.enter_context(closing(SOURCES[scheme](host, 0)))
        self.url = format_address(scheme, *self.source.address)
        self.batches = self.source.batches()

    def until(self, count):
        for batch in islice(self.batches, 400):
            self.add([batch])
            if len(self.rows) >= count:
                return
        pytest.fail(f"only {len(self.rows)} of {count} events came")

    def idle(self, batches):
        self.add(islice(self.batches, batches))

    def connect(self, data=b""):
        connection = self.stack.enter_context(socket.create_connection(self.source.address))
        connection.sendall(data)
        return connection

    def send(self, *datagrams):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for datagram in datagrams:
                sender.sendto(datagram, self.source.address)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def require_loopback(host):
    try:
        socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0]).close()
    except OSError:
        pytest.skip(f"this machine has no {host}")


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize(("scheme", "count"), [("udp", 5000), ("tcp", 100_000)])
def test_a_sender_reaches_a_source(stack, scheme, count, host):
    require_loopback(host)
    reader, events = Reader(stack, scheme, host), np.array(rows(0, count), EVENT)

    def send():
        with PacketSender(reader.url) as sender:
            sender.write(events[:7])
            sender.write(events[7:])

    thread = threading.Thread(target=send)
    thread.start()
    reader.until(count)
    thread.join()
    assert (reader.rows, reader.lost, reader.skipped) == (rows(0, count), 0, {})


@pytest.mark.parametrize("scheme", SOURCES)
def test_a_source_yields_while_idle_and_ends_when_closed(stack, scheme):
    reader = Reader(stack, scheme)
    reader.idle(2)
    reader.source.close()
    assert (reader.sizes, list(reader.batches)) == ([0, 0], [])


@pytest.mark.parametrize("scheme", SOURCES)
def test_a_busy_port_is_named(stack, scheme):
    reader = Reader(stack, scheme)
    with pytest.raises(PhotonlockError, match=f"{reader.url}: Address already in use"):
        SOURCES[scheme](*reader.source.address)


def test_waiting_datagrams_make_one_batch_up_to_a_gap(stack):
    reader = Reader(stack, "udp")
    reader.send(*(packet(i, 1) for i in range(50)), packet(53, 2), packet(50, 3), packet(55, 1))
    reader.until(53)
    assert (reader.sizes, reader.gaps, reader.skipped) == ([50, 3], {50: 3}, {})


def test_a_bad_datagram_does_not_spoil_the_next(stack):
    reader = Reader(stack, "udp")
    bad = [b"", b"PLE1", b"not a packet", packet(2, 3)[:-1], packet(2, 3) + b"x"]
    reader.send(packet(0, 2), *bad, command(), other(b"PLS1", b"abc"), packet(5, 1))
    reader.until(3)
    reader.idle(1)
    assert reader.rows == rows(0, 2) + rows(5, 1)
    assert (reader.lost, reader.skipped) == (3, {"malformed": 5})


def test_the_same_first_datagram_is_a_restart_after_a_silence(stack):
    reader = Reader(stack, "udp")
    reader.send(packet(0, 2), packet(0, 2))
    reader.until(2)
    reader.idle(12)
    reader.send(packet(0, 2))
    reader.until(4)
    assert reader.skipped == {"duplicate": 2}


def test_connections_follow_one_another(stack):
    reader = Reader(stack, "tcp")
    for data in (packet(0, 4)[:-20], packet(4, 2), packet(9, 1), packet(0, 4)):
        reader.connect(data).close()
    reader.until(9)
    assert reader.rows == rows(0, 2) + rows(4, 2) + rows(9, 1) + rows(0, 4)
    assert (reader.gaps, reader.skipped) == ({2: 2, 4: 3}, {})


@pytest.mark.parametrize("reset", [False, True])
def test_a_sender_returns_without_a_clean_close(stack, reset):
    reader = Reader(stack, "tcp")
    old = reader.connect(packet(0, 3)[:-5])
    reader.until(2)
    if reset:
        old.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        old.close()
    reader.connect(packet(3, 2))
    reader.until(4)
    assert (reader.rows, reader.gaps) == (rows(0, 2) + rows(3, 2), {2: 1})


def test_silent_connections_and_strangers_do_not_evict_a_sender(stack, caplog):
    reader = Reader(stack, "tcp")
    sender = reader.connect(packet(0, 2))
    reader.until(2)
    for _ in range(MAX_WAITING + 3):
        reader.connect()
    reader.connect().close()
    reader.connect(b"GET / HTTP/1.1\r\n\r\n")
    reader.idle(8)
    sender.sendall(packet(2, 2))
    reader.until(4)
    assert (reader.rows, reader.skipped) == (rows(0, 4), {})
    assert "turned away" in caplog.text


def test_the_sender_numbers_and_splits_as_the_manual_says(stack):
    receiver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    receiver.bind(("127.0.0.1", 0))
    with PacketSender(format_address("udp", *receiver.getsockname()), packet_events=3) as sender:
        sender.write(np.array(rows(0, 4), EVENT))
        sender.write(np.array(rows(4, 1), EVENT))
    assert [receiver.recv(999) for _ in range(3)] == [packet(0, 3), packet(3, 1), packet(4, 1)]


def test_the_sender_names_its_failures(stack):
    server = stack.enter_context(socket.socket())
    server.bind(("127.0.0.1", 0))
    url = format_address("tcp", *server.getsockname())
    with pytest.raises(PhotonlockError, match=f"cannot connect to {url}: Connection refused"):
        PacketSender(url)
    with pytest.raises(PhotonlockError, match="from 1 to"):
        PacketSender(url, packet_events=0)
    with pytest.raises(PhotonlockError, match="name the port"):
        PacketSender("udp://127.0.0.1:0")
    server.listen()
    with PacketSender(url) as sender, pytest.raises(PhotonlockError, match=f"cannot send to {url}"):
        server.accept()[0].close()
        sender.write(np.zeros(2**21, EVENT))
