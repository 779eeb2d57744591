"""How quickly a field turns: a ladder of scalar Kalman filters, each for one value of `turning`.

The prediction plus the innovation is the true angle plus white noise, whichever value is in force.
So every rung can be scored on the same measurements. The lowest does not turn at all.
"""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.log import rough_log
from ..compiler.records import Record

_RUNGS = 20
_TURNINGS = np.append(0.0, 0.5 ** np.arange(_RUNGS - 1)[::-1])
# In nats: the lead over the lowest rung that shows a turn, and the most by which any falls behind,
# so that a change is soon noticed.
_EVIDENCE_OF_A_TURN, _FARTHEST_BEHIND = 5.0, 30.0
_ENTRIES_REMEMBERED = 16


class Turning(Record):
    is_learnt: bool
    entries: int
    t: int
    angles: Annotated[Floats, _RUNGS]
    variances: Annotated[Floats, _RUNGS]
    scores: Annotated[Floats, _RUNGS]
    """Their log-likelihoods, less the best."""
    newest: float
    """The angle by the best."""
    # Sums over the events of a window.
    updates: int
    angle: float
    slope: float
    squares: float
    usual_information: float
    """That of one photon."""


@inlined
def close_entry(turning: Turning, t: int, photons: float, diffusivity: float) -> float:
    """Take in the window's sums. Returns turning², which has been `diffusivity`."""
    if turning.squares > 0:
        gain = 1 / min(turning.entries + 1, _ENTRIES_REMEMBERED)
        turning.usual_information += gain * (turning.squares / photons - turning.usual_information)
        noise = 1 / max(turning.usual_information * photons, turning.squares / 2)
        angle = turning.angle / turning.updates + turning.slope * noise
        diffusivity = weigh_angle(turning, t, angle, noise)
    turning.updates, turning.angle, turning.slope, turning.squares = 0, 0.0, 0.0, 0.0
    return diffusivity


@inlined
def weigh_angle(turning: Turning, t: int, angle: float, noise: float) -> float:
    """Take in a measured angle of this variance. Returns turning², as far as it is known."""
    seconds, turning.t = max(t - turning.t, 0) * 1e-9, t
    angles, variances, scores, best = turning.angles, turning.variances, turning.scores, -math.inf
    turning.entries += 1
    if turning.entries == 1:
        for rung in range(_RUNGS):
            angles[rung], variances[rung], scores[rung] = angle, noise, 0.0
        return 0.0
    for rung in range(_RUNGS):
        variance, miss = variances[rung] + _TURNINGS[rung] ** 2 * seconds, angle - angles[rung]
        share = noise / (variance + noise)
        scores[rung] -= 0.5 * (rough_log(1 + variance / noise) + miss * miss * share / noise)
        angles[rung], variances[rung] = angle - share * miss, share * variance
        if scores[rung] > best:
            best, turning.newest = scores[rung], angles[rung]
    total = mean = 0.0
    for rung in range(_RUNGS):
        scores[rung] = max(scores[rung] - best, -_FARTHEST_BEHIND)
        if scores[rung] > -_EVIDENCE_OF_A_TURN:
            weight = math.exp(scores[rung])
            total, mean = total + weight, mean + weight * _TURNINGS[rung]
    return (mean / total) ** 2 if scores[0] < -_EVIDENCE_OF_A_TURN else 0.0
