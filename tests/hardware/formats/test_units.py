"""Times and positions in other units, and headers that are long, in every kind of table."""

import numpy as np
import pytest

from photonlock.core import PhotonlockError
from tests.hardware.formats import synthetic
from tests.hardware.formats.reading import opened, rows

fits = pytest.importorskip("astropy.io.fits")
TABLES = pytest.mark.parametrize("suffix", [".csv", ".npy", ".h5", ".fits"])


def table(folder, suffix, **columns):
    path, records = folder / f"a{suffix}", np.rec.fromarrays(columns.values(), names=list(columns))
    if suffix == ".csv":
        np.savetxt(path, records, "%s", ",", header=",".join(columns), comments="")
    elif suffix == ".npy":
        np.save(path, records)
    elif suffix == ".h5":
        synthetic.hdf5(path, {"events": records})
    else:
        fits.BinTableHDU(records, name="EVENTS").writeto(path, overwrite=True)
    return path


@TABLES
@pytest.mark.parametrize("kind", [int, float])
def test_whole_times_with_no_unit_get_a_warning(tmp_path, caplog, suffix, kind):
    t, x = np.arange(28_000_000, 28_000_005).astype(kind), np.ones(5)
    rows(table(tmp_path, suffix, t=t, x=x, y=x), time_unit="us")
    rows(table(tmp_path, suffix, t_us=t, x=x, y=x))
    rows(table(tmp_path, suffix, t=t / 4, x=x, y=x))
    assert caplog.text == ""
    rows(table(tmp_path, suffix, t=t, x=x, y=x))
    assert caplog.text.count("integer times are read as seconds") == 1


@TABLES
def test_times_in_days(tmp_path, suffix):
    path = table(tmp_path, suffix, t=[0.5, 1000.25], x=[1, 2], y=[3, 4])
    assert [row[0] for row in rows(path, time_unit="d")] == [43_200 * 10**9, 86_421_600 * 10**9]


def test_a_long_unit_in_a_title(tmp_path):
    (path := tmp_path / "a.csv").write_text("Time (min),x,y\n1.5,1,2\n")
    assert rows(path) == [(90 * 10**9, 1, 2)]


@TABLES
def test_origin_and_pixel_size_keep_every_digit(tmp_path, caplog, suffix):
    path = table(tmp_path, suffix, t=[0.5, 1.5], x_nm=[1e9 - 20, 1e9 + 2.5], y_nm=[-35.0, 0.0])
    assert rows(path, origin=[1e9 - 40, -40], pixel_size=10) == [
        (500_000_000, 2, 0.5),
        (1_500_000_000, 4.25, 4),
    ]
    assert caplog.text == ""


def test_a_size_from_a_header_follows_them(tmp_path):
    events = fits.BinTableHDU(np.rec.fromarrays([[0.5], [9], [9]], names="TIME,X,Y"), name="EVENTS")
    events.header.update(TLMIN2=1, TLMAX2=51_840, TLMIN3=-100, TLMAX3=100)
    events.writeto(path := tmp_path / "a.fits")
    with opened(path) as plain, opened(path, origin=[0, -100], pixel_size=20) as binned:
        assert (plain.size, binned.size) == (None, (2593, 11))


@pytest.mark.parametrize("mark", ["#", "%", "//"])
@pytest.mark.parametrize("place", ["first", "middle", "last", "plain"])
def test_any_number_of_comments_may_come_before_the_rows(tmp_path, mark, place):
    lines = [f"{mark} setting {number} = {number / 7}" for number in range(3000)]
    header = "y,x,t" if place == "plain" else f"{mark} y,x,t"
    lines.insert({"first": 0, "middle": 1500}.get(place, 3000), header)
    (path := tmp_path / "a.csv").write_text(
        "\n".join([*lines, "1,2,0.5", *lines[1:1400], "3,4,1.5\n"])
    )
    assert rows(path) == [(500_000_000, 2, 1), (1_500_000_000, 4, 3)]


def test_too_long_a_title_is_refused_by_its_limit(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "# note\n" * 2000 + "words\n" * 1000 + "t,x,y\n1.5,2,3\n"
    )
    with pytest.raises(PhotonlockError, match=r"1,000 lines \(the limit\)"):
        rows(path)
