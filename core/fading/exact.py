"""The exact filters of Evans and Krishnamurthy (1999): theorems 8, 10 and 12."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats
from ..errors import PhotonlockError
from .model import Exponential, FadingModel, Polynomial, as_counts
from .series import Series

MOST_DEGREE = 2000
TOLERANCE = 1e-6

_LOG_LARGEST = math.log(sys.float_info.max)


class _Density(NamedTuple):
    """polynomial(a) × exp(pull a - precision a² / 2), not normalised."""

    polynomial: Series
    precision: float
    pull: float = 0.0

    def drifted(self, model: FadingModel) -> "_Density":
        spread = self.precision * model.Q + model.A**2
        variance = model.Q / _integrable(spread)
        gain, mean = model.A / spread, variance * self.pull
        polynomial = self.polynomial.blurred(mean, variance, self.polynomial.size).stretched(gain)
        log_factor = (mean * self.pull - math.log(spread)) / 2
        return _Density(polynomial.scaled(log_factor), self.precision / spread, gain * self.pull)

    def counted(self, model: FadingModel, count: int) -> "_Density":
        precision = self.precision + 2 * model.C**2
        return _Density(self.polynomial.raised(2 * count), precision, self.pull)

    def times(self, f: Exponential | Polynomial) -> "_Density":
        if isinstance(f, Polynomial):
            return self._replace(polynomial=self.polynomial.times(Series.of(f.coefficients)))
        polynomial = self.polynomial.times(Series.of([f.scale]))
        return _Density(polynomial, self.precision - 2 * f.quadratic, self.pull + f.linear)

    def scaled(self, log_factor: float) -> "_Density":
        return self._replace(polynomial=self.polynomial.scaled(log_factor))

    def integral(self, power: int = 0) -> tuple[float, float]:
        """That of a^power times the density, as a log bound and a share of it."""
        variance = 1 / _integrable(self.precision)
        mean = variance * self.pull
        log_bound, share = self.polynomial.raised(power).blurred(mean, variance, 1)
        log_factor = (mean * self.pull + math.log(2 * math.pi * variance)) / 2
        return float(log_bound[0]) + log_factor, float(share[0])

    def rounding(self) -> float:
        """A step's relative error: a logarithm's last place grows with its size."""
        size = self.polynomial.size
        logs = size * (math.log(size) + abs(math.log(self.precision)))
        return sys.float_info.epsilon * (8 + logs + self.pull * self.pull / self.precision)


def exact_rates(model: FadingModel, counts: ArrayLike) -> Floats:
    """The expected (C a[k])² at each step k, given the counts up to and including its own."""
    record, rates, error = _short_record(counts, 0), [], 0.0
    for step, (posterior, _) in enumerate(_posteriors(model, record)):
        error += posterior.rounding()
        if error > TOLERANCE:
            raise _inaccurate(step)
        rates.append(model.C**2 * math.exp(posterior.integral(2)[0]))
    return np.array(rates, np.float64)


def exact_driven(model: FadingModel, counts: ArrayLike, f: Exponential | Polynomial) -> Floats:
    """The expected s[k] given the counts up to step k, where s[0] = 1 and s[k+1] = f(a[k]) s[k]."""
    if not isinstance(f, Exponential | Polynomial):
        raise PhotonlockError(f"f must be an Exponential or a Polynomial (got {f!r})")
    record = _short_record(counts, len(f.coefficients) - 1 if isinstance(f, Polynomial) else 0)
    weighed, estimates, error, log_before = _prior(model), [], 0.0, 0.0
    for step, (posterior, log_evidence) in enumerate(_posteriors(model, record)):
        if step:
            weighed = weighed.times(f).drifted(model)
        weighed = weighed.counted(model, record[step]).scaled(-log_evidence)
        log_bound, share = weighed.integral()
        error += posterior.rounding() + weighed.rounding()
        log_size = log_bound + math.log(abs(share)) if share else -math.inf
        # Where s passes through zero, its error is judged against the step before.
        if not log_bound + math.log(error / TOLERANCE) <= max(log_size, log_before):
            raise _inaccurate(step)
        if not log_size < _LOG_LARGEST:
            raise PhotonlockError(f"the driven quantity overflows at step {step}")
        estimates.append(math.copysign(math.exp(log_size), share))
        log_before = log_size
    return np.array(estimates, np.float64)


def _prior(model: FadingModel) -> _Density:
    return _Density(Series.of([1.0]), 1 / model.starting_variance)


def _posteriors(model: FadingModel, record: NDArray[np.int64]) -> Iterator[tuple[_Density, float]]:
    """Each step's normalised posterior, with the logarithm of what it was divided by."""
    density = _prior(model)
    for count in record:
        density = density.counted(model, count)
        log_evidence, _ = density.integral()
        density = density.scaled(-log_evidence)
        yield density, log_evidence
        density = density.drifted(model)


def _short_record(counts: ArrayLike, degree_per_step: int) -> NDArray[np.int64]:
    record = as_counts(counts)
    degrees = 2 * np.cumsum(record) + degree_per_step * np.arange(len(record))
    if len(record) and degrees[-1] > MOST_DEGREE:
        raise PhotonlockError(
            f"the record is too long for the exact filter: its polynomial would reach degree "
            f"{degrees[-1]:,}, and the limit is {MOST_DEGREE:,}. Give it the first "
            f"{np.count_nonzero(degrees <= MOST_DEGREE):,} steps, or use live_rates for the rate"
        )
    return record


def _integrable(precision: float) -> float:
    if not precision > 0:
        raise PhotonlockError(
            "the model is unstable: f grows so fast with the amplitude that the driven quantity "
            "has no finite mean. Lower its quadratic term"
        )
    return precision


def _inaccurate(step: int) -> PhotonlockError:
    return PhotonlockError(
        f"the record is too long for the exact filter: at step {step:,}, rounding could exceed "
        f"{TOLERANCE:g} of the result. Give it the first {step:,} steps"
    )
