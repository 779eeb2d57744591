"""`PLF1` packets, against the layout in the manual."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from photonlock.hardware.source import Frame
from photonlock.hardware.wire.decoder import StreamDecoder
from photonlock.hardware.wire.frames import encode_frame

PIXELS = np.arange(12, dtype="<u2").reshape(3, 4)


def packet(index, start=0, stop=24, kind=b"u2", size=(4, 3)):
    body = struct.pack("<qQHH4sI", 1000 + index, index, *size, kind, start)
    body += PIXELS.tobytes()[start:stop]
    return b"PLF1" + struct.pack("<I", len(body)) + body


def decoded(data, piece=1000):
    """The frames, the number lost, and those skipped."""
    decoder, batches = StreamDecoder(), []
    for start in range(0, len(data), piece):
        part = data[start : start + piece]
        decoder.space()[: len(part)] = np.frombuffer(part, np.uint8)
        batches += decoder.decode(len(part))
    batches += decoder.finish()
    frames = [batch.frame for batch in batches if batch.frame]
    return frames, sum(b.lost for b in batches), [dict(b.skipped) for b in batches if b.skipped]


def test_the_encoder_follows_the_layout():
    assert list(encode_frame(Frame(1007, PIXELS.astype(">u2")), 7)) == [packet(7)]


@given(
    st.sampled_from(["?", "u1", ">i2", "u8", "f2", "f4"]), st.integers(37, 99), st.integers(1, 99)
)
def test_a_frame_survives_any_packet_size_and_any_cut(dtype, packet_bytes, piece):
    pixels = PIXELS.astype(dtype).T
    ((t, received),), *rest = decoded(
        b"".join(encode_frame(Frame(-5, pixels), 0, packet_bytes)), piece
    )
    assert (t, received.tolist(), rest) == (-5, pixels.tolist(), [0, []])


def test_a_frame_that_lacks_a_part_is_lost_and_a_copy_is_skipped():
    parts = [packet(0), packet(1, 0, 8), packet(1, 16), packet(3), packet(3), packet(0)]
    frames, lost, skipped = decoded(b"".join(parts))
    assert ([frame.t for frame in frames], lost) == ([1000, 1003, 1000], 2)
    assert skipped == [{"duplicate": 1}]


@pytest.mark.parametrize(
    "bad",
    [packet(0, kind=b"c8"), packet(0, size=(2, 2)), packet(0, size=(65535, 65535)), packet(0, 24)],
)
def test_a_frame_that_makes_no_sense_is_malformed(bad):
    frames, _, skipped = decoded(bad + packet(1))
    assert (len(frames), skipped) == (1, [{"malformed": 1}])


def halves(index):
    return [packet(index, 0, 12), packet(index, 12)]


SENT = [part for index in range(40) for part in halves(index)]


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ([*SENT[:-2], SENT[0], *SENT[-2:]], 40),
        ([*SENT[:50], SENT[9], SENT[49], *SENT[50:]], 40),
        ([*SENT[:20], *SENT[22:24], *SENT[20:22], *SENT[24:]], 39),
        ([SENT[number ^ 1] for number in range(80)], 40),
        ([*SENT[:21], SENT[22], SENT[21], *SENT[23:]], 40),
        (SENT[::2], 0),
    ],
    ids=["old part", "last parts", "frames swapped", "halves swapped", "interleaved", "none whole"],
)
def test_each_frame_that_was_sent_counts_once(parts, whole):
    frames, lost, skipped = decoded(b"".join(parts))
    assert (len(frames), lost, skipped) == (whole, 40 - whole, [])
    assert all(np.array_equal(frame.pixels, PIXELS) for frame in frames)


@given(st.permutations(range(12)), st.sets(st.integers(0, 11)))
def test_the_account_holds_however_parts_are_shuffled_and_lost(order, missing):
    middle = [SENT[2 + number] for number in order if number not in missing]
    frames, lost, skipped = decoded(b"".join([*SENT[:2], *middle, *SENT[14:16]]))
    assert (len(frames) + lost, skipped) == (8, [])


def test_a_stray_first_frame_is_no_restart():
    frames, lost, _ = decoded(b"".join(packet(index) for index in [*range(30), 0, 30]))
    assert (len(frames), lost) == (32, 0)
