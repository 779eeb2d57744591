"""Au's sequential scheme (1978, chapter 4): the number and times of jumps in a linear chain.

Time is cut into intervals that rarely hold two jumps, and the last four are open to revision.
A jump's size is never frozen: it stays in the filter's covariance, so later sights go on correcting
it. That is the compensation without which an unstable system's error would grow.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .passes import filter_forward, jump_likelihoods

_JUMPS_PER_INTERVAL = 0.15
_OPEN_INTERVALS = 4
_FEWEST_STEPS, _MOST_STEPS = 16, 1024
_QUANTILES = (np.arange(9) + 0.5) / 9


class JumpPrior(NamedTuple):
    """Jumps per second, and the mean and variance of a jump along each axis."""

    rate: float
    mean: float
    variance: float
    axes: int

    def added_to(self, steps: Floats, jumps: Iterable[int]) -> Floats:
        """A copy of `steps`, with a jump at the end of each one that is numbered in `jumps`."""
        steps, states = steps.copy(), steps.shape[2]
        for step in jumps:
            for axis in range(self.axes):
                steps[step, states + axis, axis] += self.variance
                steps[step, 2 * states, axis] += self.mean
        return steps

    def log_factors(self, likelihoods: Floats) -> Floats:
        """The log Bayes factor of a jump at each node, with its size integrated out."""
        curvature, slope = likelihoods[:, :-1], likelihoods[:, -1]
        pull = self.mean * curvature.sum(axis=2)
        at_mean = self.mean * (slope - pull / 2).sum(axis=1)
        left, widened = slope - pull, np.eye(self.axes) + self.variance * curvature
        x, xx = left[:, 0], widened[:, 0, 0]
        determinant, fit = xx, x * x / xx
        if self.axes == 2:
            lean = widened[:, 0, 1] / xx
            rest = widened[:, 1, 1] - lean * lean * xx
            determinant, fit = xx * rest, fit + (left[:, 1] - lean * x) ** 2 / rest
        return at_mean + (self.variance * fit - np.log(determinant)) / 2


class Jump(NamedTuple):
    step: int
    """The step in which it falls: the median of its posterior."""
    alternatives: list[int]
    """Evenly spaced quantiles of that posterior."""


def find_jumps(
    first: Floats, steps: Floats, sights: Floats, seconds: Floats, prior: JumpPrior
) -> list[Jump]:
    """`first` is the belief before the first step, and `seconds` has each step's length."""
    search = _Search(first, steps, sights, seconds, prior)
    edges = [0] * (_OPEN_INTERVALS + 2)
    for edge in _interval_ends(np.cumsum(seconds), _JUMPS_PER_INTERVAL / prior.rate):
        edges = [*edges[1:], edge]
        search.revise(edges[0], edges[1], edge)
    return sorted(search.final + search.recent)


def _interval_ends(elapsed: Floats, length: float) -> Iterator[int]:
    end = 0
    while end < len(elapsed):
        due = int(np.searchsorted(elapsed, elapsed[end] + length))
        end = min(max(due, end + _FEWEST_STEPS), end + _MOST_STEPS, len(elapsed))
        yield end


class _Search:
    def __init__(
        self, first: Floats, steps: Floats, sights: Floats, seconds: Floats, prior: JumpPrior
    ) -> None:
        self.final: list[Jump] = []
        self.recent: list[Jump] = []
        self._steps, self._sights, self._prior = steps, sights, prior
        self._log_priors = np.log(np.maximum(prior.rate * seconds, 1e-300))
        self._beliefs = np.empty((len(steps) + 1, *first.shape))
        self._beliefs[0] = first

    def revise(self, start: int, opened: int, stop: int) -> None:
        """Move or drop each jump from `opened` on, then add jumps while they are probable.

        The closed interval from `start` is read too, so that no posterior is cut off at `opened`.
        """
        self.final += [jump for jump in self.recent if jump.step < start]
        self.recent = [jump for jump in self.recent if jump.step >= start]
        for jump in [jump for jump in self.recent if jump.step >= opened]:
            self.recent.remove(jump)
            self._add_likeliest(start, opened, stop)
        while self._add_likeliest(start, opened, stop):
            pass

    def _add_likeliest(self, start: int, opened: int, stop: int) -> bool:
        taken = [jump.step - start for jump in self.recent]
        steps = self._prior.added_to(self._steps[start:stop], taken)
        sights = self._sights[start:stop]
        innovations = filter_forward(steps, sights, self._beliefs[start : stop + 1])
        log_odds = self._prior.log_factors(jump_likelihoods(steps, sights, innovations))
        # A step so long that it surely holds a jump says nothing for that jump being large.
        log_odds += np.minimum(self._log_priors[start:stop], math.log(_JUMPS_PER_INTERVAL))
        log_odds[taken] = -np.inf
        peak = opened - start + int(np.argmax(log_odds[opened - start :]))
        if not np.isfinite(log_odds[peak]):
            return False
        reach = max((stop - start) // (_OPEN_INTERVALS + 1), 1)
        low = max(peak - reach, 0)
        near = log_odds[low : peak + reach + 1]
        mass = np.cumsum(np.exp(near - near.max()))
        if near.max() + math.log(mass[-1]) <= 0:
            return False
        quantiles = (start + low + np.searchsorted(mass, _QUANTILES * mass[-1])).tolist()
        self.recent.append(Jump(quantiles[len(quantiles) // 2], quantiles))
        return True
