import numpy as np
import pytest

from photonlock.core import PhotonlockError
from tests.hardware.simulator.test_simulator import simulate

STILL = {"background_rate": 0, "signal_rate": 10_000, "whole_pixels": False, "diffraction": 1.0}


def in_turbulence(*cuts, **simulation):
    return simulate({"simulation": STILL | simulation}, *cuts)


def test_the_tilt_has_the_variance_that_theory_gives():
    """Noll's 0.182 (D/r₀)^(5/3) (λ/D)², less what an outer scale of 40 D takes away."""
    variances = []
    for seed in range(3):
        truth = in_turbulence(6, turbulence=4, signal_rate=10, seed=seed)[1]
        variances += [np.mean((truth[axis] - 31.5) ** 2) for axis in "xy"]
    kept = 1 - 1.42 * 40 ** (-1 / 3) + 3.7 * 40**-2
    assert np.mean(variances) == pytest.approx(0.182 * 4 ** (5 / 3) * kept, rel=0.15)


@pytest.mark.parametrize("strength", [0.01, 2])
def test_the_core_keeps_the_share_of_light_that_its_strehl_ratio_gives(strength):
    """With its tilt removed, a wavefront has a variance of 0.134 (D/r₀)^(5/3) rad²."""
    events, truth = in_turbulence(1, turbulence=strength)
    x, y = (events[axis] - np.interp(events["t"], truth["t"], truth[axis]) for axis in "xy")
    airy_within_half = 0.455
    expected = airy_within_half * np.exp(-0.134 * strength ** (5 / 3))
    assert np.mean(np.hypot(x, y) < 0.5) == pytest.approx(expected, rel=0.1)


def test_twice_the_wind_plays_the_same_path_in_half_the_time():
    slow, fast = (
        in_turbulence(2 / k, turbulence=3, wind=[4 * k, 7 * k], signal_rate=10)[1] for k in (1, 2)
    )
    assert np.ptp(fast["x"]) > 1
    assert np.interp(fast["t"], slow["t"] / 2, slow["x"]) == pytest.approx(fast["x"], abs=0.05)


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"turbulence": 21}, "turbulence"),
        ({"turbulence": 2, "wind": 0}, "wind"),
        ({"turbulence": 2, "shape": "ring"}, "takes the place of shape"),
    ],
)
def test_settings_that_cannot_be_simulated_are_refused(wrong, named):
    with pytest.raises(PhotonlockError, match=named):
        in_turbulence(0.01, **wrong)
