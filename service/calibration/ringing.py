"""First guesses at a resonance, from what a mirror that does not ring leaves unexplained."""

import math

import numpy as np

from ...core.arrays import Floats
from .steps import Steps, Timing

LOWEST, HIGHEST = 5.0, 3000.0

# Frequencies are tried this far apart, which is about the width of a peak of the same damping.
_DAMPING = 0.04
_GUESSES, _DELAYS_PER_CYCLE, _MOST_DELAYS = 3, 8, 48


def guesses(
    steps: Steps, pulls: Floats, matrix: Floats, rough: Timing, span: float
) -> list[Timing]:
    """`pulls` are the photons' weighted misses. The true delay is within `span` of the rough one.

    Each peak comes with delays over the whole span, since the phase of its ringing is unknown.
    """
    frequencies = np.exp(np.arange(math.log(LOWEST), math.log(HIGHEST), _DAMPING))
    powers = np.zeros(len(frequencies))
    for index, hertz in enumerate(frequencies):
        swings = steps.goals_and_swings(Timing(rough.delay, 0.0, (hertz, _DAMPING)))[1] @ matrix.T
        powers[index] = abs(np.vdot(swings, pulls)) ** 2 / (np.vdot(swings, swings).real + 1e-300)
    is_peak = powers >= np.maximum(np.roll(powers, 1), np.roll(powers, -1))
    timings: list[Timing] = []
    for hertz in frequencies[np.argsort(-powers * is_peak)[:_GUESSES]].tolist():
        reach = min(span + 0.5 / hertz, _MOST_DELAYS / _DELAYS_PER_CYCLE / 2 / hertz)
        earliest, step = max(rough.delay - reach, 0.0), 1 / (_DELAYS_PER_CYCLE * hertz)
        delays = np.arange(earliest, rough.delay + reach, step).tolist()
        timings += [Timing(delay, 0.0, (hertz, _DAMPING)) for delay in delays]
    return timings
