"""Fitting a mirror's response to the photons that came while it stepped.

A photon is background, or Gaussian about the spot's own path plus the mirror's shift. The path is
fitted too, as a random walk, so that wander slower than the steps does not count as response.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded, solveh_banded
from scipy.optimize import minimize
from scipy.special import ndtr

Floats = NDArray[np.float64]

SIGNIFICANT = 6.0

_PHOTONS_PER_KNOT = 4
# The spot's variance over that of the path's step: about a fifth of its width from knot to knot.
_STIFFNESS = 25.0


@dataclass(frozen=True)
class Steps:
    """Photons, and commands as offsets from rest. Times are seconds on the detector's clock."""

    times: Floats
    places: Floats
    sent: Floats
    commands: Floats

    def mirror(self, delay: float, lag: float) -> Floats:
        """Where such a mirror is at each photon."""
        starts = np.concatenate([[min(self.times[0], self.sent[0]) - 1], self.sent + delay])
        goals = np.vstack([np.zeros_like(self.commands[0]), self.commands])
        current = starts.searchsorted(self.times, side="right") - 1
        if lag <= 0:
            return goals[current]
        # What is left to go after each command is its step, plus what remains of the one before.
        bands = np.ones((2, len(starts)))
        bands[1, :-1] = -np.exp(-np.diff(starts) / lag)
        to_go = solve_banded((1, 0), bands, np.diff(goals, axis=0, prepend=0))
        remaining = np.exp((starts[current] - self.times) / lag)
        return goals.take(current, 0) - to_go.take(current, 0) * remaining[:, None]


@dataclass(frozen=True)
class Spot:
    place: Floats
    sigma: Floats
    rate: float


@dataclass(frozen=True)
class Response:
    matrix: Floats
    delay: float
    lag: float
    significance: Floats
    """For each of the mirror's axes, the standard errors by which it moves the spot."""


def fit_response(
    steps: Steps, spot: Spot, size: Floats, timings: list[tuple[float, float]], dwell: float
) -> Response:
    """The likeliest response, sought from the best of the (delay, lag) pairs in `timings`."""
    fit = _Fit(steps, spot, size)
    still = np.zeros((len(steps.times), len(size)))
    for blur in (5, 4, 3, 3):
        fit.weigh(still, blur)
        fit.solve(still)
    delay, lag = max(timings, key=lambda timing: np.sum(fit.solve(steps.mirror(*timing)) ** 2))
    significance = fit.solve(steps.mirror(delay, lag))
    for blur, reach in ((1.6, 0.2), (1, 0.05), (1, 0.02)):
        mirror = steps.mirror(delay, lag)
        for _ in range(3):
            fit.weigh(mirror, blur)
            significance = fit.solve(mirror)
        if significance.max() < SIGNIFICANT - 2:
            break
        delay, lag = fit.retime(delay, lag, dwell, reach)
    mirror = steps.mirror(delay, lag)
    fit.weigh(mirror, 1)
    fit.solve(mirror)
    return Response(fit.matrix, delay, lag, significance)


class _Fit:
    """Expectation and maximisation, over which photons are the spot's."""

    def __init__(self, steps: Steps, spot: Spot, size: Floats) -> None:
        self.matrix = np.zeros((len(size), len(size)))
        self._steps, self._size, self._sigma = steps, size, spot.sigma
        elapsed = steps.times - steps.times[0]
        self._knots = (elapsed * spot.rate / _PHOTONS_PER_KNOT).astype(np.intp)
        self._path = np.broadcast_to(spot.place, steps.places.shape)
        self._roughness = 0.0
        self._share = min(spot.rate * elapsed[-1] / len(elapsed), 0.95)
        self._weights, self._places = np.ones(len(elapsed)), steps.places

    def weigh(self, mirror: Floats, blur: float) -> None:
        """Find each photon's chance of being signal, for a spot `blur` times as wide."""
        centres, sigma = self._path + mirror @ self.matrix.T, self._sigma
        odds = self._odds(centres, sigma * blur)
        self._weights = odds / (1 + odds)
        # An edge cuts off one side of the spot, which pulls the rest inwards by this much.
        inside = np.clip(centres, -0.5 - sigma, self._size - 0.5 + sigma)
        low, high = (-0.5 - inside) / sigma, (self._size - 0.5 - inside) / sigma
        pull = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / (ndtr(high) - ndtr(low))
        self._places = self._steps.places - sigma * pull / math.sqrt(math.tau)

    def solve(self, mirror: Floats) -> Floats:
        """Fit the path and the matrix together. Returns each axis's significance."""
        knots, weights, dims = self._knots, self._weights[:, None], len(self._size)
        count = int(knots[-1]) + 2
        bands = np.full((2, count), -_STIFFNESS)
        bands[1] = np.bincount(knots, self._weights, count) + 2 * _STIFFNESS + 1e-9
        bands[1, [0, -1]] -= _STIFFNESS
        columns = np.hstack([mirror, self._places])
        sums = np.column_stack([np.bincount(knots, part, count) for part in (columns * weights).T])
        smooth = solveh_banded(bands, sums)
        moments = (mirror * weights).T @ columns - sums[:, :dims].T @ smooth
        covariance = np.linalg.inv(moments[:, :dims] + 1e-30 * np.eye(dims))
        self.matrix = (covariance @ moments[:, dims:]).T
        path = smooth[:, dims:] - smooth[:, :dims] @ self.matrix.T
        self._path = path.take(knots, 0)
        self._roughness = _STIFFNESS / 2 * np.sum((np.diff(path, axis=0) / self._sigma) ** 2)
        moved = np.linalg.norm(self.matrix / self._sigma[:, None], axis=0)
        return moved / np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))

    def retime(self, delay: float, lag: float, dwell: float, reach: float) -> tuple[float, float]:
        """The likeliest delay and lag nearby, looking first within `reach` of a dwell."""

        def timing(guess: Floats) -> tuple[float, float]:
            return abs(guess[0]) * dwell, min(abs(guess[1]), 2) * dwell

        def surprise(guess: Floats) -> float:
            # The path and the matrix are fitted afresh, or they would hold the timing where it is.
            mirror = self._steps.mirror(*timing(guess))
            self.solve(mirror)
            odds = self._odds(self._path + mirror @ self.matrix.T, self._sigma)
            return self._roughness - np.log1p(odds).sum()

        # A longer lag looks much like a shorter delay.
        simplex = np.array([delay, lag]) / dwell + reach * np.array([[0, 0], [1, 0], [-0.5, 1]])
        options = {"initial_simplex": simplex, "maxfev": 20, "xatol": 5e-3, "fatol": 0.1}
        best = minimize(surprise, simplex[0], method="Nelder-Mead", options=options).x
        self.solve(self._steps.mirror(*timing(best)))
        return timing(best)

    def _odds(self, centres: Floats, sigma: Floats) -> Floats:
        distances = (self._steps.places - centres) ** 2 @ sigma**-2
        peak = np.prod(self._size / (sigma * math.sqrt(math.tau)))
        return self._share / (1 - self._share) * peak * np.exp(-np.minimum(distances, 200) / 2)
