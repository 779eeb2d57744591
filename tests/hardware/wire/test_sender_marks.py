import socket
import struct

import numpy as np
import pytest

from photonlock.core import EVENT, PhotonlockError
from photonlock.hardware.sender import PacketSender
from tests.hardware.wire.bytes import other, packet, rows

LATEST = 2**62 - 1


def mark(t):
    return other(b"PLT1", struct.pack("<q", t))


@pytest.fixture
def link():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(10)
        with PacketSender(f"udp://127.0.0.1:{receiver.getsockname()[1]}") as sender:
            yield sender, receiver


@pytest.mark.parametrize("t", [0, -5, LATEST, -LATEST, np.int64(2**53 + 1), np.uint32(7)])
def test_a_mark_is_its_time_in_a_packet(link, t):
    sender, receiver = link
    sender.mark(t)
    assert receiver.recv(99) == mark(int(t))


@pytest.mark.parametrize("t", [1.0, np.float64(1), True, "1", None, np.timedelta64(1, "s")])
def test_a_mark_is_an_integer(link, t):
    with pytest.raises(PhotonlockError, match="integer of nanoseconds"):
        link[0].mark(t)


@pytest.mark.parametrize("t", [LATEST + 1, -LATEST - 1, np.int64(-(2**63)), np.uint64(2**63)])
def test_a_mark_is_within_the_clock(link, t):
    with pytest.raises(PhotonlockError, match="146 years"):
        link[0].mark(t)


def test_a_mark_keeps_its_place_in_a_stream_and_takes_no_index():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with PacketSender(f"tcp://127.0.0.1:{server.getsockname()[1]}") as sender:
            sender.write(np.array(rows(0, 2), EVENT))
            sender.mark(15)
            sender.write(np.array(rows(2, 1), EVENT))
        with server.accept()[0] as link, link.makefile("rb") as stream:
            assert stream.read() == packet(0, 2) + mark(15) + packet(2, 1)
