"""The steady filter and the spectrum, against SciPy."""

import numpy as np
import pytest
from scipy import fft, integrate, linalg

from photonlock.core.evidence.track import COLUMNS, INFORMATION, PRIOR, SECONDS
from photonlock.core.learning.spectrum import Spectrum
from photonlock.core.model.dynamics import Dynamics, Line

LINE, INFORMATION_RATE = Line(5.0, (0.8, 0.3), 0.01), 700.0


@pytest.mark.parametrize("is_smooth", [False, True])
def test_the_steady_filter_is_kalmans_and_its_smoother_wieners(is_smooth):
    steady = Dynamics(3.0, 2.0, (0, 0), is_smooth, (LINE,)).steady_filter(INFORMATION_RATE, 0)
    turn = 2 * np.pi * 5
    slow = [[0, 1], [0, -2]] if is_smooth else [[-2]]
    drift = linalg.block_diag(turn * np.array([[-0.01, -1], [1, -0.01]]), slow)
    noise = np.diag([2 * 0.01 * turn * 0.64] * 2 + [0] * is_smooth + [9])
    seen = np.array([1, 0, 1, 0])[: len(drift), None]
    cross = linalg.solve_continuous_are(drift.T, seen, noise, 1 / INFORMATION_RATE) @ seen
    for t in (0, 0.03, 0.4):
        ours = np.sum(steady.gains * np.exp(steady.poles * t)).real
        assert ours == pytest.approx((seen.T @ linalg.expm(drift * t) @ cross).item())

    def left_over(omega):
        answer = seen.T @ np.linalg.inv(1j * omega * np.eye(len(drift)) - drift)
        density = (answer @ noise @ answer.conj().T).real.item()
        return density / (1 + INFORMATION_RATE * density) / np.pi

    wiener = sum(integrate.quad(left_over, *ends)[0] for ends in ((0, 100), (100, np.inf)))
    assert steady.smoothed_variance == pytest.approx(wiener, rel=1e-4)


@pytest.mark.parametrize("bins", [30, 208])
def test_the_spectrum_is_the_cosine_transform_of_the_track(bins):
    entries = np.zeros((bins + 1, COLUMNS))
    entries[:, SECONDS], entries[:, INFORMATION] = 0.01 * np.arange(bins + 1), 2.0
    path = entries[:, PRIOR] = np.random.default_rng(0).standard_normal(bins + 1)
    numbers = np.arange(1, bins - 1)
    bands = Spectrum.of(entries, 1).between(numbers, numbers + 1)
    expected = 0.01 * fft.dct((path[1:] + path[:-1]) / 2, norm="ortho")[numbers] ** 2
    assert bands.power[0] == pytest.approx(expected, abs=1e-12)
    assert bands.turns == pytest.approx(np.pi * numbers / (0.01 * bins))


@pytest.mark.parametrize("is_smooth", [False, True])
@pytest.mark.parametrize("relaxation", [0, 1e-9, 3])
@pytest.mark.parametrize("lines", [(), (Line(50, (0, 0), 1e-9),), (Line(1e4, (0, 1), 1), LINE)])
def test_a_motion_with_no_noise_still_has_a_steady_filter(lines, relaxation, is_smooth):
    steady = Dynamics(0.0, relaxation, (0, 0), is_smooth, lines).steady_filter(INFORMATION_RATE, 0)
    assert np.isfinite(steady.gains).all()
    assert 0 < steady.smoothed_variance <= steady.variance * (1 + 1e-6) < 0.1
