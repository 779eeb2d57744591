import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from photonlock.hardware.wire.decoder import StreamDecoder
from tests.hardware.wire.bytes import Tally, command, decode, other, packet, rows

cuts = st.lists(st.integers(0, 1500), max_size=30)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 6), st.binary(max_size=9))), cuts)
def test_any_cuts_give_the_same_events_gaps_and_other_packets(plan, cuts):
    data, index, expected, gaps, others = b"", 1000, [], {}, []
    for gap, count, body in plan:
        if gap and expected:
            gaps[len(expected)] = gap
        data += packet(index + gap, count)
        expected += rows(index + gap, count)
        index += gap + count
        if body:
            data += other(b"PLX9", body) + command()
            others += [(len(expected), b"PLX9", body), (len(expected), b"PLC1", command()[4:])]

    seen, listening = [], Tally()
    decoder = StreamDecoder(lambda tag, body: seen.append((len(listening.rows), tag, body)))
    for tally in (decode(data, cuts), decode(data, cuts, decoder, listening)):
        assert (tally.rows, tally.gaps, tally.skipped) == (expected, gaps, {})
    assert seen == others


def test_many_small_packets_make_one_batch():
    data = b"".join(packet(i, 1) + command() for i in range(5000))
    assert decode(data).sizes == [5000]


def test_packets_larger_than_the_buffer():
    body, seen = bytes(range(255)) * 9001, []
    data = other(b"PLS1", body) + packet(0, 70_000)
    assert decode(data).rows == rows(0, 70_000)
    decode(data, decoder=StreamDecoder(lambda *found: seen.append(found)))
    assert seen == [(b"PLS1", body)]


@pytest.mark.parametrize(
    "garbage",
    [
        b"x",
        b"PLEASE PLAY" * 40,
        b"..PLzz\xff\x00\x00\x00",
        b"PLE1" + struct.pack("<IQ", 2**20 + 1, 3),
        b"PLzz" + struct.pack("<I", 2**24 + 1),
    ],
)
@pytest.mark.parametrize("step", [1, 7, 10_000])
def test_each_run_of_garbage_counts_once(garbage, step):
    data = packet(0, 3) + garbage + packet(3, 2) + garbage
    tally = decode(data, range(0, len(data), step))
    assert (tally.rows, tally.lost, tally.skipped) == (rows(0, 5), 0, {"malformed": 2})


def test_a_stream_cut_at_any_byte_is_accounted_for():
    for size in range(1, 16 + 4 * 16):
        decoder = StreamDecoder()
        tally = decode(packet(0, 2) + packet(2, 4)[:size], decoder=decoder)
        whole = max(0, size // 16 - 1)
        assert decoder.was_cut
        assert tally.rows == rows(0, 2 + whole)
        assert tally.skipped == ({"malformed": 1} if size < 16 else {})
        assert tally.lost == (0 if size < 16 else 4 - whole)
        decode(packet(6, 1), decoder=decoder, tally=tally)
        assert len(tally.rows) + tally.lost == 7
        assert not decoder.was_cut


def test_a_cut_packet_of_another_kind_is_malformed_and_not_handed_over():
    seen = []
    decoder = StreamDecoder(lambda *found: seen.append(found))
    assert decode(other(b"PLS1", b"abcdef")[:-1], decoder=decoder).skipped == {"malformed": 1}
    decode(other(b"PLS1", b"g"), decoder=decoder)
    assert seen == [(b"PLS1", b"g")]


def tens(*numbers, clock=0):
    return b"".join(packet(10 * number, 10, clock=clock) for number in numbers)


@pytest.mark.parametrize(
    ("data", "delivered", "lost", "duplicates"),
    [
        pytest.param(tens(7, 8), 20, 0, 0, id="joined late"),
        pytest.param(tens(0, 0, 1, 2, 1, 3), 40, 0, 20, id="duplicates"),
        pytest.param(tens(0, 3, 2, 1, 4), 30, 20, 0, id="out of order"),
        pytest.param(tens(0, 2, 1, 1, 3), 30, 10, 10, id="late twice"),
        pytest.param(tens(1, 0, 2), 30, 0, 0, id="first two swapped"),
        pytest.param(tens(2, 0, 1, 3), 40, 0, 0, id="first two overtaken"),
        pytest.param(tens(0, 1, 2) + tens(0, 1, 3, clock=5), 60, 10, 0, id="restart"),
        pytest.param(tens(0, 1) + tens(0, 2, clock=999), 40, 10, 0, id="restart, clock runs on"),
        pytest.param(tens(8, 9) + tens(1, 2, clock=5), 40, 0, 0, id="restart, first unheard"),
        pytest.param(tens(*range(20)) * 2, 400, 0, 0, id="replay"),
        pytest.param(b"".join(packet(i, 1, 0) for i in range(9)), 9, 0, 0, id="never numbered"),
        pytest.param(tens(0) + packet(10, 10, 2**50) + tens(2), 30, 0, 0, id="absurd"),
        pytest.param(tens(0) + packet(10, 10, 2**64 - 1) + tens(3), 30, 10, 0, id="absurd, gap"),
        pytest.param(packet(0, 10, 2**50) + tens(1, 2), 30, 0, 0, id="absurd first"),
        pytest.param(tens(5) + packet(60, 10, 3) + tens(7), 30, 0, 0, id="damaged downwards"),
        pytest.param(tens(5) + packet(60, 10, 0) + tens(7), 30, 0, 0, id="damaged to zero"),
        pytest.param(tens(0) + packet(10, 10, 510) + tens(2, 3), 40, 500, 0, id="damaged upwards"),
        pytest.param(tens(0, 2**33, 2**33 + 1), 30, 10 * 2**33 - 10, 0, id="huge true gap"),
        pytest.param(tens(0) + packet(30, 0) + tens(1, 3), 20, 20, 0, id="empty packet"),
    ],
)
def test_numbering(data, delivered, lost, duplicates):
    tally = decode(data)
    assert (len(tally.rows), tally.lost) == (delivered, lost)
    assert tally.skipped == ({"duplicate": duplicates} if duplicates else {})


@given(st.lists(st.integers(1, 30), max_size=80))
def test_every_event_is_delivered_once_or_lost_in_any_order_of_arrival(numbers):
    tally = decode(tens(0, *numbers, 31))
    assert len(tally.rows) + tally.lost == 320
    assert tally.rows == sorted(set(tally.rows))
    assert tally.skipped["duplicate"] == 10 * (len(numbers) - len(set(numbers)))


@given(
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, 20), st.binary(max_size=20))),
    st.integers(0, 900),
    cuts,
)
def test_damaged_bytes_decode_alike_however_they_are_cut(edits, length, cuts):
    data = bytearray()
    for number in range(6):
        data += packet(4 * number, 4) + command() + other(b"PLS1", b"abc")
    for at, size, replacement in edits:
        data[at : at + size] = replacement
    data = bytes(data[:length])
    whole, pieces = decode(data), decode(data, cuts, StreamDecoder(lambda *_: None))
    # Compared as text because damage makes NaNs.
    assert repr(pieces.rows) == repr(whole.rows)
    assert (pieces.gaps, pieces.skipped) == (whole.gaps, whole.skipped)
    assert 16 * len(whole.rows) <= len(data)


BOUNDS_CHECKED = """
import numba, numpy, pytest
from photonlock.hardware.rawbytes import read_uint32
from tests import conftest
from tests.hardware.wire import test_decoder

with pytest.raises(IndexError):
    numba.njit(lambda data: read_uint32(data, 1))(numpy.zeros(4, numpy.uint8))
test_decoder.test_damaged_bytes_decode_alike_however_they_are_cut()
test_decoder.test_a_stream_cut_at_any_byte_is_accounted_for()
"""


def test_nothing_is_read_out_of_bounds(tmp_path):
    result = subprocess.run(
        [sys.executable, "-c", BOUNDS_CHECKED],
        cwd=Path(__file__).parents[3],
        env={**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
