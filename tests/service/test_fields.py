"""A simulated field, through the commands and the service."""

import json
import tomllib

import numpy as np
import pytest
from scipy.optimize import curve_fit

from tests.running import eventually, flags, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

SIMULATION = {"sources": 30, "signal_rate": 100, "background_rate": 5000, "sigma": 1.5}
SIMULATION |= {"diffusion": 2, "tau": 5, "turning": 0.01, "start": [90, 150]}
STARS = {"detector": {"width": 256, "height": 256}, "simulation": SIMULATION}
BRIGHT = STARS | {"simulation": SIMULATION | {"signal_rate": 1000}}
FIELD = flags({"spot": {"field": True}})


@pytest.fixture(scope="module")
def stars(tmp_path_factory):
    path = tmp_path_factory.mktemp("field") / "stars.plk"
    run("simulate", "-o", path, "--duration", 60, *flags(STARS))
    return path


def width_at(image, x, y):
    def gaussian(places, peak, across, down, sigma, floor):
        squares = (places[0] - across) ** 2 + (places[1] - down) ** 2
        return floor + peak * np.exp(-squares / (2 * sigma**2))

    rows, columns = np.mgrid[-6:7, -6:7].reshape(2, -1) + np.rint([[y], [x]]).astype(int)
    values = image[rows, columns]
    return curve_fit(gaussian, (columns, rows), values, (values.max(), x, y, 2, 0))[0][3]


def error_of(rows, recording):
    truth = read_csv(recording.with_suffix(".truth.csv").read_text())
    rows = rows[rows["t"] > 10]
    return (
        np.mean([np.var(rows[k] - np.interp(rows["t"], truth["t"], truth[k])) for k in "xy"]) ** 0.5
    )


def first_place(rows):
    return rows[np.isfinite(rows["x"])][0][["x", "y"]].tolist()


@pytest.mark.parametrize("more", [[], ["--smooth"]])
def test_a_steadied_source_is_as_wide_as_the_spot_and_the_error_give(stars, tmp_path, more):
    fits = pytest.importorskip("astropy.io.fits")
    rows = read_csv(run("track", stars, *FIELD, "--steadied", tmp_path / "a.fits", *more).stdout)
    assert rows.dtype.names[-2:] == ("angle", "var_angle")
    image, error = fits.getdata(tmp_path / "a.fits"), error_of(rows, stars)
    assert error < (0.32 if more else 0.42)
    assert width_at(image, *first_place(rows)) == pytest.approx(np.hypot(1.5, error), rel=0.1)
    assert np.nanmedian(image) == pytest.approx(5000 * 60 / 256**2, rel=0.15)


def test_steadied_events_hold_still_whatever_the_rows_step(stars, tmp_path):
    steadied = tmp_path / "a.npy"
    run("track", stars, *FIELD, "--every", 5, "--steadied", steadied)
    size = flags({"detector": STARS["detector"]})
    rows = read_csv(run("track", steadied, *size, *FIELD, "--every", 0.1).stdout)[100:]
    assert max(rows["x"].std(), rows["y"].std()) < 0.15
    assert rows["angle"].std() < 1e-3


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_frames_are_steadied_into_one_image(tmp_path, suffix):
    image = pytest.importorskip("PIL.Image")
    camera = {"frame_rate": 50, "gain": 3, "offset": 100, "read_noise": 2}
    film, out = tmp_path / "film.plk", tmp_path / f"a{suffix}"
    run("simulate", "-o", film, "--duration", 8, *flags(BRIGHT), *flags({"simulation": camera}))
    rows = read_csv(run("track", film, *FIELD, "--steadied", out).stdout)
    assert width_at(np.asarray(image.open(out), float), *first_place(rows)) < 1.1 * 1.55
    assert "one image" in refusal("track", film, "--steadied", tmp_path / "a.csv")
    assert "It looks like a field" in run("inspect", film).stdout


def test_what_cannot_be_steadied_is_refused(stars, tmp_path):
    assert ".fits" in refusal("track", stars, "--steadied", tmp_path / "a.jpg")
    assert "already an output" in refusal(
        "track", stars, "-o", out := tmp_path / "a.csv", "--steadied", out
    )
    assert "record sim first" in run("track", "sim", "--steadied", out, status=1).stderr
    run("simulate", "-o", dark := tmp_path / "dark.plk", "--set", "simulation.signal_rate=0")
    assert "found no spot" in run("track", dark, "--steadied", out, status=1).stderr
    assert not out.exists()


def test_inspect_suggests_the_setting_only_for_a_field(stars, tmp_path):
    assert "spot.field = true follows them all" in run("inspect", stars).stdout
    assert tomllib.loads(run("inspect", stars, *FIELD).stdout)["spot"]["field"]
    run("simulate", "-o", lone := tmp_path / "lone.plk")
    assert "field" not in run("inspect", lone).stdout.partition("\n")[2]


@pytest.mark.statistical
def test_calibrate_measures_the_mirror_on_a_field():
    true = flags({"simulation": {"mirror_matrix": [[1.5, 0.0], [0.3, -0.8]]}})
    control = tomllib.loads(run("calibrate", *flags(BRIGHT), *FIELD, *true).stdout)["control"]
    assert np.allclose(control["matrix"], [[1.5, 0.0], [0.3, -0.8]], atol=0.08)


def test_the_service_publishes_the_angle_holds_the_field_and_replays_exactly(tmp_path):
    record, served = tmp_path / "run.plk", tmp_path / "run.csv"
    loop = flags({"control": {"mode": "closed", "target": [95, 145]}})
    files = "--record", record, "-o", served, "--every", 0.01
    with serving(*flags(BRIGHT), *FIELD, *loop, *files) as service:
        eventually(lambda: service.get("/v1/status")["field"]["in_use"] > 25)
        eventually(lambda: (service.get("/v1/status")["control"]["residual"] or 9) < 0.5)
        first = service.get("/v1/field")["sources"][0]
        assert (first["x"], first["y"]) == pytest.approx((95, 145), abs=2)
        assert service.get("/v1/estimate")["var_angle"] > 0
        metrics = service.metrics()
        assert metrics["field_sources:yes"] > 25
        assert abs(metrics["angle_radians"]) < 0.3
        assert 0 < metrics["angle_sigma_radians"] < 0.01
        with service.stream("types=estimate") as stream:
            assert list(json.loads(stream.recv()))[-2:] == ["angle", "var_angle"]
        with service.stream("format=binary&every=0.01") as stream:
            dtype = np.dtype([tuple(field) for field in json.loads(stream.recv())["dtype"]])
            assert np.all(np.frombuffer(stream.recv(), dtype)["var_angle"] > 0)
    assert run("track", record, "--every", 0.01).stdout == served.read_text()
