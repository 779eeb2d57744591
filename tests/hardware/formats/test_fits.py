import gzip
import tomllib
from fractions import Fraction

import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from tests.hardware.formats.reading import opened, read, rows

fits = pytest.importorskip("astropy.io.fits")


def table(name, *columns, **cards):
    hdu = fits.BinTableHDU.from_columns(columns, name=name)
    hdu.header.update(cards)
    return hdu


def events_table(*more, name="EVENTS", **cards):
    """Ten events, with t = x = y = 0 to 9."""
    forms = {"TIME": "D", "X": "I", "Y": "E"}
    columns = [fits.Column(title, form, array=np.arange(10)) for title, form in forms.items()]
    return table(name, *columns, *more, **cards)


def good_times(*intervals, name="GTI", **cards):
    start, stop = np.transpose(intervals)
    columns = fits.Column("START", "D", array=start), fits.Column("STOP", "D", array=stop)
    return table(name, *columns, **cards)


@pytest.fixture
def saved(tmp_path):
    def save(*tables):
        path = tmp_path / "events.evt"
        fits.HDUList([fits.PrimaryHDU(np.ones((40, 40))), *tables]).writeto(path)
        return path

    return save


def test_ar_lac_has_its_known_events(recordings):
    path = recordings / "hrcS_evt1_testfile.fits.gz"
    options = tomllib.loads((recordings / "ar-lac.toml").read_text())["input"]
    events, skipped = read(path, **options)
    assert (len(events), skipped) == (53_227, {"filtered": 69_701 - 53_227})
    with fits.open(path) as hdus:
        data, ((start, stop),) = hdus["EVENTS"].data, hdus["GTI"].data
        keep = (data["chip_id"] == 2) & (data["time"] >= start) & (data["time"] <= stop)
        times, x, y = (data[name][keep] for name in options["columns"])
    exact = [round(Fraction(t) * 10**9) for t in times.tolist()]
    assert events.tolist() == list(zip(exact, x.tolist(), y.tolist(), strict=True))
    with opened(path, **options) as source:
        assert source.size == (4097, 16457)


@pytest.mark.parametrize(
    ("intervals", "kept"),
    [
        ([good_times((7, 1e30), (1, 4), (2, 3))], [1, 2, 3, 4, 7, 8, 9]),
        ([good_times((0, 1), TIMEZERO=5)], [5, 6]),
        ([good_times((0, 9), name="GTI_MPU0"), good_times((1, 2))], [1, 2]),
        ([good_times((0, 3), CCD_ID=0), good_times((6, 9), CCD_ID=1)], [0, 2, 7, 9]),
    ],
)
def test_good_time_intervals(saved, intervals, kept):
    chips = fits.Column("ccd_id", "I", array=np.arange(10) % 2)
    events, skipped = read(saved(events_table(chips), *intervals))
    assert (events["x"].tolist(), skipped) == (kept, {"filtered": 10 - len(kept)})


def test_an_events_table_is_found_by_its_columns(saved):
    other = table("HK", fits.Column("TIME", "D", array=[1]), fits.Column("VOLTS", "E", array=[1]))
    path = saved(other, events_table(name="PHOTONS", TIMEUNIT="ms"))
    assert rows(path) == [(n * 10**6, n, n) for n in range(10)]


def test_scaled_unsigned_and_null_values(saved):
    times = np.array([2**61 + 1, 7, 8], np.uint64)
    hdu = table(
        "EVENTS",
        fits.Column("t", "K", unit="ns", bzero=2**63, array=times),
        fits.Column("x", "I", bzero=32768, array=np.array([40_000, 1, 2], np.uint16)),
        fits.Column("y", "J", null=-1, array=[4, -1, 6]),
    )
    path = saved(hdu)
    fits.setval(path, "TSCAL3", value=0.5, ext=1)
    fits.setval(path, "TNULL1", value=8 - 2**63, ext=1)
    events, skipped = read(path)
    assert (events[0].item(), skipped) == ((2**61 + 1, 40_000, 2), {"malformed": 1})
    assert np.isnan(events["y"][1])


@pytest.mark.parametrize(
    ("form", "values", "wanted"),
    [
        ("4A", ["a"] * 8 + ["bc"] * 2, "bc"),
        ("L", np.arange(10) >= 8, 1),
        ("12X", np.outer(np.arange(10) >= 8, np.arange(12) == 10), 2),
    ],
)
def test_where_on_text_flags_and_bits(saved, form, values, wanted):
    path = saved(events_table(fits.Column("STATUS", form, array=values)))
    assert read(path, where={"status": wanted})[0]["x"].tolist() == [8, 9]


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ({"TLMAX2": 63, "TLMAX3": 31.5}, (64, 32)),
        ({"TLMIN2": 1, "TLMAX2": 64, "TLMAX3": 32}, (65, 33)),
        ({"TLMIN2": -32, "TLMAX2": 32, "TLMAX3": 32}, None),
        ({"TLMAX2": 65536.5, "TLMAX3": 32}, None),
        ({}, None),
    ],
)
def test_size_covers_every_legal_position(saved, cards, size):
    with opened(saved(events_table(**cards))) as source:
        assert source.size == size


@pytest.mark.parametrize("gzipped", [False, True])
def test_a_cut_file_gives_its_whole_rows(saved, caplog, gzipped):
    path = saved(events_table())
    data, cut = path.read_bytes(), 2880 - 3 * 14 - 5
    path.write_bytes(gzip.compress(data, compresslevel=0)[: -cut - 8] if gzipped else data[:-cut])
    events, skipped = read(path)
    assert (events["x"].tolist(), skipped) == ([0, 1, 2], {"malformed": 1})
    assert "holds 3 of its 10 rows" in caplog.text
    assert "good-time intervals past that point" in caplog.text


def test_a_file_with_neither_a_table_nor_an_image_is_refused(tmp_path):
    fits.PrimaryHDU().writeto(path := tmp_path / "empty.evt")
    with pytest.raises(PhotonlockError, match="no binary table"):
        read(path)


def test_a_vector_column_is_refused(saved):
    path = saved(events_table(fits.Column("PHAS", "9I", array=np.ones((10, 9)))))
    with pytest.raises(PhotonlockError, match="'PHAS' has the format 9I"):
        read(path, columns=["time", "phas"])
