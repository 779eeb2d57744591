"""Files of frames, written by their formats' own libraries."""

import logging
import os
import resource
import subprocess
import sys
from contextlib import closing

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from photonlock.core import PhotonlockError
from photonlock.hardware.formats.films import hdf5_blocks, raw
from photonlock.hardware.opening import open_source, sized_for
from photonlock.hardware.settings import SourceSettings
from tests.oracles import films
from tests.oracles.films import LAYOUTS

FRAMES = np.random.default_rng(0).integers(0, 200, (12, 20, 24)).astype("u2")


def opened(path, **values):
    return closing(open_source(str(path), SourceSettings.parse({"input": values})))


def read(path, **values):
    """The times in seconds, and the frames."""
    with opened(path, **values) as source:
        frames = [batch.frame for batch in source.batches() if batch.frame]
    return [frame.t / 1e9 for frame in frames], np.array([frame.pixels for frame in frames])


def refusal(path, **values):
    with pytest.raises(PhotonlockError) as caught:
        read(path, **values)
    return str(caught.value)


def exposure_of(path):
    with opened(path) as source:
        return sized_for(str(path), source, SourceSettings()).input.exposure


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4, deadline=None)
@given(data=st.data())
def test_every_layout_type_and_byte_order_gives_the_same_frames(tmp_path_factory, layout, data):
    write, types = LAYOUTS[layout]
    shape = data.draw(st.tuples(st.integers(5, 12), st.integers(9, 30), st.integers(9, 30)))
    frames = np.random.default_rng(shape).integers(0, 256, shape)
    path = write(tmp_path_factory.mktemp("film"), frames.astype(data.draw(st.sampled_from(types))))
    t, found = read(path, frame_time=0.01)
    assert found.tolist() == frames.tolist()
    assert t == pytest.approx(0.01 * (np.arange(len(frames)) + 0.5))


@pytest.mark.parametrize("layout", ["npy, Fortran", "HDF5, tiles along time"])
def test_frames_that_lie_all_over_a_file_are_gathered_a_few_at_a_time(
    tmp_path, monkeypatch, layout
):
    for module in (raw, hdf5_blocks):
        monkeypatch.setattr(module, "GATHERED_BYTES", 5 * FRAMES[0].nbytes)
        monkeypatch.setattr(module, "BLOCK_BYTES", 100)
    frames = FRAMES * (np.arange(24) > 8).astype("u2")
    assert np.array_equal(read(LAYOUTS[layout][0](tmp_path, frames))[1], frames)


def test_a_chunk_that_grows_with_the_film_is_refused_by_name(tmp_path):
    films.hdf5(chunks=np.shape, compression="lzf")(
        tmp_path / "a.h5", np.zeros((40, 1024, 1024), "u1")
    )
    assert "chunks of (40, 1024, 1024)" in refusal(tmp_path / "a.h5")


@pytest.mark.parametrize(
    "layout", ["npy, RGB", "TIFF, RGBA", "TIFF, planar RGB", "OME-TIFF, channels first"]
)
def test_one_channel_can_be_chosen(tmp_path, layout):
    path = LAYOUTS[layout][0](tmp_path, FRAMES)
    assert np.array_equal(read(path, channel=2)[1], (FRAMES + 1) // 3)
    assert "input.channel is 5, but" in refusal(path, channel=5)


def test_channels_that_are_no_colours_are_added_up_with_a_warning(tmp_path, caplog):
    read(LAYOUTS["ImageJ, channels"][0](tmp_path, FRAMES))
    assert "2 channels, which are added up: input.channel" in caplog.text


def test_a_png_keeps_sixteen_bits_of_each_colour_and_their_sum_does_not_wrap(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.full((9, 8, 3), 60_001, "u2")))
    assert read(tmp_path / "a.png")[1].tolist() == np.full((1, 9, 8), 180_003).tolist()


def test_a_folder_names_what_it_passes_over_once_and_an_odd_image_too(tmp_path, caplog):
    LAYOUTS["folder of PNG"][0](tmp_path, FRAMES)
    for name in ("notes.txt", "._f1.png"):
        (tmp_path / name).write_text("no image")
    assert np.array_equal(read(tmp_path)[1], FRAMES)
    assert caplog.text.count("notes.txt") == caplog.text.count("._f1.png") == 1
    films.png(tmp_path / "f7.png", FRAMES[7, :10])
    assert "f7.png is 24×10 pixels, but f0.png is 24×20" in refusal(tmp_path)


def two_series(folder):
    with tifffile.TiffWriter(folder / "a.ome.tif") as file:
        for frames in (FRAMES[::-1], FRAMES):
            file.write(frames, metadata={"axes": "TYX"})
    return folder / "a.ome.tif", 2


def two_blocks(folder):
    for frames in (FRAMES[::-1], FRAMES):
        tifffile.imwrite(folder / "a.tif", frames, append=True)
    return folder / "a.tif", 2


def two_depths(folder):
    films.imagej("TZYX")(folder / "a.tif", np.stack([0 * FRAMES, FRAMES], 1))
    return folder / "a.tif", 2


def two_arrays(folder):
    np.savez(folder / "a.npz", dark=0 * FRAMES, beam=FRAMES)
    return folder / "a.npz", "beam"


def two_datasets(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["run/dark"], file["run/beam"] = 0 * FRAMES, FRAMES
    return folder / "a.h5", "/run/beam"


def two_cubes(folder):
    cubes = [fits.ImageHDU(0 * FRAMES, name="A"), fits.ImageHDU(FRAMES, name="B")]
    fits.HDUList([fits.PrimaryHDU(), *cubes]).writeto(folder / "a.fits")
    return folder / "a.fits", "B"


def two_positions(folder):
    for number, frame in enumerate(FRAMES):
        for position in range(2):
            tifffile.imwrite(
                folder / f"img_position00{position}_time{number:03}.tif", position * frame
            )
    return folder, "img_position001_time*"


def two_stacks(folder):
    for position in range(2):
        tifffile.imwrite(folder / f"Pos{position}.ome.tif", position * FRAMES)
    return folder, "Pos1.ome.tif"


@pytest.mark.parametrize(
    "make",
    [
        two_series,
        two_blocks,
        two_depths,
        two_arrays,
        two_datasets,
        two_cubes,
        two_positions,
        two_stacks,
    ],
)
def test_several_films_are_listed_and_the_cure_works(tmp_path, caplog, make):
    path, name = make(tmp_path)
    assert f"{name} (12 frames of 24×20)" in (text := refusal(path))
    assert "input.frames" in text
    with caplog.at_level(logging.INFO, "photonlock"):
        assert np.array_equal(read(path, frames=name)[1], FRAMES)
    assert f"reading {name} (" in caplog.text
    assert "has no 'other' for input.frames" in refusal(path, frames="other")


@pytest.mark.parametrize("rows", [3, 12])
def test_a_matrix_or_a_table_about_the_frames_is_not_taken_for_events(tmp_path, rows):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["film"], file["about"] = FRAMES, np.ones((rows, 3))
    assert np.array_equal(read(tmp_path / "a.h5")[1], FRAMES)


def test_events_beside_a_stack_are_read_and_the_stack_is_named(tmp_path, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["film"], file["events"] = FRAMES, np.arange(300.0).reshape(100, 3)
    with opened(tmp_path / "a.h5") as source:
        assert sum(len(batch.events) for batch in source.batches()) == 100
    assert "input.frames can choose /film" in caplog.text
    assert np.array_equal(read(tmp_path / "a.h5", frames="film")[1], FRAMES)


@pytest.mark.parametrize("layout", ["Eiger", "virtual", "OME-TIFF, split"])
def test_a_missing_part_is_named(tmp_path, layout):
    path = LAYOUTS[layout][0](tmp_path, FRAMES)
    (part := tmp_path / ("a_1.ome.tif" if "OME" in layout else "d2.h5")).unlink()
    assert f"{part.name}, which is missing" in refusal(path)


def test_an_eiger_run_that_stopped_early_is_read_with_a_warning(tmp_path, caplog):
    path = films.eiger(tmp_path, FRAMES)
    (tmp_path / "d3.h5").unlink()
    assert np.array_equal(read(path)[1], FRAMES[:8])
    assert "d3.h5 is missing" in caplog.text


def test_a_virtual_dataset_over_a_master_s_links_names_a_missing_file(tmp_path):
    path, layout = films.eiger(tmp_path, FRAMES), h5py.VirtualLayout(FRAMES.shape, "u2")
    for n in range(3):
        layout[4 * n : 4 * n + 4] = h5py.VirtualSource(
            ".", f"/entry/data/data_{n + 1:06}", (4, 20, 24)
        )
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("entry/data/data", layout)
    assert np.array_equal(read(path)[1], FRAMES)
    (tmp_path / "d3.h5").unlink()
    assert "d3.h5, which is missing" in refusal(path)


UNEVEN = np.arange(12) ** 2 / 8


def test_ome_s_times(tmp_path):
    planes = {"DeltaT": UNEVEN.tolist(), "DeltaTUnit": ["ms"] * 12, "ExposureTime": [1e-4] * 12}
    about = {"axes": "TYX", "TimeIncrement": 2.0, "TimeIncrementUnit": "µs"}
    tifffile.imwrite(tmp_path / "a.ome.tif", FRAMES, metadata=about | {"Plane": planes})
    tifffile.imwrite(tmp_path / "b.ome.tif", FRAMES, metadata=about)
    assert read(tmp_path / "a.ome.tif")[0] == pytest.approx(UNEVEN / 1e3)
    assert exposure_of(tmp_path / "a.ome.tif") == 1e-4
    assert np.diff(read(tmp_path / "b.ome.tif")[0]) == pytest.approx(2e-6)


def test_micro_manager_s_times(tmp_path):
    films.micro_manager_pages(tmp_path / "a.tif", FRAMES, dict(enumerate(UNEVEN)))
    assert read(tmp_path / "a.tif")[0] == pytest.approx(UNEVEN / 1e3)
    assert exposure_of(tmp_path / "a.tif") == 5e-4


def test_the_times_of_nexus_and_of_numpy(tmp_path):
    films.nexus(path := tmp_path / "a.nxs", FRAMES)
    with h5py.File(path, "a") as file:
        for entry, period in (("first", 9.0), ("second", 2.0)):
            file[f"{entry}/instrument/detector/frame_time"] = period
            file[f"{entry}/instrument/detector/frame_time"].attrs["units"] = "ms"
        file["second/instrument/detector/count_time"] = 0.0015
    assert np.diff(read(path)[0]) == pytest.approx(0.002)
    assert exposure_of(path) == 0.0015
    with h5py.File(path, "a") as file:
        file["second/plot/elapsed"], file["second/plot"].attrs["axes"] = (
            UNEVEN,
            ["elapsed", ".", "."],
        )
        file["second/plot/elapsed"].attrs["units"] = "min"
    assert read(path)[0] == pytest.approx(60 * UNEVEN)
    np.savez(tmp_path / "a.npz", frames=FRAMES, t=UNEVEN)
    assert read(tmp_path / "a.npz")[0] == pytest.approx(UNEVEN)


@pytest.mark.parametrize("first", [1325.25, 2_458_325.25])
def test_a_pixel_table_s_times_are_days_and_a_row_with_none_is_counted(tmp_path, first):
    days = np.where(np.arange(12) == 5, np.nan, first + UNEVEN)
    films.pixel_table(tmp_path / "a.fits", FRAMES, days)
    t, frames = read(tmp_path / "a.fits")
    assert np.subtract(t, t[0]) == pytest.approx(86_400 * np.delete(UNEVEN, 5))
    assert np.array_equal(frames, np.delete(FRAMES, 5, 0))
    with opened(tmp_path / "a.fits") as source:
        assert [batch.skipped for batch in source.batches() if batch.skipped] == [{"malformed": 1}]


def test_a_folder_of_fits_has_the_middles_of_its_exposures(tmp_path):
    for n, frame in enumerate(FRAMES):
        header = fits.Header({"DATE-OBS": f"2020-01-01T00:00:{UNEVEN[n]:06.3f}", "EXPTIME": 0.1})
        fits.writeto(tmp_path / f"{n}.fits", frame, header)
    assert np.subtract(read(tmp_path)[0], 1_577_836_800) == pytest.approx(UNEVEN + 0.05, abs=1e-5)


def test_times_that_are_all_the_same_are_named_and_the_cure_works(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", frames=FRAMES, timestamps=np.full(12, 1e9))
    assert np.diff(read(tmp_path / "a.npz")[0]).tolist() == [1] * 11
    assert "the same time for every frame" in caplog.text and "input.frame_time" in caplog.text
    caplog.clear()
    assert np.diff(read(tmp_path / "a.npz", frame_time=0.5)[0]).tolist() == [0.5] * 11
    assert caplog.text == ""


@pytest.mark.parametrize("side", [2000, 32_768])
def test_a_header_that_claims_more_than_its_file_holds_is_refused_on_opening(tmp_path, side):
    cube = fits.PrimaryHDU(np.ones((2, 8, 8))).header
    cube.update(NAXIS1=side, NAXIS2=side)
    (tmp_path / "a.fits").write_bytes(cube.tostring().encode() + bytes(2880))
    (tmp_path / "a.pgm").write_bytes(b"P5 %d %d 255 " % (side, side) + bytes(99))
    for name, is_fortran in (("c.npy", False), ("f.npy", True)):
        with (tmp_path / name).open("wb") as file:
            header = {"descr": "<u2", "fortran_order": is_fortran, "shape": (2, side, side)}
            np.lib.format.write_array_header_1_0(file, header)
            file.write(bytes(4096))
    for path in tmp_path.iterdir():
        with pytest.raises(PhotonlockError, match="cut short"):
            opened(path)


@pytest.mark.slow
def test_damaged_headers_give_clear_errors_in_bounded_time_and_memory(tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    command = [sys.executable, "-m", "benchmarks.damaged_films", "8", str(tmp_path)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(done.stdout.split()[0]) > 100
