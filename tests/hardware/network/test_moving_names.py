"""Senders, actuators and the camera's connector follow a name. Only the name server is faked."""

import contextlib
import gc
import socket
import threading
from contextlib import ExitStack, closing

import numpy as np
import pytest

from photonlock.core import EVENT, PhotonlockError
from photonlock.hardware import sender as sender_module
from photonlock.hardware.actuators.udp import UdpActuator
from photonlock.hardware.network import peer
from photonlock.hardware.sender import PacketSender
from photonlock.hardware.timepix.connector import StreamConnector
from photonlock.hardware.wire.decoder import StreamDecoder
from tests.hardware.wire.bytes import command, decode, packet, rows
from tests.running import eventually

NAME, OLD, NEW = "pod.test", "127.0.0.1", "127.0.0.2"


class NameServer:
    def __init__(self):
        self.hosts, self.lookups = [OLD], 0
        self.answering = threading.Event()
        self.answering.set()
        self._real = socket.getaddrinfo

    def __call__(self, host, *arguments, **options):
        self.lookups += 1
        self.answering.wait()
        hosts = self.hosts if host == NAME else [host]
        if not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [entry for host in hosts for entry in self._real(host, *arguments, **options)]

    def move(self, *hosts):
        """Returns once a whole lookup has seen the change."""
        self.hosts = hosts
        before = self.lookups
        eventually(lambda: self.lookups >= before + 2, 10)


@pytest.fixture
def names(monkeypatch):
    monkeypatch.setattr(peer, "_LOOKUP_SECONDS", 0.01)
    monkeypatch.setattr(socket, "getaddrinfo", server := NameServer())
    yield server
    server.answering.set()
    eventually(lambda: not lookup_threads(), 10)


@pytest.fixture
def stack(names):
    with ExitStack() as stack:
        yield stack


def lookup_threads():
    return [thread for thread in threading.enumerate() if thread.name == f"lookup of {NAME}"]


def pods(stack, kind, new_host=NEW):
    """Sockets on one port of the old host and of the new one, and that port."""
    port, both = 0, []
    for host in (OLD, new_host):
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            pod = stack.enter_context(socket.socket(family, kind))
            pod.bind((host, port))
        except OSError as error:
            pytest.skip(f"cannot listen on {host}: {error}")
        pod.settimeout(10)
        if kind == socket.SOCK_STREAM:
            pod.listen()
        port = pod.getsockname()[1]
        both.append(pod)
    return *both, port


def accept(stack, server):
    link = stack.enter_context(server.accept()[0])
    link.settimeout(10)
    return link


def everything(link):
    return b"".join(iter(lambda: link.recv(2**20), b""))


def events(first, count):
    return np.array(rows(first, count), EVENT)


def write_until_it_fails(sender, size=1):
    """The number of events written, with those of the write that failed."""
    count = 0

    def fails():
        nonlocal count
        count += size
        try:
            sender.write(np.zeros(size, EVENT))
        except PhotonlockError as error:
            return str(error)

    assert "cannot send to" in eventually(fails, 10)
    return count


@pytest.mark.parametrize("host", [NEW, "::1"])
def test_datagrams_follow_the_name(stack, names, host):
    old, new, port = pods(stack, socket.SOCK_DGRAM, host)
    sender = stack.enter_context(PacketSender(f"udp://{NAME}:{port}"))
    sender.write(events(0, 2))
    names.move(host)
    sender.write(events(2, 3))
    assert old.recv(99) == packet(0, 2)
    assert [new.recv(99), new.recv(99)] == [packet(2, 0), packet(2, 3)]


def test_a_short_run_does_not_wait_for_the_regular_lookup(stack, names, monkeypatch):
    monkeypatch.setattr(peer, "_LOOKUP_SECONDS", 1000)
    _, new, port = pods(stack, socket.SOCK_DGRAM)
    sender = stack.enter_context(PacketSender(f"udp://{NAME}:{port}"))
    names.hosts = [NEW]
    sender.write(events(0, 1))
    assert new.recv(99).startswith(b"PLE1")


@pytest.mark.parametrize("host", [NEW, "::1"])
def test_commands_follow_the_name(stack, names, host):
    old, new, port = pods(stack, socket.SOCK_DGRAM, host)
    actuator = stack.enter_context(closing(UdpActuator(f"udp://{NAME}:{port}")))
    actuator.send(1, 2, 3.0, 4.0)
    names.move(host)
    actuator.send(2, 2, 3.0, 4.0)
    assert (old.recv(99), new.recv(99)) == (command(1), command(2))


@pytest.mark.parametrize("host", [NEW, "::1"])
def test_the_camera_is_dialled_at_its_new_address(stack, names, host):
    old, new, port = pods(stack, socket.SOCK_STREAM, host)
    old.close()
    connector = stack.enter_context(closing(StreamConnector(NAME, port)))
    space = np.zeros(8, np.uint8)
    assert connector.read_into(space, 0.01) is None
    names.move(host)
    new.setblocking(False)

    def answered():
        with contextlib.suppress(BlockingIOError):
            accept(stack, new).sendall(b"TPX3")
        return connector.read_into(space, 0.01)

    assert bytes(space[: eventually(answered, 10)]) == b"TPX3"


@pytest.mark.parametrize("trouble", ["fails", "hangs", "takes turns"])
def test_the_last_address_stays_when_the_name_server(stack, names, trouble):
    old, _, port = pods(stack, socket.SOCK_DGRAM)
    sender = stack.enter_context(PacketSender(f"udp://{NAME}:{port}"))
    actuator = stack.enter_context(closing(UdpActuator(f"udp://{NAME}:{port}")))
    if trouble == "hangs":
        names.answering.clear()
    else:
        names.move(*{"fails": [], "takes turns": [NEW, OLD]}[trouble])
        names.move(*names.hosts)
    for index in range(20):
        sender.write(events(index, 1))
        actuator.send(index, 2, 3.0, 4.0)
        assert (old.recv(99), old.recv(99)) == (packet(index, 1), command(index))


def test_an_ip_address_needs_no_thread(stack):
    _, _, port = pods(stack, socket.SOCK_DGRAM)
    before = set(threading.enumerate())
    stack.enter_context(PacketSender(f"udp://{OLD}:{port}")).write(events(0, 1))
    assert set(threading.enumerate()) <= before


def test_the_thread_ends_with_a_peer_that_is_never_closed(names):
    forgotten = peer.Peer(NAME, 1)
    assert lookup_threads()
    del forgotten
    gc.collect()
    eventually(lambda: not lookup_threads(), 10)


@pytest.mark.parametrize("host", [NEW, "::1"])
def test_a_stream_stays_until_it_breaks_and_then_follows_the_name(stack, names, host):
    old, new, port = pods(stack, socket.SOCK_STREAM, host)
    with PacketSender(f"tcp://{NAME}:{port}") as sender:
        first = accept(stack, old)
        names.move(host)
        sender.write(events(0, 2))
        assert first.recv(99) == packet(0, 2)
        first.close()
        index = 2 + write_until_it_fails(sender)
        sender.write(events(index, 3))
    assert everything(accept(stack, new)) == packet(index, 3)
    with pytest.raises(PhotonlockError, match="closed"):
        sender.write(events(0, 1))


def test_a_stream_to_a_host_that_lost_the_name_and_takes_nothing_breaks(stack, names, monkeypatch):
    monkeypatch.setattr(sender_module, "_MOVED_TIMEOUT_SECONDS", 0.1)
    old, new, port = pods(stack, socket.SOCK_STREAM)
    old.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    with PacketSender(f"tcp://{NAME}:{port}") as sender:
        names.move(NEW)
        index = write_until_it_fails(sender, 20)
        sender.write(events(index, 3))
    assert everything(accept(stack, new)) == packet(index, 3)


def test_every_event_of_a_half_sent_write_is_delivered_or_counted_lost(stack, monkeypatch):
    monkeypatch.setattr(sender_module, "TIMEOUT_SECONDS", 0.2)
    server, _, port = pods(stack, socket.SOCK_STREAM)
    with PacketSender(f"tcp://{OLD}:{port}") as sender:
        index = write_until_it_fails(sender, 2**20)
        sender.write(events(index, 3))
    decoder = StreamDecoder()
    tally = decode(everything(accept(stack, server)), decoder=decoder)
    decode(everything(accept(stack, server)), decoder=decoder, tally=tally)
    assert tally.rows[-3:] == rows(index, 3)
    assert set(tally.rows[:-3]) == {(0, 0, 0)}
    assert 0 < tally.lost == index + 3 - len(tally.rows)


def test_a_write_that_cannot_reconnect_raises_and_keeps_its_numbers(stack, names):
    old, new, port = pods(stack, socket.SOCK_STREAM)
    with PacketSender(f"tcp://{NAME}:{port}") as sender:
        old.close()
        index = write_until_it_fails(sender)
        with pytest.raises(PhotonlockError, match="refused"):
            sender.write(events(index, 5))
        names.move(NEW)
        sender.write(events(index + 5, 1))
    assert everything(accept(stack, new)) == packet(index + 5, 1)
