import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.core.events import EVENT
from photonlock.hardware.network.address import format_address, parse_address
from photonlock.hardware.wire import packets
from tests.hardware.wire.bytes import command, other, packet, rows


def test_encoders_match_the_manual():
    events = np.array(rows(5, 3), EVENT)
    assert packets.encode_events(events, 5) == packet(5, 3)
    assert packets.encode_events(np.repeat(events, 2)[::2], 2**63) == packet(5, 3, index=2**63)
    assert packets.encode_events(events[:0], 9) == packet(9, 0)
    assert packets.encode_command(2**32 + 7, -5, 1.5, -2.0) == command(7, -5, 1.5, -2.0)
    assert packets.encode_other(b"PLS1", b"abc") == other(b"PLS1", b"abc")


@pytest.mark.parametrize(
    ("encode", "cause"),
    [
        (lambda: packets.encode_events(np.zeros(4), 0), "EVENT records"),
        (lambda: packets.encode_events(np.zeros(2**20 + 1, EVENT), 0), "at most 1,048,576"),
        (lambda: packets.encode_events(np.zeros(1, EVENT), -1), "uint64"),
        (lambda: packets.encode_command(0, 0, 1e300, 0), "cannot encode"),
        (lambda: packets.encode_other(b"PLE1", b""), "tag"),
        (lambda: packets.encode_other(b"XXS1", b""), "tag"),
        (lambda: packets.encode_other(b"PLS1", bytes(2**24 + 1)), "at most"),
    ],
)
def test_encoders_refuse_what_would_be_misread(encode, cause):
    with pytest.raises(PhotonlockError, match=cause):
        encode()


@pytest.mark.parametrize(
    "parts", [("udp", "127.0.0.1", 7000), ("tcp", "::1", 0), ("tcp", "localhost", 65535)]
)
def test_addresses_round_trip(parts):
    assert parse_address(format_address(*parts)) == parts


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("localhost:7000", "scheme"),
        ("http://localhost:7000", "scheme"),
        ("udp://localhost", "needs a port"),
        ("udp://localhost:70000", "needs a port"),
        ("udp://localhost:abc", "needs a port"),
        ("udp://:7000", "no host"),
        ("tcp://::1:7000", "brackets"),
        ("tcp://[::1:7000", "malformed host"),
        ("tcp://localhost:7000/events", "more than"),
    ],
)
def test_a_bad_address_names_its_fault(url, cause):
    with pytest.raises(PhotonlockError, match=cause):
        parse_address(url)
