"""The known values are from the textbook forms of each kind of noise."""

import numpy as np
import pytest

from photonlock.service.report.statistics import Allan, Envelope, Moments, Spectrum

STEP, COUNT, HERTZ = 0.01, 2**19, 1.3
TIMES = np.arange(COUNT) * STEP
WHITE = np.random.default_rng(0).normal(0, 0.3, (COUNT, 1))
WALK = WHITE.cumsum(axis=0)
SINE = 2 * np.sin(2 * np.pi * HERTZ * TIMES)[:, None]


def fed(kind, samples):
    statistic = kind(STEP, 1)
    for part in np.array_split(samples, 37):
        statistic.add(part)
    axis, values = statistic.result()
    return axis, values[:, 0]


@pytest.mark.parametrize(
    ("samples", "known"),
    [
        (WHITE, lambda f: 2 * 0.3**2 * STEP),
        (WALK, lambda f: 2 * 0.3**2 * STEP / (2 * np.sin(np.pi * f * STEP)) ** 2),
    ],
)
def test_the_spectrum_of_noise(samples, known):
    hertz, density = fed(Spectrum, samples)
    assert hertz[0] < 0.002 and np.all(np.diff(hertz) > 0)
    for low in 0.1, 1, 10:
        band = (low < hertz) & (hertz < 5 * low)
        assert np.mean((density / known(hertz))[band]) == pytest.approx(1, rel=0.05)


def test_a_sines_power_is_at_its_frequency_and_has_no_alias():
    hertz, density = fed(Spectrum, SINE)
    assert np.trapezoid(density, hertz) == pytest.approx(2, rel=0.05)
    assert density[np.abs(hertz / HERTZ - 1) > 0.3].max() < 1e-4 * density.max()


@pytest.mark.parametrize(
    ("samples", "known"),
    [
        (WHITE, lambda n: 0.3 / np.sqrt(n)),
        (WALK, lambda n: 0.3 * np.sqrt((2 * n**2 + 1) / (6 * n))),
        (SINE, lambda n: 2 * np.sin(np.pi * HERTZ * STEP * n) ** 2 / (np.pi * HERTZ * STEP * n)),
    ],
)
def test_the_allan_deviation(samples, known):
    seconds, deviations = fed(Allan, samples)
    assert deviations[:10] == pytest.approx(known(seconds[:10] / STEP), rel=0.05)


def test_gaps_are_left_out():
    gappy = np.where(TIMES[:, None] % 100 < 10, np.nan, WHITE)
    assert fed(Allan, gappy)[1][3] == pytest.approx(0.3 / np.sqrt(8), rel=0.05)
    assert np.nanmedian(fed(Spectrum, gappy)[1]) == pytest.approx(2 * 0.3**2 * STEP, rel=0.05)


def test_moments_and_envelopes_equal_those_of_the_whole():
    moments, envelope, values = Moments(1), Envelope(1), 1e3 + WALK
    for times, part in zip(
        np.array_split(1.8e9 + TIMES, 9), np.array_split(values, 9), strict=True
    ):
        moments.add(times, part)
        envelope.add(times, part)
    assert moments.variance == pytest.approx(values.var())
    assert moments.trend[1] / moments.trend[0] == pytest.approx(np.polyfit(TIMES, values, 1)[0, 0])
    _, least, mean, most = envelope.result()
    assert (least.min(), most.max()) == (values.min(), values.max()) and 400 <= len(mean) <= 800
