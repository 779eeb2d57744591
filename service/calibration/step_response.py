"""Fitting a mirror's response to the photons that came while it stepped.

A photon is background, or Gaussian about the spot's own path plus the mirror's shift. The path is
fitted too, as a random walk, so that wander slower than the steps does not count as response.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import minimize, minimize_scalar
from scipy.special import ndtr

from ...core.arrays import Floats
from . import ringing
from .steps import Steps, Timing

SIGNIFICANT = 6.0

# A frame blurs the moment of a step, so a quicker path would take the step for wander.
_PHOTONS_PER_KNOT, _FRAMES_PER_KNOT = 4, 16
# The spot's variance over that of the path's step: about a fifth of its width from knot to knot.
_STIFFNESS = 25.0
# In nats, by which a mirror that rings must beat one that lags.
_EVIDENCE_OF_RINGING = 20.0
# In seconds. The jitter in a host's timing rounds a step off for about as long.
_SHORTEST_RINGING = 0.0005
_LEAST_DAMPING, _MOST_DAMPING = 1e-3, 0.9


@dataclass(frozen=True)
class Spot:
    place: Floats
    sigma: Floats
    rate: float


@dataclass(frozen=True)
class Response:
    matrix: Floats
    timing: Timing
    significance: Floats
    """For each of the mirror's axes, the standard errors by which it moves the spot."""
    overshoot: float
    """How far the mirror went, over how far it was sent."""
    backlash: float | None = None


def fit_response(
    steps: Steps,
    spot: Spot,
    size: Floats,
    timings: list[Timing],
    dwell: float,
    seeks_ringing: bool,
    seeks_backlash: bool = False,
) -> Response:
    """The likeliest response, sought from the best of `timings` and, if asked, from any ringing."""
    fit = _Fit(steps, spot, size)
    still = np.zeros((len(steps.times), len(size)))
    for blur in (5, 4, 3, 3):
        fit.weigh(still, blur)
        fit.solve(still)
    blurred = copy.copy(fit)
    response, surprise = fit.refine(timings, dwell)
    if seeks_backlash and response.significance.max() > SIGNIFICANT - 2:
        backlash = 0.0
        for _ in range(2):
            backlash = fit.find_backlash(steps, response.timing)
            response, _ = fit.refine([response.timing], dwell)
        return replace(response, backlash=backlash)
    if not seeks_ringing or response.significance.max() < SIGNIFICANT - 2:
        return response
    pulls, rough = blurred.pulls(response.timing), response.timing
    guesses = ringing.guesses(steps, pulls, blurred.matrix, rough, dwell / 3 + rough.lag)
    ringer, its_surprise = blurred.refine(guesses, dwell)
    is_better = its_surprise < surprise - _EVIDENCE_OF_RINGING
    return ringer if is_better and ringer.timing.decay_time > _SHORTEST_RINGING else response


class _Fit:
    """Expectation and maximisation, over which photons are the spot's."""

    def __init__(self, steps: Steps, spot: Spot, size: Floats) -> None:
        self.matrix = np.zeros((len(size), len(size)))
        self._steps, self._size, self._sigma = steps, size, spot.sigma
        elapsed = steps.times - steps.times[0]
        spacing = max(_PHOTONS_PER_KNOT / spot.rate, _FRAMES_PER_KNOT * steps.frame_period)
        self._knots = (elapsed / spacing).astype(np.intp)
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

    def pulls(self, timing: Timing) -> Floats:
        """Each photon's weighted miss, in the spot's widths squared."""
        self.solve(mirror := self._steps.mirror(timing))
        misses = self._places - self._path - mirror @ self.matrix.T
        return self._weights[:, None] * misses / self._sigma**2

    def refine(self, timings: list[Timing], dwell: float) -> tuple[Response, float]:
        """From the best of them. Returns the response, and its negative log-likelihood."""
        steps = self._steps
        timing = max(timings, key=lambda timing: np.sum(self.solve(steps.mirror(timing)) ** 2))
        significance = self.solve(steps.mirror(timing))
        for blur, reach in ((1.6, 0.2), (1, 0.05), (1, 0.02)):
            mirror = steps.mirror(timing)
            for _ in range(3):
                self.weigh(mirror, blur)
                significance = self.solve(mirror)
            if significance.max() < SIGNIFICANT - 2:
                break
            timing = self._retime(timing, dwell, reach)
        self.weigh(mirror := steps.mirror(timing), 1)
        surprise = self._surprise(timing)
        overshoot = max(np.abs(mirror).max() / np.abs(steps.commands).max(), 1.0)
        return Response(self.matrix, timing, significance, overshoot), surprise

    def find_backlash(self, sent: Steps, timing: Timing) -> float:
        """From here on the fit takes the commands to have passed through it."""

        def surprise(backlash: float) -> float:
            self._steps = sent.through(backlash)
            return self._surprise(timing)

        longest = 1.8 * np.abs(sent.commands).max(axis=0).min()
        found: Any = minimize_scalar(
            surprise, bounds=(0, longest), options={"xatol": longest / 500}
        )
        surprise(found.x)
        return float(found.x)

    def _retime(self, start: Timing, dwell: float, reach: float) -> Timing:
        """The likeliest timing nearby, looking first within `reach` of a dwell or of a cycle."""

        def timing(change: Floats) -> Timing:
            if start.resonance is None:
                lag = min(abs(start.lag + change[1] * dwell), 2 * dwell)
                return Timing(abs(start.delay + change[0] * dwell), lag)
            hertz, damping = start.resonance
            delay, tuned = abs(start.delay + change[0] / hertz / 2), hertz * math.exp(change[1] / 8)
            damping = np.clip(
                damping * math.exp(min(4 * change[2], 9)), _LEAST_DAMPING, _MOST_DAMPING
            )
            return Timing(delay, 0.0, (tuned, float(damping)))

        # A longer lag looks much like a shorter delay.
        edges = np.eye(4, 3, -1) if start.resonance else np.array([[0, 0], [1, 0], [-0.5, 1]])
        trials = 50 if start.resonance else 20
        options = {"initial_simplex": reach * edges, "maxfev": trials, "xatol": 5e-3, "fatol": 0.1}
        found = minimize(
            lambda change: self._surprise(timing(change)),
            edges[0],
            method="Nelder-Mead",
            options=options,
        )
        self.solve(self._steps.mirror(best := timing(found.x)))
        return best

    def _surprise(self, timing: Timing) -> float:
        # The path and the matrix are fitted afresh, or they would hold the timing where it is.
        self.solve(mirror := self._steps.mirror(timing))
        odds = self._odds(self._path + mirror @ self.matrix.T, self._sigma)
        return self._roughness - np.log1p(odds).sum()

    def _odds(self, centres: Floats, sigma: Floats) -> Floats:
        distances = (self._steps.places - centres) ** 2 @ sigma**-2
        peak = np.prod(self._size / (sigma * math.sqrt(math.tau)))
        return self._share / (1 - self._share) * peak * np.exp(-np.minimum(distances, 200) / 2)
