import time

import numpy as np
import pytest
from scipy import linalg, stats

from photonlock.core import make_events
from photonlock.hardware.formats.replay import Replay
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray
from photonlock.hardware.simulator.source import SimulatedSource
from photonlock.hardware.source import Batch
from photonlock.service.cli.demo import BENCH
from photonlock.service.settings import load_settings
from tests.oracles.systems import system_and_settings

SECOND = 10**9


def simulate(settings, *cuts):
    truth = []
    array = SimulatedArray(SourceSettings.parse(settings), truth.append)
    events = np.concatenate([array.advance(round(cut * SECOND)) for cut in cuts])
    return events, np.concatenate(truth)


def test_a_seed_fixes_the_events_however_they_are_read():
    whole, cut = simulate({}, 20), simulate({}, 0.001, 0.001, 7.3, 20)
    assert [part.tobytes() for part in whole] == [part.tobytes() for part in cut]
    assert simulate({"simulation": {"seed": 1}}, 20)[0].tobytes() != whole[0].tobytes()
    assert np.all(np.diff(whole[0]["t"]) >= 0)
    assert np.all(whole[0]["x"] % 1 == 0)


def test_dark_counts_are_uniform_and_poisson():
    events, _ = simulate({"simulation": {"signal_rate": 0, "background_rate": 5000}}, 20)
    assert len(events) == pytest.approx(100_000, abs=1300)
    assert stats.chisquare(np.bincount(events["x"].astype(int), minlength=64)).pvalue > 0.001
    assert stats.kstest(np.diff(events["t"]) * 5000 / SECOND, "expon").pvalue > 0.001


def test_photons_scatter_about_the_truth_with_the_spots_shape():
    shape = [[3.0, 1.0], [1.0, 2.0]]
    settings = {"spot": {"covariance": shape}, "background": {"rate": 0}}
    events, truth = simulate(settings | {"simulation": {"whole_pixels": False}}, 50)
    offsets = [events[axis] - np.interp(events["t"], truth["t"], truth[axis]) for axis in "xy"]
    np.testing.assert_allclose(np.cov(offsets), shape, atol=0.07)


@pytest.mark.parametrize("model", ["wander", "velocity", "linear"])
def test_the_path_moves_as_its_model_says(model):
    system, settings = system_and_settings(model, background=0)
    _, truth = simulate(settings, 400)
    path = np.array([truth["x"], truth["y"]])
    if model == "velocity":
        lag = 20
        variance = 40**2 * 0.4**3 * (0.05 - 1 + np.exp(-0.05))
        assert np.var(path[:, lag:] - path[:, :-lag]) == pytest.approx(variance, rel=0.1)
    else:
        steady = linalg.solve_continuous_lyapunov(system.F, -system.G @ system.G.T)
        np.testing.assert_allclose(
            np.cov(path), system.H @ steady @ system.H.T, rtol=0.15, atol=0.4
        )
        np.testing.assert_allclose(path.mean(axis=1), system.centre, atol=0.3)


def test_a_line_detector_reports_row_zero():
    events, _ = simulate({"detector": {"width": 100, "height": 1}}, 2)
    assert len(events) == pytest.approx(4000, rel=0.05)
    assert not events["y"].any()


def test_in_real_time_no_event_comes_early():
    source = SimulatedSource(SimulatedArray(SourceSettings()), until=SECOND // 5)
    began, count = time.monotonic(), 0
    for batch in source.batches():
        assert np.all(batch.events["t"] <= (time.monotonic() - began) * SECOND)
        count += len(batch.events)
    assert count == len(simulate({}, 0.2)[0])


def test_replay_keeps_pace_through_a_wild_stamp_and_a_restart():
    times = np.concatenate([np.linspace(100, 110, 50), np.linspace(0, 10, 50)])
    times[20] = 1e9
    events = make_events(times, 1, 1)

    class Recording:
        def batches(self):
            yield from (Batch(part) for part in np.split(events, [21, 30, 80]))

    began = time.monotonic()
    played = np.concatenate([batch.events for batch in Replay(Recording(), 100).batches()])
    assert time.monotonic() - began > 0.19
    assert played.tobytes() == events.tobytes()


def one_pixel(**simulation):
    scene = {"signal_rate": 0, "background_rate": 1e5}
    return {"detector": {"width": 1, "height": 1}, "simulation": scene | simulation}


def test_dead_time_follows_the_non_paralysable_law():
    events, _ = simulate(one_pixel(dead_time=2e-5), 2)
    assert np.diff(events["t"]).min() >= 20_000
    assert len(events) / 2 == pytest.approx(1e5 / (1 + 1e5 * 2e-5), rel=0.01)


def test_afterpulses_add_their_share_however_the_events_are_read():
    settings = one_pixel(afterpulse=0.2, afterpulse_delay=1e-3)
    events, _ = simulate(settings, 2)
    assert len(events) / 2 == pytest.approx(1.2e5, rel=0.01)
    assert np.all(np.diff(events["t"]) >= 0)
    assert simulate(settings, 0.3, 0.3001, 1.7, 2)[0].tobytes() == events.tobytes()


def test_the_demos_beam_stays_well_within_its_mirrors_range_for_hours():
    settings = load_settings(
        None, [*BENCH, "simulation.signal_rate=1", "simulation.background_rate=0"]
    )
    truth = simulate(settings, 10 * 3600)[1]
    offsets = np.column_stack([truth["x"], truth["y"]]) - 31.5
    # The wander's variance is diffusion² × tau / 2, and the three lines add theirs.
    assert offsets.var(axis=0) == pytest.approx(10 / 2 + 0.8**2 + 0.8**2 + 0.5**2, rel=0.1)
    assert np.abs(offsets).max() < settings.control.bounds[0][1] / 2
