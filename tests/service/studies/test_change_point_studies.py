import numpy as np
import pytest
from matplotlib.image import imread

from photonlock.service.studies import load_study
from photonlock.service.studies.arx import least_squares_track
from photonlock.service.studies.arx_control import command
from photonlock.service.studies.jumping_plant import Memory
from photonlock.service.studies.mean_shift import TABLES
from photonlock.service.studies.monte_carlo import MonteCarlo
from photonlock.service.studies.report import as_text, write_plot

pytestmark = pytest.mark.slow


def values(quantity):
    return {method: np.array(figures)[:, 0] for method, figures in quantity.series.items()}


@pytest.mark.parametrize(
    ("name", "point", "paper"),
    [("resampling", "1", 188.06), ("tilt", "5", 150.82), ("unknown-probability", "2", 200.55)],
)
def test_mean_shift_lands_within_15_percent_of_the_paper(name, point, paper):
    table = next(table for table in TABLES if table.name == name)
    case = table.cases[table.points.index(point)]
    sweep = table._replace(points=[point], cases=[case]).measure(MonteCarlo(100, jobs=1))
    assert values(sweep.quantities[0])["measured"][0] == pytest.approx(paper, rel=0.15)


def test_mean_shift_reports_every_table_beside_the_paper(tmp_path):
    sweeps = list(load_study("mean-shift").sweeps(MonteCarlo(2, jobs=1)))
    for sweep, figure in zip(sweeps, ("603.94", "150.82", "478.93", "501.01"), strict=True):
        assert figure in as_text(sweep)
    resamplings = values(sweeps[0].quantities[1])["measured"]
    assert resamplings[0] >= 9999 and resamplings[-1] == 0
    write_plot(sweeps[0], tmp_path / "plot.png")
    assert imread(tmp_path / "plot.png").std() > 0.05


@pytest.mark.parametrize("memory", [Memory(window=7), Memory(forgetting=0.9)])
def test_the_rivals_solve_their_weighted_normal_equations(memory):
    rng = np.random.default_rng(0)
    phis, ys, ages = rng.normal(size=(40, 3)), rng.normal(size=40), np.arange(40)[::-1]
    weighted = phis.T * memory.forgetting**ages * (ages < memory.window)
    expected = np.linalg.solve(np.eye(3) + weighted @ phis, weighted @ ys)
    np.testing.assert_allclose(least_squares_track(phis, ys, memory)[-1], expected)


def test_the_filter_identifies_better_than_tuned_least_squares():
    (sweep,) = load_study("arx").sweeps(MonteCarlo(30, jobs=1))
    for errors in map(values, sweep.quantities):
        best_rival = min(errors["sliding window"].sum(), errors["forgetting factor"].sum())
        assert errors["change-point filter"].sum() < 0.7 * best_rival


def test_the_command_minimises_the_expected_error_and_dithers_on_a_small_gain():
    thetas = np.random.default_rng(0).normal([0.3, -0.2, 1], 0.5, (100, 3))
    theta, second, psi = thetas.mean(axis=0), thetas.T @ thetas / 100, np.array([1.0, -2.0])
    (best,), *_ = np.linalg.lstsq(thetas[:, 2:], 3 - thetas[:, :2] @ psi, rcond=None)
    assert command(theta, second, psi, 3.0, 0.5) == pytest.approx(best)
    assert command(theta / 10, second / 100, psi, 3.0, 0.5) == 3.5


@pytest.mark.statistical
def test_control_by_the_filter_lies_between_being_told_and_least_squares():
    (sweep,) = load_study("arx-control").sweeps(MonteCarlo(40, jobs=1))
    error = {method: spans.mean() for method, spans in values(sweep.quantities[0]).items()}
    assert error["told θ"] == pytest.approx(1, abs=0.02)
    best_rival = min(error["sliding window"], error["forgetting factor"])
    assert error["told θ"] < error["filter, rule 20"] < best_rival
