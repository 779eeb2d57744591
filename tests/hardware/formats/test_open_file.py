"""What holds for every table format."""

import gzip
import io
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given

from photonlock.core.errors import PhotonlockError
from tests.hardware.formats.reading import damaged, opened, random_events, read, rows

SUFFIXES = [".csv", ".csv.gz", ".fits", ".fits.gz", ".npy", ".npy.gz"]


def encoded(events, suffix, repeats=1):
    file = io.BytesIO()
    if suffix.startswith(".csv"):
        lines = "".join(f"{t},{x!r},{y!r}\n" for t, x, y in events.tolist())
        file.write(f"t (ns),x,y\n{lines * repeats}".encode())
    elif suffix.startswith(".fits"):
        hdu = pytest.importorskip("astropy.io.fits").BinTableHDU(np.tile(events, repeats))
        hdu.header.update(EXTNAME="EVENTS", TUNIT1="ns")
        hdu.writeto(file)
    else:
        np.save(file, np.tile(events, repeats))
    return gzip.compress(file.getvalue(), 1, mtime=0) if ".gz" in suffix else file.getvalue()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_content_tells_the_format(tmp_path, caplog, suffix):
    events, path = random_events(1), tmp_path / "recording"
    path.write_bytes(encoded(events, suffix))
    assert rows(path) == events.tolist()
    assert "only one event" in caplog.text


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_empty_file_has_no_events(tmp_path, caplog, suffix):
    path = tmp_path / f"empty{suffix}"
    path.touch()
    assert rows(path) == []
    assert "no events" in caplog.text


@pytest.mark.parametrize("suffix", [".csv", ".fits.gz", ".npy"])
def test_memory_does_not_grow_with_the_file(tmp_path, suffix):
    events, path, peaks = random_events(1000), tmp_path / f"events{suffix}", []
    for repeats in (1, 300, 900):
        path.write_bytes(encoded(events, suffix, repeats))
        count, progress = 0, [0]
        tracemalloc.start()
        with opened(path) as source:
            for batch in source.batches():
                assert 0 < len(batch.events) <= 65_536
                assert batch.events[-1] == events[(count + len(batch.events) - 1) % 1000]
                count += len(batch.events)
                progress.append(source.progress)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == 1000 * repeats
        assert progress == sorted(progress) and progress[-1] == 1
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_gives_events_or_a_message(tmp_path, suffix):
    path = tmp_path / f"events{suffix}"

    @given(damaged(encoded(random_events(20), suffix)))
    def check(data):
        path.write_bytes(data)
        try:
            events, skipped = read(path)
        except PhotonlockError as error:
            assert path.name in str(error)
        else:
            # Each damaged byte can at most split a line in two.
            assert len(events) + sum(skipped.values()) <= 24

    check()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.fits", b"t,x,y\n1,2,3\n", r"not a \.fits file"),
        ("a.npy", b"\x80\x04\x95\0\0\0", r"not a \.npy file"),
        ("a.csv", b"PK\x03\x04\x14\0\x06\0\x08\0", r"not a \.csv file"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "cut short"),
        ("a.gif", b"GIF89a\x01\0\x01\0\x80\0\0", "none of the formats"),
        ("a.plk.gz", gzip.compress(b"PLE1" + bytes(12), mtime=0), "gunzip"),
        ("a.csv.gz", gzip.compress(b"1,2,3\n", mtime=0)[:-8] + bytes(8), "damaged gzip"),
    ],
)
def test_a_wrong_format_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(PhotonlockError, match=message):
        read(tmp_path / name)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(PhotonlockError, match="does not exist"):
        read(tmp_path / "missing.csv")
    with pytest.raises(PhotonlockError, match="is a folder"):
        read(tmp_path)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    path = tmp_path / "events.fits"
    path.write_bytes(encoded(random_events(1), ".fits"))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(PhotonlockError, match=r'pip install "\.\[fits\]"'):
        read(path)
