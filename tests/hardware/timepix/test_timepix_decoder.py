import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.hardware.timepix.words import TICKS, chunk, decode, global_words, hit_words

HOUR = 3600


def seconds_of(*script):
    """Decode a script of hits (numbers) and global times (one-item lists), in seconds."""
    words = [
        global_words(round(step[0] * TICKS))
        if isinstance(step, list)
        else hit_words(round(step * TICKS))
        for step in script
    ]
    return (decode(chunk(np.concatenate(words)))[0]["t"] / 1e9).tolist()


def test_known_word():
    (hit,), _ = decode(chunk([0xB45F4E8600140001]))
    assert (hit["x"], hit["y"], hit["t"]) == (69, 248, int(500_092 * 1.5625))


@pytest.mark.parametrize("gap", [0, 2])
def test_quad_layout(gap):
    hits, _ = decode(b"".join(chunk(hit_words(9, 3, 5), chip) for chip in range(4)), 4, gap)
    expected = [(259 + gap, 5), (508 + gap, 506 + gap), (252, 506 + gap), (3, 5)]
    assert hits[["x", "y"]].tolist() == expected


@pytest.mark.parametrize(
    "script",
    [
        pytest.param([1, 11, 21, 31, 41, 51, 61], id="wraps with no global time"),
        pytest.param([26.843, 26.844, 26.8435, 26.845], id="disorder across a wrap"),
        pytest.param([[0], 0.5, [1], 1.5, [101], 101.5], id="silence with rare global time"),
        pytest.param([[0], 0.5, [1], 21.5, [22], 22.5], id="silence after global time"),
        pytest.param([0.5, [20.4], 20.5, [21], 21.5], id="silence before any global time"),
        pytest.param([[0], 20, [21], 21.5], id="silence at the start"),
        pytest.param([[0], 0.5, [1], [HOUR], [HOUR + 1], HOUR + 1.5], id="an hour's silence"),
        pytest.param([[5 * HOUR], 0.5, 0.6, [1], 1.5, [2], [30], 30.5], id="stale at the start"),
        pytest.param([0.5, [5 * HOUR], 0.6, [1], 1.5, [2], 2.5], id="stale after a hit"),
        pytest.param([[0], 0.5, [1], [9 * HOUR], 1.5, [2], 2.5], id="one wild global time"),
        pytest.param([[19], 19.5, [20], [45], 45.5, [0], 0.5, [1], 1.5], id="timer reset"),
    ],
)
def test_clock(script):
    hits = [step for step in script if not isinstance(step, list)]
    assert seconds_of(*script) == pytest.approx(hits, abs=1e-7)


def test_a_stamp_half_a_wrap_away_shifts_nothing_after_it():
    assert seconds_of(1, 14.42, 0.997, 1.01)[2:] == pytest.approx([0.997, 1.01])


def test_unknown_words_are_skipped_and_counted():
    hits, skipped = decode(chunk([*hit_words(1), 0x1 << 60, 0x6F << 56, *hit_words(2)]))
    assert (hits["t"].tolist(), skipped) == ([25, 50], {"unknown_word": 1})


@pytest.mark.parametrize("missing", [1, 7, 8, 29, 80])
def test_chunks_after_missing_bytes_are_kept(missing):
    first, second, third = (chunk(hit_words(np.arange(20) + 100 * n)) for n in range(3))
    hits, skipped = decode(first + second[:40] + second[40 + missing :] + third)
    assert np.array_equal(hits[:20], decode(first)[0])
    assert np.array_equal(hits[-20:], decode(third)[0])
    assert skipped["malformed"]


def test_every_cut_gives_the_whole_words_before_it():
    data = chunk(hit_words(np.arange(5)))
    for cut in range(len(data)):
        hits, skipped = decode(data[:cut])
        assert len(hits) == max(0, cut // 8 - 1)
        assert skipped == ({"malformed": 1} if cut % 8 else {})


WORDS = st.builds(
    lambda kind, rest: kind << 56 | rest,
    st.sampled_from([0xB0, 0xBF, 0x44, 0x45, 0x6F, 0x12]),
    st.integers(0, 2**56 - 1),
)
CHUNKS = st.builds(chunk, st.lists(WORDS, max_size=12), st.integers(0, 20))
PARTS = CHUNKS | st.binary(max_size=30) | st.builds(lambda c, n: c[:n], CHUNKS, st.integers(0, 60))


@given(st.lists(PARTS, max_size=12).map(b"".join), st.integers(1, 50))
def test_damaged_bytes_decode_alike_however_cut(data, piece):
    whole, skipped = decode(data, 4)
    cut, cut_skipped = decode(data, 4, piece=piece)
    assert np.array_equal(whole, cut)
    assert skipped == cut_skipped
    assert len(whole) <= len(data) // 8
    assert all(0 <= x < 512 and 0 <= y < 512 for x, y in whole[["x", "y"]].tolist())


FUZZ = """
import numpy as np
from photonlock.hardware.conditioning import Conditioner
from tests.hardware.timepix.words import chunk, decode, gather, hit_words
rng = np.random.default_rng(0)
for size in [0, 1, 9, 300, 8191] * 8:
    chunks = [chunk(hit_words(*rng.integers(0, 250, (3, size))), n % 5) for n in range(12)]
    data = np.frombuffer(b"".join(chunks), np.uint8).copy()
    data[rng.integers(0, len(data), 40)] = rng.integers(0, 256, 40)
    data = np.delete(data, rng.integers(0, len(data), 3)).tobytes() + rng.bytes(size)
    hits, _ = decode(data, 4, piece=int(rng.integers(1000, 2**17)))
    stages = Conditioner(0.003, 5e-7)
    assert len(gather([stages.push(hits), stages.finish()])[0]) <= len(hits)
"""


def test_damaged_bytes_cause_no_read_out_of_bounds(tmp_path_factory):
    # numba's cache does not tell checked code from unchecked, so this needs its own.
    cache = tmp_path_factory.mktemp("checked")
    checked = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache)}
    checked["NUMBA_OPT"] = "0"
    root = Path(__file__).parents[3]
    run = subprocess.run([sys.executable, "-c", FUZZ], env=checked, cwd=root, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
