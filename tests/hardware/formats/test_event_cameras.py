from contextlib import closing

import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings
from tests.hardware.formats import synthetic
from tests.hardware.formats.reading import opened, read


def scene(count):
    steps, x, y = np.random.default_rng(0).integers(0, [[1000], [640], [480]], (3, count))
    return steps.cumsum(), x, y


@pytest.mark.parametrize(
    ("name", "encode", "start"),
    [
        ("a.raw", synthetic.evt3, 0),
        ("a.raw", synthetic.evt2, 2**34 - 2**24),
        ("a.dat", synthetic.dat, 2**32 - 2**24),
        ("a.aedat4", synthetic.aedat4, 0),
    ],
)
def test_events_survive_clock_wraps_and_a_cut(tmp_path, caplog, name, encode, start):
    t, x, y = scene(100_001)
    assert t[-1] > 2 * 2**24
    t += start
    path = tmp_path / name
    path.write_bytes(encode(t, x, y)[:-1])
    with opened(path) as source:
        assert source.size == (640, 480)
    events, skipped = read(path, where={"polarity": 1})
    on = np.flatnonzero(x[:-1] & 1)
    assert events.tolist() == list(zip(t[on] * 1000, x[on], y[on], strict=True))
    assert skipped == {"filtered": 100_000 - len(on), "malformed": 1}
    assert "cut short" in caplog.text


def test_evt3_vectors_and_words_that_give_no_event(tmp_path):
    timeless, trigger, unknown = 0x2001, 0xA001, 0xB000
    words = [timeless, 0x8001, 0x6002, 0x0003, 0x3010, 0x4801, 0x5002, trigger, unknown]
    path = tmp_path / "a.raw"
    path.write_bytes(b"% evt 3.0\n% geometry 64x32\n" + np.array(words, "<u2").tobytes())
    events, skipped = read(path)
    assert events.tolist() == [(4_098_000, x, 3) for x in (16, 27, 29)]
    assert skipped == {"malformed": 2}
    with opened(path) as source:
        assert source.size == (64, 32)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", b"% evt 4.0\n", "EVT4.0"),
        ("a.raw", bytes(range(256)), "neither a Prophesee header nor Timepix3 words"),
        ("a.dat", b"% Version 2\n\x0e\x08", "triggers"),
        ("a.raw", b"% format EVT21;height=720;width=1280\n", "EVT21"),
        ("a.raw", b"% date today\n", "names its encoding"),
        ("a.raw", b"% evt 3.0\n% geome", "cut short"),
        ("a.raw", b"% evt 3.0\n% geometry 0x9\n", "size"),
        ("a.aedat", b"#!AER-DAT3.1\r\n", "DAT3.1"),
        ("a.aedat4", b"#!AER-DAT4.0\r\n\x08\0\0\0\xff\xff\xff\x7fIOHE", "damaged"),
    ],
)
def test_other_versions_and_bad_headers_are_named(tmp_path, capfd, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(PhotonlockError, match=message):
        read(tmp_path / name)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("words", "microseconds"),
    [
        ([0x8006, 0x6BB8, 5, 0x2001, 0x8006, 0x2002], [27_576, 27_576]),
        ([0x8006, 0x6BB8, 5, 0x2001, 0x8007, 0x2002], [27_576, 28_672]),
        ([0x8FFA, 0x6000, 5, 0x2001, 0x8009, 0x6000, 0x2002], [16_752_640, 16_814_080]),
        ([0x8900, 0x6000, 5, 0x2001, 0x8050, 0x6001, 0x2002], [9_437_184, 17_104_897]),
    ],
)
def test_evt3_times_follow_prophesees_decoder(tmp_path, words, microseconds):
    (path := tmp_path / "a.raw").write_bytes(b"% evt 3.0\n" + np.array(words, "<u2").tobytes())
    assert (read(path)[0]["t"] // 1000).tolist() == microseconds


def test_evt3_places_agree_with_another_decoder(tmp_path):
    rng = np.random.default_rng(0)
    row, base, pixel = rng.integers(0, [[480], [600], [640]], (3, 30_000))
    on, bits = rng.integers(0, 2, len(row)) << 11, rng.integers(0, 4096, len(row))
    groups = row, 0x3000 | on | base, 0x4000 | bits, 0x5000 | bits >> 4, 0x2000 | on ^ 2048 | pixel
    data = np.r_[0x8001, 0x6001, np.ravel(groups, "F")].astype("<u2").tobytes()
    (path := tmp_path / "a.raw").write_bytes(b"% evt 3.0\n% end\n" + data)
    theirs, ours = (
        pytest.importorskip("evt3").Decoder(640, 480).feed(data),
        read(path, where={"polarity": 1})[0],
    )
    assert np.array_equal([ours["x"], ours["y"]], np.array([theirs.x, theirs.y])[:, theirs.p == 1])


def test_evt2_words_that_give_no_event(tmp_path):
    timeless, trigger, unknown = 1 << 28, 0xA << 28, 0x3 << 28
    words = np.array([timeless, 8 << 28 | 2, trigger, unknown, 5 << 22 | 7 << 11 | 9], "<u4")
    (path := tmp_path / "a.raw").write_bytes(b"% evt 2.0\n" + words.tobytes())
    events, skipped = read(path)
    assert (events.tolist(), skipped) == ([(133_000, 7, 9)], {"malformed": 2})


def test_a_table_may_still_be_called_dat(tmp_path):
    (path := tmp_path / "a.dat").write_text("% from MATLAB\n0.5 1 2\n")
    assert read(path)[0].tolist() == [(500_000_000, 1, 2)]


@pytest.mark.parametrize(("other", "codec"), [("BBOX", None), ("POSE", "lz4"), ("IMUS", "zstd")])
def test_aedat4_with_other_streams(tmp_path, other, codec):
    t, x, y = scene(250)
    (path := tmp_path / "a.aedat4").write_bytes(synthetic.aedat4(t, x, y, 100, other, codec))
    events, skipped = read(path)
    assert (events.tolist(), skipped) == (list(zip(t * 1000, x, y, strict=True)), {})


def test_a_real_davis_recording_agrees_with_another_decoder(recordings):
    packets = pytest.importorskip("aedat").Decoder(str(recordings / "davis.aedat4"))
    theirs = np.concatenate([packet["events"] for packet in packets if "events" in packet])
    ours, rises = read(recordings / "davis.aedat4", where={"polarity": 1})[0], theirs[theirs["on"]]
    assert ours.tolist() == [(1000 * t, x, y) for t, x, y, _ in rises.tolist()]


def test_a_real_davis_recording(recordings):
    with opened(recordings / "davis.aedat4") as source:
        assert source.size == (346, 260)
    events, skipped = read(recordings / "davis.aedat4")
    assert (len(events), skipped) == (117_667, {})
    assert np.ptp(events["t"]) / 1e9 == pytest.approx(0.130, abs=5e-4)
    places = np.column_stack([events["x"], events["y"]])
    for light in ((59.5, 8.8), (213.1, 17.3)):
        near = places[np.hypot(*(places - light).T) < 12]
        assert near.mean(axis=0) == pytest.approx(light, abs=1)
        assert near.std(axis=0) == pytest.approx(4, abs=1)


def test_a_damaged_packet_is_named(tmp_path):
    data = synthetic.aedat4(*scene(30), per_packet=10)
    (tmp_path / "a.aedat4").write_bytes(b"JUNK".join(data.rsplit(b"EVTS", 1)))
    with pytest.raises(PhotonlockError, match="damaged"):
        read(tmp_path / "a.aedat4")


@pytest.mark.parametrize(
    ("header", "size"),
    [
        (b"% system_ID 21\n", (640, 480)),
        (b"% system_ID 26\n", (1280, 720)),
        (b"% system_ID 48\n% evt 2.0\n% geometry 320x320\n", (320, 320)),
    ],
)
def test_an_early_header_s_system_gives_what_it_leaves_out(tmp_path, header, size):
    words = np.array([8 << 28 | 3, 1 << 28 | 5 << 22 | 200 << 11 | 100], "<u4")
    (path := tmp_path / "a.raw").write_bytes(b"% Date 2019-03-01\n" + header + words.tobytes())
    with closing(open_source(str(path), SourceSettings())) as source:
        events = [event for batch in source.batches() for event in batch.events.tolist()]
        assert (source.size, events) == (size, [(197_000, 200, 100)])
