"""`inspect` and `/v1/spot` tell of the light, and `inspect` does no harm."""

import shutil
import tomllib

import numpy as np
import pytest
from matplotlib.image import imread

from photonlock.core import make_events
from tests.oracles import light
from tests.oracles.light import PULSED, SHAPED, SIZE_ONLY, STEADY, Light
from tests.oracles.scenes import Scene, merged
from tests.running import eventually, flags, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow


def inspected(folder, events, *more):
    np.save(file := folder / "run.npy", events)
    text = run("inspect", file, *more).stdout
    return text, tomllib.loads(text)


def error_of(truth, *arguments, since=0):
    rows = read_csv(run("track", *arguments, "--every", 0.01).stdout)
    rows = rows[rows["t"] > since]
    errors = np.column_stack([rows["x"], rows["y"]]) - truth.truth(rows["t"] * 1e9)
    return np.sqrt(np.nanmean(errors**2))


def test_the_picture_is_drawn_and_saved_beside_the_settings(tmp_path):
    beam, made = SHAPED["ring"], tmp_path / "made"
    made.mkdir()
    np.save(file := tmp_path / "ring.npy", beam.run(20).events)
    run("inspect", file, "-o", made / "fitted.toml", "--plot", tmp_path / "spot.png")
    spot = tomllib.loads((made / "fitted.toml").read_text())["spot"]
    assert spot == {"shape": "fitted.spot.npy", "rate": pytest.approx(1000, rel=0.05)}
    picture = np.load(made / "fitted.spot.npy")
    middle = len(picture) // 2
    assert picture[middle, middle + 6] > 10 * picture[middle, middle]
    assert (imread(tmp_path / "spot.png")[200:500, 80:400, 1] < 0.1).mean() > 0.3

    np.save(file, (another := beam.run(4, 1)).events)
    settings = shutil.move(made, tmp_path / "moved") / "fitted.toml"
    assert error_of(another, file, "-c", settings, since=1) < 0.53


def test_with_nowhere_to_save_it_the_picture_is_left_to_be_learnt(tmp_path):
    text, fitted = inspected(tmp_path, SHAPED["halo"].run(10).events)
    assert "--picture" in text
    assert fitted["spot"].keys() == {"rate"}
    file, picture = tmp_path / "run.npy", tmp_path / "halo.npy"
    assert str(picture) in run("inspect", file, "--picture", picture).stdout
    assert np.load(picture).sum() == pytest.approx(1)
    assert "name it .npy" in refusal("inspect", file, "--picture", tmp_path / "halo.png")
    assert "is the input" in refusal("inspect", file, "--picture", file)


def test_pulses_are_measured(tmp_path):
    beam = PULSED["10 kHz, 1% duty"]
    text, fitted = inspected(tmp_path, beam.run(20).events, *flags(beam.settings()))
    assert "pulses at 10000.3" in text
    assert fitted["spot"]["pulse_width"] == pytest.approx(1e-6, rel=0.25)
    assert fitted["spot"]["rate"] == pytest.approx(60, rel=0.15)
    assert fitted["background"]["rate"] == pytest.approx(60_000, rel=0.05)


def test_a_neighbours_light_is_not_printed_as_background(tmp_path):
    events = merged(STEADY.run(10).events, light.other_spot((40, 38), 600, 0, 10, 0))
    _, fitted = inspected(tmp_path, events)
    assert (fitted["spot"]["rate"], fitted["spot"]["sigma"]) == pytest.approx((1000, 2), rel=0.08)
    assert "background" not in fitted


def test_a_fit_that_tracks_worse_than_none_is_not_printed(tmp_path):
    lively, calm = (Light(scene=Scene(2, 1000, 2000, d, tau=2)).run(300) for d in (6, 0.2))
    cut = 30 * 10**9
    events = merged(lively.events[lively.events["t"] < cut], calm.events[calm.events["t"] > cut])
    text, fitted = inspected(tmp_path, events)
    assert "tracked worse" in text
    assert "motion" not in fitted
    assert fitted["spot"]["sigma"] == pytest.approx(2, rel=0.05)


def test_a_swept_spot_in_a_vignetted_field(tmp_path):
    rng = np.random.default_rng(3)
    field = rng.normal(1024, 700, (20_000, 2))
    field = field[np.hypot(*(field - 1024).T) < 1000][:9000]
    t = rng.uniform(0, 1500, 600)
    spot = 1100 + np.outer(abs(t / 150 % 2 - 1), [300, -200]) + rng.normal(0, 4, (600, 2))
    events = make_events(np.r_[t, rng.uniform(0, 1500, 9000)], *np.r_[spot, field].T)
    _, fitted = inspected(tmp_path, np.sort(events, order="t"))
    assert fitted["spot"]["rate"] == pytest.approx(0.4, rel=0.2)
    assert fitted["spot"]["sigma"] == pytest.approx(4, rel=0.25)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("lines", "length", "by_rows", "seed"),
    [(640, 480, False, 1), (720, 1280, True, 0), (720, 1280, True, 2), (1280, 720, False, 3)],
)
def test_a_readout_that_goes_line_by_line_is_no_spot(tmp_path, lines, length, by_rows, seed):
    rng = np.random.default_rng(seed)
    ticks = np.repeat(np.arange(3000), 25)
    line = (rng.integers(-3, 4, 3000)[ticks] - ticks) % lines
    places = line, rng.integers(0, length, len(ticks))
    events = make_events(ticks * 1e-6, *places[:: 1 - 2 * by_rows])
    assert "No spot was found" in inspected(tmp_path, events)[0]


def test_the_service_shows_a_pulsed_doughnut():
    simulation = {"shape": "doughnut", "signal_rate": 10_000, "pulse_rate": 5000.2, "diffusion": 1}
    with serving(*flags({"simulation": simulation, "spot": {"pulse_rate": 5000}})) as service:

        def learnt():
            spot = service.get("/v1/spot")
            return spot["shape"] == "picture" and spot["pulse_rate"] and spot

        eventually(learnt)
        eventually(lambda: service.get("/v1/estimate")["t"] > 3)
        spot = eventually(learnt)
        picture = np.array(spot["picture"])
        middle = len(picture) // 2
        assert picture.sum() == pytest.approx(1, abs=1e-4)
        assert picture[middle, middle] < 0.5 * picture[middle, middle + 3]
        assert spot["pulse_rate"] == pytest.approx(5000.2, abs=0.1)
        assert spot["pulse_width"] == pytest.approx(2e-6, rel=0.25)


def test_with_no_lock_there_is_no_spot():
    with serving("udp://127.0.0.1:0", *flags({"detector": SIZE_ONLY})) as service:
        spot = service.get("/v1/spot")
        assert (spot["shape"], spot["picture"], spot["pulse_rate"]) == (None, [], None)
