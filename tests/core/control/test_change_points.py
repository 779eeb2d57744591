import itertools

import numpy as np
import pytest
from scipy.special import beta
from scipy.stats import multivariate_normal

from photonlock.core import PhotonlockError
from photonlock.core.control.change_points import ChangePointFilter
from tests.oracles.change_points import exact_posteriors

MEAN, COV = np.array([1.0, -0.5]), np.array([[1.0, 0.3], [0.3, 2.0]])


def make(**options):
    return ChangePointFilter(MEAN, COV, **{"change_probability": 0.02} | options)


def series(steps=90):
    rng = np.random.default_rng(1)
    thetas = np.repeat([[1.0, 1.0], [-0.5, 1.5], [2.0, -1.0]], steps // 3, axis=0)
    phis = rng.normal(size=(steps, 2))
    return phis, (thetas * phis).sum(axis=1) + rng.normal(size=steps)


@pytest.mark.parametrize(
    ("rho", "tilt", "particles", "tolerance"),
    [(0.02, 1, 20_000, 0.08), (0.02, 5, 20_000, 0.08), (0, 5, 3, 1e-12), (1, 5, 3, 1e-12)],
)
def test_filtered_means_match_the_exact_recursion(rho, tilt, particles, tolerance):
    phis, ys = series()
    exact = [mean for mean, _ in exact_posteriors(MEAN, COV, phis, ys, [1] * 90, [rho] * 90)]
    means = make(change_probability=rho, tilt=tilt, particles=particles).run(phis, ys)
    np.testing.assert_allclose(means, exact, atol=tolerance)


def test_moments_look_one_step_ahead_with_each_steps_noise_and_probability():
    phis, ys = series()
    noises, rhos = np.tile([0.5, 1, 3], 30), np.tile([0.1, 0], 45)
    tracked = make(change_probability=0.3, particles=20_000)
    exact = exact_posteriors(MEAN, COV, phis, ys, noises, rhos)
    for *observation, (mean, second) in zip(phis, ys, noises, rhos, exact, strict=True):
        tracked.update(*observation)
        ahead, second_ahead = tracked.moments()
        np.testing.assert_allclose(ahead, 0.7 * mean + 0.3 * MEAN, atol=0.05)
        prior_second = COV + np.outer(MEAN, MEAN)
        np.testing.assert_allclose(second_ahead, 0.7 * second + 0.3 * prior_second, atol=0.12)


def test_an_unknown_probability_matches_enumeration_of_every_history():
    ys, total, weighted = np.array([2.5, -2.0, 3.0, -2.5, 1.5, 2.0, 0.0]), 0.0, 0.0
    for changes in itertools.product((0, 1), repeat=len(ys)):
        segment = np.cumsum(changes)
        likelihood = multivariate_normal.pdf(ys, cov=np.eye(7) + (segment[:, None] == segment))
        weight = likelihood * beta(1 + sum(changes), 4 + len(ys) - sum(changes))
        last = ys[segment == segment[-1]]
        total, weighted = total + weight, weighted + weight * last.sum() / (len(last) + 1)
    tracked = ChangePointFilter(0, 1, change_probability=0, particles=20_000, beta_prior=(1, 4))
    assert tracked.run(np.ones((7, 1)), ys)[-1, 0] == pytest.approx(weighted / total, abs=0.02)


def test_the_seed_alone_decides_the_result():
    phis, ys = series()
    stepped, whole = make(seed=3), make(seed=3)
    for phi, y in zip(phis, ys, strict=True):
        stepped.update(phi, y)
    means = whole.run(phis, ys)
    np.testing.assert_array_equal(stepped.moments()[1], whole.moments()[1])
    assert not np.array_equal(means, make(seed=4).run(phis, ys))


@pytest.mark.parametrize("wild", [1e3, 1e30, -1.7e308])
@pytest.mark.parametrize("resample_at", [1, np.inf])
def test_a_wild_observation_leaves_everything_finite(wild, resample_at):
    phis, ys = series()
    ys[10:13] = wild, -wild, wild
    tracked = make(resample_at=resample_at)
    means = tracked.run(phis, ys)
    assert np.isfinite(means).all() and np.isfinite(tracked.moments()[1]).all()
    assert tracked.cloud.weights.sum() == pytest.approx(1)
    assert np.abs(means[-1]).max() < 5


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda f: f.update([1, 1], np.nan), "y must be finite"),
        (lambda f: f.update([1, np.inf], 0), "phi within"),
        (lambda f: f.update([1], 0), "shape"),
        (lambda f: f.update([1, 1], 0, 0), "noise_variance"),
        (lambda f: f.update([1, 1], 0, 1, -1), "change_probability"),
        (lambda f: f.run(np.ones((2, 2)), [1, np.inf]), "y must be finite"),
        (lambda f: f.run(np.ones((2, 2)), [1]), "shapes"),
        (lambda _: make(tilt=0), "tilt"),
        (lambda _: make(particles=0), "particles"),
        (lambda _: make(beta_prior=(0, 1)), "beta_prior"),
        (lambda _: ChangePointFilter(MEAN, -COV, change_probability=0), "semidefinite"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(attempt, cause):
    tracked = make()
    with pytest.raises(PhotonlockError, match=cause):
        attempt(tracked)
    np.testing.assert_array_equal(tracked.moments()[1], make().moments()[1])
