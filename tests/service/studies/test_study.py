import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from photonlock.core import PhotonlockError, make_events
from photonlock.service.cli import app
from photonlock.service.studies import SUMMARIES, dissertation, load_study
from photonlock.service.studies.banks import BELIEVER, bank_track
from photonlock.service.studies.centroid import Tuning, centroid_tracks
from photonlock.service.studies.dissertation import PLANS
from photonlock.service.studies.monte_carlo import MonteCarlo
from photonlock.service.studies.particles import particle_track
from photonlock.service.studies.results import mean, ratio
from photonlock.service.studies.scenes import REFERENCE_SCENES, Belief, WanderScene
from tests.running import refusal, run

pytestmark = pytest.mark.slow

LINE = WanderScene(sigma=1, signal_rate=2, background_rate=1e-6, diffusion=1, tau=3, size=(41, 1))


def errors_at(name, points, runs=150):
    plan = next(plan for plan in PLANS if plan.name == name)
    sweep = replace(plan, points=points).measure(MonteCarlo(runs, jobs=1))
    return {method: np.array(each)[:, 0] for method, each in sweep.quantities[0].series.items()}


def kalman(scene, belief, events, times):
    results = []
    for until in times:
        (place,), variance, before = belief.place - scene.centre, belief.variance, 0.0
        earlier = [(t / 1e9, x) for t, x, _ in events.tolist() if t / 1e9 <= until]
        for t, x in [*earlier, (until, None)]:
            decay, before = np.exp((before - t) / scene.tau), t
            steady = scene.diffusion**2 * scene.tau / 2
            place, variance = decay * place, steady + decay**2 * (variance - steady)
            if x is not None:
                gain = variance / (variance + scene.sigma**2)
                place += gain * (x - scene.centre[0] - place)
                variance *= 1 - gain
        results.append((scene.centre[0] + place, variance))
    return np.transpose(results)[..., None]


@pytest.mark.statistical
def test_comparison_ranks_the_methods_and_writes_its_files(tmp_path):
    result = run("study", "comparison", "--runs", 2, "--jobs", 1, cwd=tmp_path)
    folder = tmp_path / "study-comparison"
    with (folder / "comparison.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    value = {(row["quantity"], row["scene"], row["method"]): float(row["value"]) for row in rows}
    for scene, bayes in (("bright", 0.63), ("faint", 1.09), ("fast", 0.91)):
        error = value["RMS error (px)", scene, "Bayes optimum"]
        assert error == pytest.approx(bayes, rel=0.15)
        assert f"{error:.3f}" in result.stdout
        bank, smoothed, plain = (
            value["error / Bayes error", scene, method]
            for method in ("default bank", "smoothed centroid", "centroid")
        )
        assert 0.97 < bank < 1.03
        assert bank < smoothed < plain < 1.5
        assert 0.75 < value["squared error / claimed variance", scene, "default bank"] < 1.25
    assert value["error / Bayes error", "fast", "published bank"] > 1.3
    assert imread(folder / "comparison.png").std() > 0.05


@pytest.mark.statistical
def test_dissertation_depends_on_the_seed_and_not_on_the_jobs(tmp_path, monkeypatch):
    # Each depth is two more kernels to compile.
    plans = [replace(plan, points=(1, 3)) if plan.name == "depth" else plan for plan in PLANS]
    monkeypatch.setattr(dissertation, "PLANS", plans)
    sweeps = list(load_study("dissertation").sweeps(MonteCarlo(3, seed=5, jobs=1)))
    options = "--runs", "3", "--seed", "5", "--jobs", "2", "-o", str(tmp_path)
    result = CliRunner().invoke(app, ["study", "dissertation", *options], catch_exceptions=False)
    assert len(sweeps) == len(plans)
    for sweep in sweeps:
        assert sweep.title in result.stdout
        assert imread(tmp_path / f"{sweep.name}.png").std() > 0.05
        with (tmp_path / f"{sweep.name}.csv").open(encoding="utf-8") as file:
            written = [(row["value"], row["standard_error"]) for row in csv.DictReader(file)]
        expected = [x for each in sweep.quantities for row in each.series.values() for x in row]
        np.testing.assert_allclose(np.array(written, float), expected, rtol=1e-5)
    assert PLANS[0].measure(MonteCarlo(3, seed=6, jobs=1)) != sweeps[0]


def test_the_banks_lie_between_the_bounds_and_worsen_with_diffusion():
    errors = errors_at("bounds", (0.05, 0.3))
    assert errors["knows the labels"][1] < errors["default bank"][1] < errors["published bank"][1]
    assert all(errors["published bank"] < errors["believes every event"])
    assert all(slow < fast / 2 for slow, fast in errors.values())


def test_only_the_default_bank_gains_from_a_very_narrow_spot():
    errors = errors_at("spot-variance", (0.001, 0.2, 10))
    narrow, middling, wide = errors["published bank"]
    assert middling < min(narrow, wide)
    assert all(np.diff(errors["default bank"]) > 0)


def test_a_vague_start_is_acquired_sooner_than_a_confident_wrong_one():
    errors = errors_at("acquisition", (0.5,), runs=50)
    assert errors["default bank, Σ₀ 10"] < errors["default bank, Σ₀ 0.1"] / 2


def test_without_background_the_filters_are_kalman_filters_from_time_zero():
    rng, belief = np.random.default_rng(0), Belief((23.0,), 2.0)
    times = np.array([1e-4, 1, 2.5, 6])
    events = LINE.record(np.array([22.0]), times, rng).events
    assert events["t"][0] > times[0] * 1e9
    given, expected = (LINE, belief, events, times), kalman(LINE, belief, events, times)
    np.testing.assert_allclose(bank_track(*given, BELIEVER), expected, rtol=1e-7)
    np.testing.assert_allclose(particle_track(*given, rng, 100_000), expected, atol=0.04)
    with pytest.raises(PhotonlockError, match="background"):
        particle_track(replace(LINE, background_rate=0), *given[1:], rng)


def test_a_recording_has_the_scene_s_statistics():
    scene, times = REFERENCE_SCENES["fast"], np.arange(1, 200_001) / 500
    recording = scene.record(scene.centre, times, np.random.default_rng(0))
    t, places = scene.unpack(recording.events)
    signal = recording.is_signal
    assert signal.sum() / 400 == pytest.approx(scene.signal_rate, rel=0.02)
    assert (~signal).sum() / 400 == pytest.approx(scene.background_rate, rel=0.02)
    assert recording.truth.var() == pytest.approx(scene.diffusion**2 * scene.tau / 2, rel=0.15)
    truth = np.interp(t[signal], times, recording.truth[:, 0]) - scene.centre[0]
    assert np.std(places[signal, 0] - truth) == pytest.approx(scene.sigma, rel=0.03)


@pytest.mark.parametrize(
    ("tuning", "shift"),
    [
        (Tuning(1.0, 4.0), (1 + 1 + 2 + 2) / (4 - 0.8)),
        (Tuning(1.0, 4.0, gain=0.5), 3 / (4 - 0.8)),
        (Tuning(1.0, 4.0, tapered=True), (2 * 15 / 16 + 4 * 3 / 4) / (27 / 8 - 0.8 * 2 / 3)),
    ],
)
def test_the_centroid_is_causal_windowed_and_subtracts_the_background(tuning, shift):
    scene = replace(LINE, background_rate=4.1)
    events = make_events([0.1, 0.2, 0.3, 0.4, 0.5, 1.2], [21, 21, 22, 22, 35, 19])
    (track,) = centroid_tracks(scene, Belief((20.0,), 1), events, np.array([0.9, 1.5]), [tuning])
    np.testing.assert_allclose(track[:, 0], [20, 20 + shift])


def test_standard_errors_match_the_scatter_of_repeated_studies():
    rng = np.random.default_rng(0)
    below = rng.chisquare(3, (2000, 200))
    above = below + rng.chisquare(1, below.shape)
    for figures in (map(mean, above), map(ratio, above, below)):
        values, errors = np.transpose([figure.root() for figure in figures])
        assert errors.mean() == pytest.approx(values.std(), rel=0.06)


def test_no_name_lists_the_studies():
    assert [line.split()[0] for line in run("study").stdout.splitlines()] == list(SUMMARIES)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["thesis"], "dissertation, comparison"),
        (["comparison", "--runs", 1], "--runs"),
        (["comparison", "--seed", -1], "--seed"),
        (["comparison", "--jobs", 0], "--jobs"),
        (["comparison", "-o", "taken"], "folder taken"),
    ],
)
def test_bad_input_ends_with_one_message(tmp_path, arguments, cause):
    (tmp_path / "taken").touch()
    assert cause in refusal("study", *arguments, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
