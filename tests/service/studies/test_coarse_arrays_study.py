import pytest

from photonlock.service.studies.coarse_arrays import BANK, ENSEMBLE, FORMULA, LEARNING, STUDY
from photonlock.service.studies.monte_carlo import MonteCarlo

pytestmark = pytest.mark.slow


@pytest.mark.statistical
def test_the_ensemble_is_near_optimal_honest_and_beats_the_alternatives():
    (sweep,) = STUDY.sweeps(MonteCarlo(runs=5, jobs=1))
    errors, ratios, spreads = (quantity.series for quantity in sweep.quantities)
    for array in range(2):
        for method in (ENSEMBLE, LEARNING):
            assert 0.95 < ratios[method][array].value < 1.05
            assert 0.85 < spreads[method][array].value < 1.15
        rivals = errors[BANK][array].value, errors[FORMULA][array].value
        assert errors[ENSEMBLE][array].value < min(rivals)
