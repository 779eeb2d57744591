import tomllib

import numpy as np
import pytest
from matplotlib.image import imread

from tests.oracles.scenes import BRIGHT, FAST, hot_pixel, merged
from tests.running import flags, read_csv, refusal, run

GIVEN = flags(BRIGHT.settings())
HEADER = "t,x,y,var_x,cov_xy,var_y,state,signal_rate,background_rate\n"


def error_against(truth, rows):
    rows = rows[(rows["t"] >= truth["t"][0]) & (rows["t"] <= truth["t"][-1])]
    errors = [rows[axis] - np.interp(rows["t"], truth["t"], truth[axis]) for axis in "xy"]
    return np.sqrt(np.mean(np.square(errors)))


def test_every_format_gives_the_same_track_which_follows_the_truth(tmp_path):
    tracks = set()
    for suffix in ("plk", "npy", "csv"):
        run("simulate", "-o", tmp_path / f"run.{suffix}", "--seed", 3)
        tracks.add(run("track", tmp_path / f"run.{suffix}", *GIVEN).stdout)
    (text,) = tracks
    assert text.startswith(HEADER)
    rows = read_csv(text)
    np.testing.assert_allclose(np.diff(rows["t"]), 0.01)
    assert 0.55 < error_against(read_csv((tmp_path / "run.truth.csv").read_text()), rows) < 0.72


def test_output_and_plot_files(tmp_path):
    events = BRIGHT.run(6).events
    np.save(tmp_path / "$run^.npy", events)
    arguments = "--every", 0, "-o", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    result = run("track", tmp_path / "$run^.npy", *GIVEN, *arguments)
    assert result.stdout == ""
    assert f"{len(events):,} events" in result.stderr
    assert len(read_csv((tmp_path / "out.csv").read_text())) == len(events)
    assert imread(tmp_path / "out.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.csv"], "missing.csv"),
        (["events.csv", "--set", 'input.columns=["t","x","row"]'], "row"),
        (["events.csv", "--set", "spot.sigma=-1"], "spot.sigma"),
        (["events.csv", "--set", "tracker.dept=2"], "'depth'"),
        (["events.csv", "--every", "-1"], "every"),
        (["events.csv", "-o", "events.csv"], "is the input"),
        (["events.csv", "-o", "nowhere/out.csv"], "nowhere"),
        (["events.csv", "--plot", "out.txt"], ".png"),
        (["events.csv", "-c", "missing.toml"], "missing.toml"),
    ],
)
def test_bad_input_ends_with_one_message(tmp_path, arguments, cause):
    (tmp_path / "events.csv").write_text("t,x,y\n0.1,30,31\n")
    assert cause in refusal("track", *GIVEN, *arguments, cwd=tmp_path)


def test_follows_the_star_ar_lac(recordings):
    star, settings = recordings / "hrcS_evt1_testfile.fits.gz", recordings / "ar-lac.toml"
    rows = read_csv(run("track", star, "-c", settings, "--every", 1).stdout)
    assert set(rows["state"]) == {"locked"}
    assert error_against(read_csv((recordings / "ar-lac-truth.csv").read_text()), rows) < 1.8


def test_pure_background_gives_no_position_and_says_so(tmp_path):
    np.save(tmp_path / "dark.npy", BRIGHT.but(signal=0).run(20).events)
    result = run("track", tmp_path / "dark.npy")
    assert "found no spot" in result.stderr
    assert all(",,,,,,searching," in line for line in result.stdout.splitlines()[1:])
    assert "No spot was found" in run("inspect", tmp_path / "dark.npy").stdout


def test_a_real_recording_of_neutron_flashes_has_no_spot(recordings):
    assert "found no spot" in run("track", recordings / "Tantalum_IronPowder.tpx3").stderr


def test_a_contradicted_setting_is_named(tmp_path):
    np.save(tmp_path / "run.npy", BRIGHT.run(5).events)
    assert (
        "warning: spot.sigma"
        in run("track", tmp_path / "run.npy", "--set", "spot.sigma=0.2").stderr
    )


def test_inspect_prints_settings_that_track_accepts(tmp_path):
    truth, file = FAST.but(whole_pixels=True, tau=0.3).run(30), tmp_path / "odd\nname.npy"
    np.save(file, merged(truth.events, hot_pixel((7, 9), 2000, 30)))
    text = run("inspect", file).stdout
    fitted = tomllib.loads(text)
    assert fitted["detector"] == {"width": 64, "height": 64, "mask": [[7, 9]]}
    assert fitted["spot"] == pytest.approx({"sigma": 1, "rate": 200}, rel=0.06)
    assert fitted["background"]["rate"] == pytest.approx(2000, rel=0.06)
    assert fitted["motion"]["model"] == "wander"
    assert fitted["motion"]["diffusion"] == pytest.approx(8, rel=0.1)
    assert fitted["motion"]["tau"] == pytest.approx(0.3, rel=0.4)
    (tmp_path / "fitted.toml").write_text(text)
    result = run("track", file, "-c", tmp_path / "fitted.toml")
    assert "warning" not in result.stderr
    assert set(read_csv(result.stdout)["state"][20:]) == {"locked"}


@pytest.mark.slow
def test_ar_lac_is_found_with_the_settings_that_inspect_prints(recordings, tmp_path):
    star, fitted = recordings / "hrcS_evt1_testfile.fits.gz", tmp_path / "fitted.toml"
    columns = 'input.columns=["time","chipx","chipy"]'
    run("inspect", star, "--set", columns, "--set", "input.where={chip_id=2}", "-o", fitted)
    assert tomllib.loads(fitted.read_text())["motion"]["model"] == "velocity"
    rows = read_csv(run("track", star, "-c", fitted).stdout)
    assert error_against(read_csv((recordings / "ar-lac-truth.csv").read_text()), rows) < 2.2


def test_inspect_suggests_blocks_for_bright_light(tmp_path):
    np.save(tmp_path / "bright.npy", BRIGHT.but(signal=1e6, background=1e5).run(0.05).events)
    assert "tracker.block = " in run("inspect", tmp_path / "bright.npy").stdout


def test_inspect_prints_what_the_ensemble_learnt_of_a_quadrant_cell(tmp_path):
    given = flags({"detector": {"layout": "quadrant"}, "spot": {"sigma": 0.33}})
    scene = flags(
        {"simulation": {"background_rate": 200, "diffusion": 0.6}, "motion": {"tau": 0.5}}
    )
    run("simulate", "-o", tmp_path / "cell.plk", "--duration", 20, *given, *scene)
    result = run("inspect", tmp_path / "cell.plk", *given)
    found = tomllib.loads(result.stdout)
    learnt = found["spot"]["rate"], found["background"]["rate"], found["motion"]["diffusion"]
    assert learnt == pytest.approx((1000, 200, 0.6), rel=0.4)
    assert "warning" not in result.stderr
