import numpy as np
import pytest

from photonlock.service.studies.fading import record_fading, sweeps
from photonlock.service.studies.monte_carlo import MonteCarlo
from photonlock.service.studies.scenes import WanderScene

pytestmark = pytest.mark.slow


def test_photons_follow_a_brightness_with_the_asked_mean_and_memory():
    scene = WanderScene(sigma=2, signal_rate=1000, background_rate=0, diffusion=1)
    times = np.arange(1, 20_001) * 1e-3
    events, _, rates = record_fading(scene, 0.01, times, np.random.default_rng(0))
    assert rates.mean() == pytest.approx(1000, rel=0.1)
    assert len(events) == pytest.approx(rates.sum() * 1e-3, rel=0.03)
    assert np.corrcoef(rates[5:], rates[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


@pytest.mark.statistical
def test_following_the_brightness_lowers_both_errors():
    (sweep,) = sweeps(MonteCarlo(runs=2, jobs=1))
    for quantity in sweep.quantities[0], sweep.quantities[-1]:
        constant, fading = ([point.value for point in row] for row in quantity.series.values())
        assert sum(fading) < sum(constant)
