import numpy as np
import pytest

from photonlock.core.compiler.jit import compiled
from photonlock.core.errors import PhotonlockError
from photonlock.core.evidence.fading import (
    Fading,
    brightness_at,
    count_fading_photon,
    peek_brightness,
)
from photonlock.core.fading import (
    Exponential,
    FadingModel,
    Polynomial,
    exact_driven,
    exact_rates,
    live_rates,
)
from tests.oracles.fading import draw_counts, in_continuous_time, on_a_grid

pytestmark = pytest.mark.slow

MODEL = FadingModel(A=0.9, Q=0.19, C=1.5, first_variance=1)
MODELS = [MODEL, FadingModel(-0.6, 0.5, 0.8, 2.0), FadingModel(0, 1, 1)]
COUNTS = [1, 0, 2, 3, 1, 0, 0, 4]


def test_known_rates():
    known = [1.227273, 0.443308, 1.528526, 2.612480, 1.564981, 0.509404, 0.318997, 2.601418]
    assert exact_rates(MODEL, COUNTS) == pytest.approx(known, abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_exact_rates_match_a_grid(model):
    counts = draw_counts(model, 100, seed=1)
    assert exact_rates(model, counts) == pytest.approx(on_a_grid(model, counts)[0], rel=1e-9)


def test_the_most_photons_allowed_stay_accurate():
    counts = [40] * 25
    assert exact_rates(MODEL, counts) == pytest.approx(on_a_grid(MODEL, counts)[0], rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("f", "function"),
    [
        (Exponential(quadratic=-0.05), lambda a: np.exp(-0.05 * a**2)),
        (Exponential(-0.9, 0.03, -0.2), lambda a: -0.9 * np.exp(0.03 * a**2 - 0.2 * a)),
        (Polynomial([1, 0, -0.02]), lambda a: 1 - 0.02 * a**2),
        (Polynomial([0.8, 0.1, 0.05, -0.01]), lambda a: 0.8 + a / 10 + a**2 / 20 - a**3 / 100),
    ],
)
def test_the_driven_quantity_matches_a_grid(model, f, function):
    counts = [*COUNTS, *draw_counts(model, 22, seed=2)]
    expected = on_a_grid(model, counts, function)[1]
    assert exact_driven(model, counts, f) == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_quantity_that_is_zero_by_symmetry():
    expected = on_a_grid(MODEL, COUNTS, lambda a: a)[1]
    assert exact_driven(MODEL, COUNTS, Polynomial([0, 1])) == pytest.approx(expected, abs=1e-9)
    assert exact_driven(MODEL, COUNTS, Polynomial([0])).tolist() == [1] + [0] * 7


def test_an_empty_record_has_no_estimates():
    assert len(exact_rates(MODEL, [])) == len(live_rates(MODEL, [])) == 0


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: FadingModel(1, 1, 1), "unstable"),
        (lambda: FadingModel(np.nan, 1, 1), "A must be a number"),
        (lambda: FadingModel(0.5, 0, 1), "Q must be positive"),
        (lambda: FadingModel(0.5, 1, -1), "C must be positive"),
        (lambda: FadingModel(0.5, 1, 1, 0), "first_variance must be positive"),
        (lambda: Polynomial([]), "one or more"),
        (lambda: Exponential(linear=np.inf), "linear must be a number"),
        (lambda: exact_rates(MODEL, [1, -1]), "-1 at step 1"),
        (lambda: live_rates(MODEL, [0.5]), "whole numbers"),
        (lambda: live_rates(MODEL, [[1], [1, 2]]), "one for each step"),
        (lambda: exact_rates(MODEL, [2] * 501), "too long.*first 500 steps"),
        (lambda: exact_driven(MODEL, COUNTS, Exponential(quadratic=9)), "no finite mean"),
        (lambda: exact_driven(MODEL, COUNTS, Exponential(scale=1e50)), "overflows at step 7"),
        (lambda: exact_driven(MODEL, [2] * 200, Polynomial([1, 0, -0.5])), "rounding"),
    ],
)
def test_refusals_give_the_reason(call, reason):
    with pytest.raises(PhotonlockError, match=reason):
        call()


@pytest.mark.statistical
def test_live_rates_stay_near_a_grid_for_a_million_steps():
    counts = draw_counts(MODEL, 1_000_000, seed=3)
    errors = live_rates(MODEL, counts) / on_a_grid(MODEL, counts, reach=7, points=71)[0] - 1
    assert np.sqrt(np.mean(errors**2)) < 0.02


@compiled
def _follow(fadings, times, odds, mean_rate):
    peeked, brightness = np.empty(len(times)), np.empty(len(times))
    for index in range(len(times)):
        peeked[index] = peek_brightness(fadings[0], times[index], mean_rate)
        brightness[index] = brightness_at(fadings[0], times[index], mean_rate)
        odd = odds[index] * brightness[index]
        count_fading_photon(fadings[0], odd / (1 + odd))
    return peeked, brightness


def follow(times, odds, mean_rate, fading_time):
    fadings = Fading.zeros()
    fadings[0].time = fading_time
    fadings[0].begin(0)
    peeked, brightness = _follow(fadings, np.array(times), np.array(odds), mean_rate)
    assert peeked == pytest.approx(brightness)
    return brightness


def test_uncertain_photons_at_uneven_times_match_a_grid():
    rng, tick, mean_rate, fading_time = np.random.default_rng(4), 1e-4, 1000.0, 0.02
    memory = np.exp(-tick / fading_time)
    signal = draw_counts(FadingModel(memory, 1 - memory**2, (mean_rate * tick) ** 0.5), 10_000, 5)
    ticks = np.repeat(np.arange(10_000), signal + rng.poisson(0.05, 10_000))
    odds = np.full(len(ticks), 2.0)
    expected = in_continuous_time(np.diff(ticks, prepend=0), odds, mean_rate, fading_time, tick)
    errors = follow(ticks * 100_000, odds, mean_rate, fading_time) / expected - 1
    assert np.sqrt(np.mean(errors**2)) < 0.02


def test_a_silence_is_the_same_however_it_is_cut():
    whole = follow([0, 5_000_000], [9.0, 0.0], 1000.0, 0.02)
    cut = follow([0, 1, 1, 70_000, 5_000_000], [9.0, 0.0, 0.0, 0.0, 0.0], 1000.0, 0.02)
    assert cut[-1] == pytest.approx(whole[-1], rel=1e-12)


@pytest.mark.parametrize("fading_time", [1e-300, 1e-9, 1.0, 1e300])
@pytest.mark.parametrize("mean_rate", [0.0, 1.0, 1e9])
def test_brightness_stays_positive_through_bursts_and_silences(mean_rate, fading_time):
    times = np.repeat([0, 1, 10**9, 5, 2**62], 2000)
    odds = np.random.default_rng(6).choice([0, 1e-300, 0.1, 1e30], len(times))
    brightness = follow(times, odds, mean_rate, fading_time)
    assert np.all(np.isfinite(brightness) & (brightness > 0))
