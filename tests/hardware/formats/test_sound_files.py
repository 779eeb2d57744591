"""Files that are sound, though unusual, are read or are refused for the true reason."""

import struct
import subprocess
import sys

import numpy as np
import pytest

from photonlock.core import PhotonlockError
from tests.hardware.formats import synthetic
from tests.hardware.formats.reading import opened, read, rows

h5py = pytest.importorskip("h5py")
TABLE = np.rec.fromarrays([np.arange(500) / 8, np.arange(500) % 16, np.ones(500)], names="t,x,y")


@pytest.mark.parametrize("name", ["Blosc", "Blosc2", "Zstd", "BZip2"])
def test_hdf5_with_a_plug_in_filter(tmp_path, name):
    synthetic.hdf5(
        path := tmp_path / "a.h5",
        {"events": TABLE},
        **getattr(pytest.importorskip("hdf5plugin"), name)(),
    )
    # In a fresh process, where nothing has registered the filter.
    script = "import sys, pathlib; from tests.hardware.formats.reading import rows\n"
    script += "print(rows(pathlib.Path(sys.argv[1]))[-1])"
    last = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert last == "(62375000000, 3.0, 1.0)\n"


@pytest.mark.parametrize(
    "options", [{}, {"format": "table"}, {"format": "table", "data_columns": ["y"]}]
)
def test_a_data_frame_as_pandas_saves_it(tmp_path, caplog, options):
    pytest.importorskip("tables")
    frame = pytest.importorskip("pandas").DataFrame(TABLE)[["y", "x", "t"]].assign(kind="photon")
    frame.to_hdf(path := tmp_path / "a.h5", key="run", complib="blosc", complevel=5, **options)
    assert rows(path) == [(t * 1e9, x, y) for t, x, y in TABLE.tolist()]
    assert caplog.text == ""


def test_an_unknown_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        options = {"compression": 305, "allow_unknown_filter": True}
        dataset = file.create_dataset("events", (500,), TABLE.dtype, chunks=(500,), **options)
        dataset.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(PhotonlockError, match="filter 305") as refusal:
        read(path)
    assert "damaged" not in str(refusal.value)


def test_hdf5_that_is_still_being_written_is_not_called_damaged(tmp_path):
    script = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script, path := tmp_path / "a.h5"], **pipes
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(PhotonlockError, match="open for writing in another program"):
            read(path)
        writer.communicate(b"\n")


def photon_hdf5(path, ids, spots, positions, markers=()):
    datasets = {"setup/detectors/id": ids, "setup/detectors/spot": spots}
    datasets["setup/detectors/position"] = positions
    for spot in range(2):
        datasets[f"photon_data{spot}/timestamps"] = [10 + spot]
        datasets[f"photon_data{spot}/timestamps_specs/timestamps_unit"] = 1e-9
        for marker in markers:
            datasets[f"photon_data{spot}/measurement_specs/detectors_specs/non_photon_id1"] = marker
    synthetic.hdf5(path, datasets)
    return path


def test_photon_hdf5_places_each_spots_detector(tmp_path, caplog):
    path = photon_hdf5(tmp_path / "a.h5", [3, 7, 9], [1, 0, 0], [[1, 1], [5, 5], [0, 0]], [9])
    assert rows(path) == [(10, 5, 5), (11, 1, 1)]
    assert rows(photon_hdf5(path, [0, 1], [0, 1], [[-1, 0], [1, 2]])) == [(10, 0, 0), (11, 2, 2)]
    assert "pixel (0, 0) is at the position (-1, 0)" in caplog.text
    with pytest.raises(PhotonlockError, match="which of its 2 detectors"):
        rows(photon_hdf5(path, [3, 7, 9], [1, 0, 0], [[1, 1], [5, 5], [0, 0]]))


@pytest.mark.parametrize("preamble", [b"", struct.pack("<Q", 1_700_000_000 * 10**9)])
def test_bare_timepix3_words_give_the_photons_of_their_chunks(tmp_path, recordings, preamble):
    words = np.fromfile(chunked := recordings / "Tantalum_IronPowder.tpx3", "<u8")
    bare = words[words & 0xFFFFFFFF != int.from_bytes(b"TPX3", "little")]
    (path := tmp_path / "a.raw").write_bytes(preamble + bare.tobytes())
    (ours, skipped), (theirs, expected) = read(path), read(chunked)
    assert (ours.tobytes(), skipped) == (theirs.tobytes(), expected)
    with opened(path) as source:
        assert source.size == (256, 256)


def test_bare_words_that_are_cut_short(tmp_path, caplog):
    words = [0xB << 60 | 999 * n << 44 | 20 << 20 | 183 + n for n in range(10)]
    (path := tmp_path / "a.raw").write_bytes(struct.pack("<10Q", *words)[:-3])
    assert len(read(path)[0]) == 9
    assert "cut short" in caplog.text and "damaged" not in caplog.text


@pytest.mark.parametrize(
    ("opening", "cause"),
    [
        (struct.pack("<4sIQ", b"PLE1", 2**21, 0), "2,097,152 events, and the limit is 1,048,576"),
        (struct.pack("<4sI", b"PLS1", 2**25), "33,554,432 bytes, is past the limit"),
    ],
)
def test_an_oversized_first_packet_is_named(tmp_path, opening, cause):
    (path := tmp_path / "a.plk").write_bytes(opening + bytes(64))
    with pytest.raises(PhotonlockError, match=cause):
        read(path)
