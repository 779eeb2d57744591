"""Polynomials whose coefficients neither overflow nor hide their cancellation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..arrays import Floats


class Series(NamedTuple):
    """Coefficient j, that of x^j, is `share[j] × exp(log_bound[j])`.

    The bound is what it would be had no terms cancelled, so rounding errors are relative to it.
    """

    log_bound: Floats
    share: Floats

    @classmethod
    def of(cls, coefficients: ArrayLike) -> "Series":
        values = np.asarray(coefficients, np.float64)
        with np.errstate(divide="ignore"):
            return cls(np.log(np.abs(values)), np.sign(values))

    @property
    def size(self) -> int:
        return len(self.share)

    def scaled(self, log_factors: float | Floats) -> "Series":
        return Series(self.log_bound + log_factors, self.share)

    def raised(self, power: int) -> "Series":
        """Times x^power."""
        return Series(
            np.concatenate([np.full(power, -np.inf), self.log_bound]),
            np.concatenate([np.zeros(power), self.share]),
        )

    def stretched(self, factor: float) -> "Series":
        """p(factor × x)."""
        if factor == 0:
            return Series(self.log_bound[:1], self.share[:1])
        powers = np.arange(self.size)
        signs = np.where((factor < 0) & (powers % 2 == 1), -1.0, 1.0)
        return Series(self.log_bound + powers * math.log(abs(factor)), self.share * signs)

    def times(self, other: "Series") -> "Series":
        backwards = Series(other.log_bound[::-1], other.share[::-1])
        return _correlate(self.raised(other.size - 1), backwards, self.size + other.size - 1)

    def blurred(self, mean: float, variance: float, terms: int) -> "Series":
        """The first `terms` coefficients of E[p(x + y)], for a Gaussian y."""
        log_factorials = np.array([math.lgamma(power + 1) for power in range(self.size)])
        exponential = Series(-log_factorials, np.ones(self.size))
        halved = exponential.stretched(variance / 2)
        moments = Series.of(np.zeros(self.size))
        evens = min(halved.size, (self.size + 1) // 2)
        moments.log_bound[: 2 * evens : 2] = halved.log_bound[:evens]
        moments.share[: 2 * evens : 2] = 1.0
        if mean:
            log_bound, share = exponential.stretched(mean).times(moments)
            moments = Series(log_bound[: self.size], share[: self.size])
        blurred = _correlate(self.scaled(log_factorials), moments, terms)
        return blurred.scaled(-log_factorials[:terms])


def _correlate(series: Series, weights: Series, terms: int) -> Series:
    """Term i is the sum over r of series[i + r] × weights[r]."""
    used = np.flatnonzero(weights.log_bound > -np.inf)

    def windows(values: Floats, beyond: float) -> Floats:
        padded = np.concatenate([values, np.full(weights.size, beyond)])
        return sliding_window_view(padded, weights.size)[:terms, used]

    logs = windows(series.log_bound, -np.inf) + weights.log_bound[used]
    largest = logs.max(axis=1, initial=-np.inf)
    sizes = np.exp(logs - np.where(largest > -np.inf, largest, 0.0)[:, None])
    bound = np.maximum(sizes.sum(axis=1), 1.0)
    value = np.einsum("ij,ij,j->i", sizes, windows(series.share, 0.0), weights.share[used])
    return Series(largest + np.log(bound), value / bound)
