import numpy as np
import pytest

from photonlock.service.studies.knocks_au import STUDY
from photonlock.service.studies.monte_carlo import MonteCarlo
from tests.oracles.scenes import BRIGHT
from tests.running import flags, read_csv, refusal, run

pytestmark = pytest.mark.slow

STILL = BRIGHT.but(tau=np.inf, diffusion=2)


def test_smoothing_lowers_the_error_on_ar_lac_by_a_fifth(recordings):
    star, settings = recordings / "hrcS_evt1_testfile.fits.gz", recordings / "ar-lac.toml"
    truth, errors = read_csv((recordings / "ar-lac-truth.csv").read_text()), []
    for extra in ([], ["--smooth"]):
        rows = read_csv(run("track", star, "-c", settings, "--every", 1, *extra).stdout)
        rows = rows[(rows["t"] >= truth["t"][0]) & (rows["t"] <= truth["t"][-1])]
        misses = [rows[axis] - np.interp(rows["t"], truth["t"], truth[axis]) for axis in "xy"]
        errors.append(np.sqrt(np.mean(np.square(misses))))
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("extra", [[], ["--smooth"]], ids=["live", "smoothed"])
def test_knocks_are_listed(tmp_path, extra):
    np.save(tmp_path / "run.npy", STILL.run(2, offset=lambda t: np.outer(t > 1, [12, -9])).events)
    given = *flags(STILL.settings()), "--set", "motion.knock_rate=0.5"
    result = run("track", tmp_path / "run.npy", *given, "--knocks", tmp_path / "k.csv", *extra)
    assert "found 1 knock;" in result.stderr
    knock = read_csv((tmp_path / "k.csv").read_text())
    assert knock["t"] == pytest.approx(1, abs=0.005)
    assert [knock["dx"], knock["dy"], knock["size"]] == pytest.approx([12, -9, 15], abs=2.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--knocks", "k.csv"], "motion.knock_rate"),
        (["--knocks", "k.csv", "-o", "k.csv"], "already an output"),
        (["--set", "tracker.block=16", "--set", "motion.knock_rate=1"], "tracker.block"),
    ],
)
def test_bad_requests_are_refused(tmp_path, arguments, cause):
    (tmp_path / "events.csv").write_text("t,x,y\n0.1,30,31\n")
    assert cause in refusal(
        "track", "events.csv", *flags(STILL.settings()), *arguments, cwd=tmp_path
    )
    assert not (tmp_path / "k.csv").exists()


def test_aus_scheme_beats_the_best_linear_smoother_on_his_examples():
    (sweep,) = STUDY.sweeps(MonteCarlo(30, jobs=1))
    errors, shares = sweep.quantities
    for share in shares.series["Au's scheme"]:
        assert share.value + 2 * share.standard_error < 1
    # The continuous-time smoother's error is q / (2 √(a² + q)), with q = 4 + E[U²].
    linear = errors.series["best linear smoother"]
    for measured, q in zip(linear, (34, 58, 34, 58), strict=True):
        assert measured.value == pytest.approx(q / (2 * np.sqrt(4 + q)), rel=0.15)
