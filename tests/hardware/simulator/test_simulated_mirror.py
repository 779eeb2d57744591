import numpy as np
import pytest
from scipy.signal import lsim

from photonlock.core import PhotonlockError
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray

MS = 1_000_000
STILL = {"diffusion": 0, "background_rate": 0, "sigma": 1e-6, "whole_pixels": False}


def array_of(on_truth=None, control=None, **simulation):
    values = {"simulation": STILL | simulation, "control": control or {}}
    return SimulatedArray(SourceSettings.parse(values), on_truth)


def test_photons_and_truth_follow_the_delay_lag_limit_and_matrix():
    truths = []
    array = array_of(
        truths.append,
        {"initial": [1, 1], "lag": 0.02},
        mirror_matrix=[[0, 2], [-1, 0]],
        mirror_delay=0.01,
        mirror_limit=4,
    )
    array.mirror.command(20 * MS, 3, 9)
    events = array.advance(100 * MS)
    for rows in (events, np.concatenate(truths)):
        moved = -np.expm1(-np.maximum(rows["t"] - 30 * MS, 0) / (20 * MS))
        assert rows["x"] == pytest.approx(31.5 + 6 * moved, abs=1e-4)
        assert rows["y"] == pytest.approx(31.5 - 2 * moved, abs=1e-4)
    assert array.truth() == pytest.approx((100 * MS, *(31.5 - np.array([6, -2]) * np.expm1(-3.5))))


def test_steered_events_do_not_depend_on_how_they_are_read():
    def read(step):
        array = array_of(signal_rate=1e5, background_rate=1e4, mirror_lag=0.003)
        for tick in range(400):
            array.mirror.command(tick * MS, tick % 7, -(tick % 5))
        return np.concatenate([array.advance(t * MS) for t in range(step, 401, step)])

    assert np.array_equal(read(1), read(400))


def test_the_background_stays_put():
    still, steered = (array_of(signal_rate=0, background_rate=1000) for _ in range(2))
    steered.mirror.command(0, 5, 5)
    assert np.array_equal(still.advance(500 * MS), steered.advance(500 * MS))


def test_the_matrix_changes_while_running_and_a_late_command_starts_now():
    array = array_of()
    array.advance(50 * MS)
    array.mirror.command(0, 1, 2)
    assert array.advance(100 * MS)["y"] == pytest.approx(33.5, abs=1e-4)
    array.mirror.matrix = [[2, 0], [0, 2]]
    assert array.advance(150 * MS)["y"] == pytest.approx(35.5, abs=1e-4)
    with pytest.raises(PhotonlockError, match="finite"):
        array.mirror.command(0, np.nan, 0)


def test_it_rings_as_a_damped_oscillator():
    array, commands = array_of(mirror_resonance=[120, 0.05], mirror_delay=0), [3, -1, 4, 0, 0, 0]
    for number, u in enumerate(commands):
        array.mirror.command(7 * number * MS, u, 0)
    events, omega, grid = array.advance(42 * MS), 2 * np.pi * 120, np.arange(42_000) / 1e6
    oscillator = [omega**2], [1, 0.1 * omega, omega**2]
    path = lsim(oscillator, np.repeat(commands, 7000), grid, interp=False)[1]
    assert events["x"] - 31.5 == pytest.approx(np.interp(events["t"] * 1e-9, grid, path), abs=0.01)


@pytest.mark.parametrize("share", [0.02, 0.15])
def test_its_hysteresis_loop_is_as_wide_as_it_is_told(share):
    array, places = array_of(mirror_hysteresis=share, mirror_limit=10), []
    for u in (10, 0, -10, 0):
        array.mirror.command(array.now, u, 0)
        array.advance(array.now + 10 * MS)
        places.append(array.truth()[1] - 31.5)
    assert places == pytest.approx([10, 10 * share, -10, -10 * share], abs=0.01)
