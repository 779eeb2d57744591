import importlib.util
import os
import socket
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.hardware.conditioning import conditioned
from photonlock.hardware.formats import open_file
from photonlock.hardware.formats.tpx3 import Tpx3Source
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.timepix.live import open_timepix
from tests.hardware.timepix.words import TICKS, chunk, decode, gather, global_words, hit_words

TANTALUM, QUAD = "Tantalum_IronPowder.tpx3", "raw_test_data_serval_4_3_0.tpx3"


def read(path, **settings):
    with closing(open_file(path, SourceSettings(input=settings))) as source:
        return *gather(source.batches()), source.size


def receive(source, count):
    batches = []
    for batch in source.batches():
        batches.append(batch)
        count -= len(batch.events)
        if count <= 0:
            break
    return gather(batches)


@pytest.mark.parametrize(
    ("name", "hits", "span", "side"),
    [
        (TANTALUM, 505_721, 4.98896, 256),
        ("Example_1kHz_5frames.tpx3", 34, 2.57942, 512),
        (QUAD, 2_956, 1.99598, 512),
    ],
)
def test_known_answers(recordings, name, hits, span, side):
    events, skipped, size = read(recordings / name, cluster=0)
    assert (len(events), skipped, size) == (hits, {}, (side, side))
    assert np.ptp(events["t"]) / 1e9 == pytest.approx(span, abs=5e-6)
    assert np.all(np.diff(events["t"]) >= 0)


def test_known_clusters(recordings):
    events, skipped, _ = read(recordings / TANTALUM)
    assert (len(events), skipped) == (104_112, {})
    assert np.all(np.diff(events["t"]) >= 0)


def test_known_first_hits(recordings):
    events, *_ = read(recordings / QUAD, cluster=0)
    assert events[["x", "y"]][:3].tolist() == [(183, 314), (384, 447), (488, 436)]


def test_a_valid_file_with_no_hits(recordings, caplog):
    events, skipped, _ = read(recordings / "raw_test_data_00.tpx3")
    assert (len(events), skipped) == (0, {})
    assert "no events" in caplog.text


SECOND_OPINION = """
import sys, numpy as np
from tpx3awkward.processing import decode_tpx3_binary
hits = [decode_tpx3_binary(np.fromfile(name, "<u8"))[0] for name in sys.argv[2:]]
np.savez(sys.argv[1], *(table[["x", "y", "ToT", "t"]].to_numpy(np.int64).T for table in hits))
"""


def test_hits_agree_with_tpx3awkward(recordings, tmp_path):
    if not importlib.util.find_spec("tpx3awkward"):
        pytest.skip("tpx3awkward is not installed")
    # It takes far longer to compile than to interpret this many words.
    opening = tmp_path / "opening.tpx3"
    opening.write_bytes((recordings / TANTALUM).read_bytes()[:200_000])
    paths = [recordings / QUAD, recordings / "Example_1kHz_5frames.tpx3", opening]
    command = [sys.executable, "-c", SECOND_OPINION, tmp_path / "theirs.npz", *paths]
    subprocess.run(command, env={**os.environ, "NUMBA_DISABLE_JIT": "1"}, check=True)
    with np.load(tmp_path / "theirs.npz") as theirs:
        for path, columns in zip(paths, theirs.values(), strict=True):
            assert_same_hits(path, *columns)


def assert_same_hits(path, x, y, tot, t):
    # It reads every camera as a quad, and adds a clock phase for each pair of columns.
    ours, _ = decode(path.read_bytes(), chips=4)
    phase = (x // 2 - 1) % 16 + 1
    expected = zip((t - phase) * 25 // 16, x, y, np.maximum(1, tot // 25), strict=True)
    assert sorted(ours.tolist()) == sorted(expected)


def test_four_wraps_and_a_silence(tmp_path):
    rng, chunks, sent = np.random.default_rng(1), [], []
    for second in range(115):
        chunks.append(chunk(global_words(second * TICKS)))
        if not 40 <= second < 60:
            ticks = second * TICKS + np.arange(0, TICKS, 20_000)
            sent.append(ticks)
            chunks.append(chunk(hit_words(rng.permuted(ticks.reshape(-1, 4), axis=1).ravel())))
    path = tmp_path / "long.tpx3"
    path.write_bytes(b"".join(chunks))
    events, skipped, _ = read(path)
    assert np.array_equal(events["t"], np.concatenate(sent) * 25)
    assert not skipped


def test_centroids_are_weighted_by_time_over_threshold(tmp_path):
    path = tmp_path / "one.tpx3"
    path.write_bytes(chunk(hit_words([104, 100], [10, 11], [20, 21], [30, 10])))
    assert read(path)[0].tolist() == [(2500, 10.25, 20.25)]


@pytest.mark.parametrize(
    ("length", "events", "said"), [(0, 0, "empty"), (19, 1, "cut short"), (16, 1, "cut short")]
)
def test_a_short_file_gives_what_is_there(tmp_path, caplog, length, events, said):
    path = tmp_path / "short.tpx3"
    path.write_bytes(chunk(hit_words([1, 900]))[:length])
    assert len(read(path)[0]) == events
    assert said in caplog.text


def test_another_format_is_refused(tmp_path):
    path = tmp_path / "table.tpx3"
    path.write_text("t,x,y\n")
    with pytest.raises(PhotonlockError, match=r"not a \.tpx3 recording"):
        Tpx3Source(path, SourceSettings())


@pytest.mark.parametrize(("name", "side"), [(TANTALUM, 256), (QUAD, 512)])
def test_tcp_in_random_pieces_gives_the_events_of_the_file(recordings, monkeypatch, name, side):
    # On a busy machine the sender may stall for long enough to look like darkness.
    monkeypatch.setattr("photonlock.hardware.conditioning.LEAST_SILENCE", 600)
    expected, data = read(recordings / name)[0], (recordings / name).read_bytes()
    settings = SourceSettings(detector={"width": side, "height": side})

    def send(address):
        rng, start = np.random.default_rng(2), 0
        with socket.create_connection(address) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while start < len(data):
                size = int(2 ** rng.uniform(0, 14))
                connection.sendall(data[start : start + size])
                start += size

    with closing(open_timepix("tpx3://127.0.0.1:0", settings)) as source:
        assert source.size == (side, side)
        sender = threading.Thread(target=send, args=[source.address])
        sender.start()
        events, skipped = receive(source, len(expected))
        sender.join()
    assert np.array_equal(events, expected)
    assert not skipped


def test_silence_releases_held_hits_and_a_stray_chip_is_named(caplog):
    settings = SourceSettings(input={"reorder": 0.01})
    with (
        closing(open_timepix("tpx3://127.0.0.1:0", settings)) as source,
        socket.create_connection(source.address) as camera,
    ):
        assert conditioned(source, settings) is source
        camera.sendall(chunk(hit_words([7, 8]), chip=2) + chunk(hit_words(4, 5, 6)))
        events, skipped = receive(source, 1)
    assert (events.tolist(), skipped) == ([(100, 5, 6)], {"unexpected_chip": 2})
    assert "chip 2" in caplog.text
    assert "input.chips = 4" in caplog.text


def test_connecting_waits_for_the_server_and_reconnects(caplog):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        url = f"tpx3+connect://127.0.0.1:{server.getsockname()[1]}"

        def serve():
            for ticks in (20 * TICKS, 4):
                with server.accept()[0] as connection:
                    connection.sendall(chunk(hit_words(ticks)) + b"TPX")

        with closing(open_timepix(url, SourceSettings())) as source:
            assert not len(next(source.batches()).events)
            assert "cannot reach" in caplog.text
            server.listen()
            camera = threading.Thread(target=serve)
            camera.start()
            events, _ = receive(source, 2)
            camera.join()
    assert events["t"].tolist() == [20 * 10**9, 100]
