"""Files of frames, written by their formats' own libraries, through `track` and `inspect`."""

import gzip
import math
import os
import tomllib

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from photonlock.core import Tracker
from tests.oracles.films import LAYOUTS
from tests.oracles.frames import Camera
from tests.running import read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

TIMES, FRAMES, _ = Camera(150, 0.05).run(40)
FRAMES = FRAMES[:, 8:56].astype(np.uint16)
MILLISECOND = "--set", "input.frame_time=0.001"


def hdf5(path, frames, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data/data", data=frames, chunks=True, compression="gzip")
        file["entry/temperature"] = np.zeros(len(frames))
        for name, values in others.items():
            file[f"entry/{name}"] = values


def page_by_page(path, frames):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, metadata=None)


def gzipped(save):
    def write(path, frames):
        save(plain := path.with_suffix(""), frames)
        path.write_bytes(gzip.compress(plain.read_bytes()))

    return write


WRITERS = {
    "a.tif": tifffile.imwrite,
    "pages.tif": page_by_page,
    "lzw.tiff": lambda p, f: tifffile.imwrite(p, f, compression="lzw", byteorder=">"),
    "big.tif": lambda p, f: tifffile.imwrite(p, f.astype("f4"), bigtiff=True, tile=(16, 16)),
    "a.ome.tif": lambda p, f: tifffile.imwrite(p, f, metadata={"axes": "TYX"}),
    "imagej.tif": lambda p, f: tifffile.imwrite(
        p, f, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "a.npy": np.save,
    "fortran.npy": lambda p, f: np.save(p, np.asfortranarray(f)),
    "a.npy.gz": gzipped(np.save),
    "a.fits": fits.writeto,
    "a.fits.gz": gzipped(fits.writeto),
    "rice.fits": lambda p, f: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(f)]).writeto(p),
    "a.h5": hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_library_s_track(tmp_path, name):
    WRITERS[name](tmp_path / name, FRAMES)
    result = run("track", tmp_path / name, *MILLISECOND)
    rows = read_csv(result.stdout)
    expected = Tracker({"detector": {"width": 64, "height": 48}}).feed_frames(TIMES, FRAMES)
    assert rows["t"] == pytest.approx(TIMES)
    assert rows["y"][5:] == pytest.approx(expected["y"][5:], abs=1e-9)
    assert result.stderr == "photonlock: tracked 40 frames\n"


@pytest.mark.parametrize("name", ["pages.tif", "imagej.tif", "a.npy", "a.fits", "a.npy.gz"])
def test_a_file_that_is_cut_short_gives_its_whole_frames_and_says_so(tmp_path, name):
    WRITERS[name](path := tmp_path / name, FRAMES)
    path.write_bytes(path.read_bytes()[: int(0.51 * path.stat().st_size)])
    result = run("track", path, *MILLISECOND)
    count = len(read_csv(result.stdout))
    assert 18 <= count <= 21
    assert f"cut short or damaged, after {count} whole frames" in result.stderr


def test_a_file_s_own_times_are_used_and_their_lack_is_named(tmp_path):
    hdf5(tmp_path / "a.h5", FRAMES, NDArrayTimeStamp=7 + TIMES)
    about = {"axes": "TYX", "finterval": 2, "tunit": "ms"}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, metadata=about)
    fits.writeto(tmp_path / "a.fits", FRAMES, fits.Header({"CTYPE3": "TIME", "CDELT3": 0.003}))
    for name, times in {"a.h5": 7 + TIMES, "a.tif": 2 * TIMES, "a.fits": 3 * TIMES}.items():
        assert read_csv(run("track", tmp_path / name).stdout)["t"] == pytest.approx(times)
    np.save(tmp_path / "a.npy", FRAMES)
    assert "1 s apart: set input.frame_time" in run("track", tmp_path / "a.npy").stderr


@pytest.mark.parametrize(
    ("name", "frames", "cause"),
    [
        ("a.h5", np.zeros((5, 6, 8, 8), "u1"), "not one stack of frames"),
        ("pages.tif", [*FRAMES[:3], FRAMES[3, :20]], "frame 3: a frame of 64×20 pixels"),
    ],
)
def test_what_is_no_stack_of_counts_is_refused(tmp_path, name, frames, cause):
    WRITERS[name](tmp_path / name, frames)
    assert cause in refusal("track", tmp_path / name, *MILLISECOND)


@pytest.mark.parametrize("name", ["b.plk", "b.npy"])
def test_convert_keeps_the_frames_and_their_times(tmp_path, name):
    hdf5(tmp_path / "a.h5", FRAMES, timestamps=1.7e9 + TIMES**2 * 1e3)
    assert "wrote 40 frames" in run("convert", tmp_path / "a.h5", tmp_path / name).stderr
    result = run("track", tmp_path / name)
    assert result.stdout == run("track", tmp_path / "a.h5").stdout
    assert result.stderr == "photonlock: tracked 40 frames\n"
    assert name == "b.plk" or np.array_equal(np.load(tmp_path / name), FRAMES)
    assert "must end in .plk or .npy" in refusal("convert", tmp_path / name, tmp_path / "c.csv")


def test_every_layout_gives_the_same_estimates(tmp_path):
    tracks = []
    for number, (write, types) in enumerate(LAYOUTS.values()):
        (folder := tmp_path / str(number)).mkdir()
        path = write(folder, FRAMES[:12].astype(types[number % len(types)]))
        result = run("track", path, *MILLISECOND, "--set", "input.exposure=0.001")
        tracks.append(read_csv(result.stdout)["x"])
    assert np.ptp(tracks, axis=0).max() < 1e-9


def test_coarse_stamps_name_a_cure_that_works(tmp_path):
    hdf5(tmp_path / "a.h5", FRAMES, timestamps=np.arange(40) // 10 * 1.0)
    assert "Set input.frame_time" in run("track", tmp_path / "a.h5").stderr
    assert run("track", tmp_path / "a.h5", *MILLISECOND).stderr == "photonlock: tracked 40 frames\n"


def test_a_blank_frame_does_not_stop_a_run(tmp_path):
    np.save(tmp_path / "a.npy", np.where(np.arange(40)[:, None, None] == 30, np.nan, FRAMES))
    states = read_csv(run("track", tmp_path / "a.npy", *MILLISECOND).stdout)["state"]
    assert states[29:32].tolist() == ["locked", "coasting", "locked"]


def test_a_name_that_is_not_utf_8_is_shown_with_a_replacement_character(tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    LAYOUTS["folder of PNG"][0](folder, FRAMES)
    run("inspect", folder, "-o", tmp_path / "a.toml", "--plot", tmp_path / "a.png")
    run("track", folder, "--plot", tmp_path / "b.png")
    assert "caf\ufffd: 40 frames" in (tmp_path / "a.toml").read_text(encoding="utf-8")
    with serving(folder, *MILLISECOND) as service:
        assert service.get("/v1/status")["source"]["name"].endswith("caf\ufffd")


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("brightfield", [255, 23], (255.11, 29.83)),
        ("t-510mm.pgm", [445, 335], (453.15, 327.21)),
        ("pMHC_AF647_200k_000_.npz", [57, 112], (55.9, 111.2)),
        ("stuck.tif", [165, 71], (166.36, 69.61)),
    ],
)
def test_real_films_are_tracked_and_inspected_as_they_lie(recordings, name, start, end):
    words = recordings / name, *MILLISECOND, "--set", f"tracker.start={start}"
    last = read_csv(run("track", *words).stdout).reshape(-1)[-1]
    assert math.dist((last["x"], last["y"]), end) < 0.3
    assert "A spot was at" in run("inspect", *words).stdout


@pytest.mark.parametrize(
    ("signal", "floor", "gain", "offset", "read_noise"),
    [(3000, 1, 2.2, 100, 3.0), (300, 0.02, 30, 500, 10), (1e5, 50, 0.5, 20, 1), (50, 0.1, 1, 0, 0)],
)
def test_inspect_finds_the_offset_and_gain(tmp_path, signal, floor, gain, offset, read_noise):
    _, photons, truth = Camera(signal, floor).run(300)
    noise = np.random.default_rng(0).normal(0, read_noise, photons.shape)
    np.save(tmp_path / "a.npy", np.rint(offset + gain * photons + noise).astype("u2"))
    run("inspect", tmp_path / "a.npy", "-o", tmp_path / "a.toml", *MILLISECOND)
    found = tomllib.loads((tmp_path / "a.toml").read_text())["input"]
    assert found["gain"] == pytest.approx(gain, rel=0.05)
    # Only the skew of the floor's noise tells its light from the read noise.
    assert found["offset"] == pytest.approx(offset, abs=0.05 * gain + gain * floor)
    noise = found["read_noise"] ** 2 + gain * (offset + gain * floor - found["offset"])
    assert noise == pytest.approx(read_noise**2 + gain**2 * floor, rel=0.15)
    rows = read_csv(run("track", tmp_path / "a.npy", "-c", tmp_path / "a.toml").stdout)[50:]
    errors = np.column_stack([rows["x"], rows["y"]]) - truth.truth(rows["t"] * 1e9)
    assert np.mean(errors**2) < 1.6 * rows["var_x"].mean() < 0.06


def test_dark_frames_explain_a_bright_patch(tmp_path):
    rng, patch = np.random.default_rng(0), Camera(600, 0.05).expected(np.array([[12.0, 12.0]]))
    np.save(tmp_path / "dark.npy", rng.poisson(patch, (300, 64, 64)))
    np.save(tmp_path / "a.npy", Camera(100, 0).run(200)[1] + rng.poisson(patch, (200, 64, 64)))
    dark = "--set", f"background.dark={tmp_path / 'dark.npy'}"
    last = read_csv(run("track", tmp_path / "a.npy", *MILLISECOND, *dark).stdout)[-1]
    assert math.dist((last["x"], last["y"]), (31.5, 31.5)) < 5


@pytest.mark.parametrize("bead", [(166.36, 69.61), (295.33, 441.96)])
@pytest.mark.parametrize("off", [(1.4, -1.4), (-2, 0)])
def test_real_beads_are_placed_with_the_settings_that_inspect_prints(
    recordings, tmp_path, bead, off
):
    run("inspect", recordings / "stuck.tif", "-o", tmp_path / "a.toml")
    start = "--set", f"tracker.start={np.add(bead, off).tolist()}"
    result = run("track", recordings / "stuck.tif", "-c", tmp_path / "a.toml", *start)
    last = read_csv(result.stdout)[-1]
    assert math.dist((last["x"], last["y"]), bead) < 0.15
