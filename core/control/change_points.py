"""The change-point particle filter of Chen, Lai and Wu (2009), with their equation numbers.

The model is y = θᵀφ + noise, where at each step θ is redrawn from its prior with probability ρ.
A particle is a guess at the last change, and given that, θ is Gaussian. Compiled callers pass a
filter's `cloud` to `step` and `predict_moments`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats
from ..compiler.jit import inlined, kernel
from ..errors import PhotonlockError

OWN_PROBABILITY = -1.0
"""In place of a step's ρ: use the filter's own."""

# With these bounds no square overflows, and the weights never sum to 0.
_LARGEST = 1e50
_SMALLEST = 1e-100
# Tilting further would starve the particles that keep θ.
_MOST_TILTED = 0.5


class Cloud(NamedTuple):
    """With M particles, rows below M are theirs, row M is a change now, and the last the prior."""

    means: Floats
    covariances: Floats
    changes: Floats
    """n₁ + α of (29), for each row."""
    weights: Floats
    scratch: Floats
    """Rows for Vφ, squared standard innovations, and inverse predictive deviations."""
    tallies: Floats
    """t + α + β of (29), and the number of resamplings."""
    random_state: NDArray[np.uint64]
    change_probability: float
    """NaN if ρ is unknown."""
    tilt: float
    resample_at: float


class ChangePointFilter:
    """Changes are proposed with `tilt` times ρ. Particles are resampled when the weights' squared
    coefficient of variation reaches `resample_at`. Given `beta_prior` = (α, β), ρ is learnt and
    `change_probability` is not used.
    """

    def __init__(
        self,
        prior_mean: ArrayLike,
        prior_cov: ArrayLike,
        *,
        change_probability: float,
        tilt: float = 5.0,
        particles: int = 50,
        seed: int = 0,
        resample_at: float = 1.0,
        beta_prior: tuple[float, float] | None = None,
    ) -> None:
        mean, covariance = _checked_prior(prior_mean, prior_cov)
        alpha, beta = (1.0, 1.0) if beta_prior is None else beta_prior
        _check_probability(change_probability)
        _require(1 <= tilt < math.inf, "tilt must be finite and 1 or more", tilt)
        _require(particles >= 1, "particles must be 1 or more", particles)
        _require(seed >= 0, "seed must be 0 or more", seed)
        _require(resample_at >= 0, "resample_at must be 0 or more", resample_at)
        proper = 0 < alpha < math.inf and 0 < beta < math.inf
        _require(proper, "beta_prior must be two finite numbers above 0", beta_prior)
        # Resampling copies through M spare rows.
        rows = 2 * particles + 2
        self.cloud = Cloud(
            np.tile(mean, (rows, 1)),
            np.tile(covariance, (rows, 1, 1)),
            np.full(rows, float(alpha)),
            np.full(particles, 1 / particles),
            np.zeros((3, max(particles + 1, len(mean)))),
            np.array([alpha + beta, 0], np.float64),
            np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64),
            float(change_probability) if beta_prior is None else math.nan,
            float(tilt),
            float(resample_at),
        )
        # numba takes a plain tuple several times faster than a named one.
        self._fields, self._size = tuple(self.cloud), len(mean)

    @property
    def resamplings(self) -> int:
        return int(self.cloud.tallies[1])

    def update(
        self,
        phi: ArrayLike,
        y: float,
        noise_variance: float = 1.0,
        change_probability: float | None = None,
    ) -> None:
        """Take one observation. A refused one leaves the filter as it was."""
        phi = np.ascontiguousarray(phi, np.float64)
        if phi.shape != (self._size,):
            raise PhotonlockError(f"phi must have shape ({self._size},) (got {phi.shape})")
        if change_probability is None:
            change_probability = OWN_PROBABILITY
        else:
            _check_probability(change_probability)
        if not _step(self._fields, phi, float(y), float(noise_variance), float(change_probability)):
            raise _bad_observation(phi, y, noise_variance)

    def moments(self) -> tuple[Floats, Floats]:
        """E θ and E θθᵀ, one step ahead."""
        mean, second_moment = np.empty(self._size), np.empty((self._size, self._size))
        _predict_moments(self._fields, mean, second_moment)
        return mean, second_moment

    def run(self, phis: ArrayLike, ys: ArrayLike) -> Floats:
        """E θ after each step, shaped (steps, parameters) like `phis`. The noise has variance 1."""
        phis, ys = np.ascontiguousarray(phis, np.float64), np.ascontiguousarray(ys, np.float64)
        rule = f"phis and ys must have shapes (steps, {self._size}) and (steps,)"
        _require(ys.ndim == 1 and phis.shape == (len(ys), self._size), rule, (phis.shape, ys.shape))
        for bad in np.flatnonzero(~(np.isfinite(ys) & (np.abs(phis) <= _LARGEST).all(axis=1))):
            raise _bad_observation(phis[bad], ys[bad], 1.0)
        means = np.zeros_like(phis)
        _run(self.cloud, phis, ys, means)
        return means


def _require(holds: bool, rule: str, got: object) -> None:
    if not holds:
        raise PhotonlockError(f"{rule} (got {got})")


def _check_probability(probability: float) -> None:
    _require(0 <= probability <= 1, "change_probability must be from 0 to 1", probability)


def _checked_prior(prior_mean: ArrayLike, prior_cov: ArrayLike) -> tuple[Floats, Floats]:
    mean = np.atleast_1d(np.asarray(prior_mean, np.float64))
    covariance = np.atleast_2d(np.asarray(prior_cov, np.float64))
    for name, values in (("prior_mean", mean), ("prior_cov", covariance)):
        _require(bool((abs(values) <= _LARGEST).all()), f"{name} must be within ±1e50", values)
    _require(mean.ndim == 1 and mean.size > 0, "prior_mean must be a vector", mean)
    _require(covariance.shape == 2 * mean.shape, "prior_cov must match prior_mean", covariance)
    symmetric, rounding = (covariance + covariance.T) / 2, 1e-12 * abs(covariance).max()
    flaw = max(abs(covariance - symmetric).max(), -np.linalg.eigvalsh(symmetric).min())
    _require(flaw <= rounding, "prior_cov must be symmetric and positive semidefinite", covariance)
    return mean, symmetric


def _bad_observation(phi: Floats, y: float, noise_variance: float) -> PhotonlockError:
    return PhotonlockError(
        "y must be finite, phi within ±1e50 and noise_variance from 1e-100 to 1e50 "
        f"(got {y}, {phi} and {noise_variance})"
    )


@kernel
def step(cloud: Cloud, phi: Floats, y: float, noise_variance: float, probability: float) -> bool:
    """Take one observation, or return False if it is not usable."""
    usable = math.isfinite(y) and _SMALLEST <= noise_variance <= _LARGEST
    for value in phi:
        usable = usable and abs(value) <= _LARGEST
    if not usable:
        return False
    # Resampling only adds noise to an estimate, so it waits until the last one has been read.
    if _squared_variation(cloud.weights) >= cloud.resample_at:
        _resample(cloud)
    changed_now = len(cloud.weights)
    _copy_row(cloud, len(cloud.means) - 1, changed_now)
    for row in range(changed_now + 1):
        _least_squares(cloud, row, phi, y, noise_variance)
    _draw_changes(cloud, probability)
    return True


@kernel
def predict_moments(cloud: Cloud, mean: Floats, second_moment: Floats) -> None:
    """(21): each particle keeps its θ with probability 1 − ρ, and otherwise takes the prior."""
    mean[:] = 0.0
    second_moment[:] = 0.0
    prior_share = 0.0
    for particle, weight in enumerate(cloud.weights):
        rho = _own_probability(cloud, particle)
        _add_moments(cloud, particle, weight * (1 - rho), mean, second_moment)
        prior_share += weight * rho
    _add_moments(cloud, len(cloud.means) - 1, prior_share, mean, second_moment)


@kernel
def _step(fields: Any, phi: Floats, y: float, noise_variance: float, probability: float) -> bool:
    return step(Cloud(*fields), phi, y, noise_variance, probability)


@kernel
def _predict_moments(fields: Any, mean: Floats, second_moment: Floats) -> None:
    predict_moments(Cloud(*fields), mean, second_moment)


@kernel
def _run(cloud: Cloud, phis: Floats, ys: Floats, means: Floats) -> None:
    for t in range(len(ys)):
        step(cloud, phis[t], ys[t], 1.0, OWN_PROBABILITY)
        for i in range(means.shape[1]):
            for particle, weight in enumerate(cloud.weights):
                means[t, i] += weight * cloud.means[particle, i]  # (15)


@inlined
def _least_squares(cloud: Cloud, row: int, phi: Floats, y: float, noise_variance: float) -> None:
    """(14), by the matrix inversion lemma. It leaves the terms of (16) in the scratch rows."""
    means, covariances, leverage = cloud.means, cloud.covariances, cloud.scratch[0]
    innovation, spread = y, 0.0
    for i in range(len(phi)):
        total = 0.0
        for j in range(len(phi)):
            total += covariances[row, i, j] * phi[j]
        leverage[i] = total
        spread += phi[i] * total
        innovation -= phi[i] * means[row, i]
    scale = 1 / math.sqrt(noise_variance + max(spread, 0.0))
    surprise = min(max(innovation * scale, -_LARGEST), _LARGEST)
    cloud.scratch[1, row], cloud.scratch[2, row] = surprise**2, scale
    if spread > 0:
        for i in range(len(phi)):
            means[row, i] += leverage[i] * scale * surprise
            for j in range(len(phi)):
                covariances[row, i, j] -= (leverage[i] * scale) * (leverage[j] * scale)


@inlined
def _draw_changes(cloud: Cloud, probability: float) -> None:
    """Draw each Iₜ from (16) with ρ tilted, and correct its weight by (12)."""
    weights, surprises, scales = cloud.weights, cloud.scratch[1], cloud.scratch[2]
    changed_now, counted = len(weights), probability == OWN_PROBABILITY
    least = math.inf
    for row in range(changed_now + 1):
        least = min(least, surprises[row])
    if_changed = _relative_density(surprises[changed_now] - least, scales[changed_now])
    total = 0.0
    for particle in range(changed_now):
        rho = _own_probability(cloud, particle) if counted else probability
        tilted = max(rho, min(cloud.tilt * rho, _MOST_TILTED))
        a = tilted * if_changed
        b = (1 - tilted) * _relative_density(surprises[particle] - least, scales[particle])
        if _uniform(cloud) * (a + b) < a:
            changes = cloud.changes[particle] + counted
            _copy_row(cloud, changed_now, particle)
            cloud.changes[particle] = changes
            weights[particle] *= (a + b) * rho / tilted
        else:
            weights[particle] *= (a + b) * (1 - rho) / (1 - tilted)
        total += weights[particle]
    for particle in range(changed_now):
        weights[particle] = max(weights[particle] / total, _SMALLEST)
    cloud.tallies[0] += counted


@inlined
def _relative_density(excess_surprise: float, scale: float) -> float:
    return max(scale * math.exp(-0.5 * excess_surprise), _SMALLEST)


@inlined
def _own_probability(cloud: Cloud, particle: int) -> float:
    """ρ, or as in (29) its posterior mean given this particle's changes."""
    if math.isnan(cloud.change_probability):
        return cloud.changes[particle] / cloud.tallies[0]
    return cloud.change_probability


@inlined
def _squared_variation(weights: Floats) -> float:
    total = 0.0
    for weight in weights:
        total += (len(weights) * weight - 1) ** 2
    return total / len(weights)


@inlined
def _resample(cloud: Cloud) -> None:
    """Residual resampling: ⌊Mw⌋ copies of each, and the rest drawn from what is left over."""
    count, cumulative, total, filled = len(cloud.weights), cloud.scratch[1], 0.0, 0
    for particle in range(count):
        _copy_row(cloud, particle, count + 1 + particle)
    for parent in range(count):
        due = count * cloud.weights[parent]
        for _ in range(min(int(due), count - filled)):
            _copy_row(cloud, count + 1 + parent, filled)
            filled += 1
        total += due - int(due)
        cumulative[parent], cloud.weights[parent] = total, 1 / count
    for particle in range(filled, count):
        parent = int(np.searchsorted(cumulative[: count - 1], _uniform(cloud) * total))
        _copy_row(cloud, count + 1 + parent, particle)
    cloud.tallies[1] += 1


@inlined
def _copy_row(cloud: Cloud, source: int, target: int) -> None:
    cloud.changes[target] = cloud.changes[source]
    for i in range(cloud.means.shape[1]):
        cloud.means[target, i] = cloud.means[source, i]
        for j in range(cloud.means.shape[1]):
            cloud.covariances[target, i, j] = cloud.covariances[source, i, j]


@inlined
def _add_moments(cloud: Cloud, row: int, share: float, mean: Floats, second: Floats) -> None:
    for i in range(len(mean)):
        mean[i] += share * cloud.means[row, i]
        for j in range(len(mean)):
            product = cloud.means[row, i] * cloud.means[row, j]
            second[i, j] += share * (cloud.covariances[row, i, j] + product)


@inlined
def _uniform(cloud: Cloud) -> float:
    """SplitMix64. Passing a NumPy generator to a kernel would cost more than the whole step."""
    cloud.random_state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = cloud.random_state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
