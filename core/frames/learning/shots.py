"""What the frames' own places say of the motion from one frame to the next.

A wander of variance q a frame, seen through white noise w, has the density q / 4 sin²(ω/2) + w.
Beyond the fits' own noise, w is the shots' jitter. An exposure for a share e of the period takes
q e / 6 off it.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...learning.spectrum import cosine_transform

_BANDS = 24
# A jump is no wander. This is over the size that four moves in five stay under.
_FEWEST_TO_CLIP, _LARGEST_MOVE = 8, 4.0
# In nats: for more white noise than the fits', and for another exposure than the whole period.
_EVIDENCE_OF_JITTER, _EVIDENCE_OF_A_FLASH, _EVIDENCE_OF_A_PART = 4.0, 1.0, 4.0


class Shots(NamedTuple):
    diffusion: float
    exposure: float
    jitter: float
    extra_noise: float
    """White noise that is too slight to be told from an error in the fits' own."""


def fit_shots(times: Floats, places: Floats, noise: float, exposure: float | None) -> Shots:
    """`places` has a row for each axis, and `noise` is their variance by the fits."""
    count, moves = len(times), np.diff(places)
    if count > _FEWEST_TO_CLIP:
        largest = _LARGEST_MOVE * np.percentile(np.abs(moves), 80)
        places = np.cumsum(np.c_[places[:, 0], moves.clip(-largest, largest)], axis=1)
    squares = np.mean([cosine_transform(row)[1:] ** 2 for row in places], axis=0)
    firsts = np.unique(np.geomspace(1, count, _BANDS).astype(int))[:-1] - 1
    sizes = np.diff(firsts, append=count - 1)
    power = np.add.reduceat(squares, firsts) / sizes
    shape = (
        np.add.reduceat(0.25 / np.sin(np.arange(1, count) * np.pi / count / 2) ** 2, firsts) / sizes
    )
    largest = 4 * max(float(np.mean(np.diff(places) ** 2)), noise)
    steps = np.geomspace(min(noise / count**2, 1e-3 * largest), largest, 160)
    exposures = np.array([1.0, 0.0, 0.25, 0.5, 0.75] if exposure is None else [exposure])
    jitters = np.geomspace(min(noise / 8, largest / 2), largest, 48)
    shares = np.append(exposures, np.full(len(jitters), exposure or 0.0))
    jitters = np.append(np.zeros(len(exposures)), jitters)
    costs = np.full(len(shares), _EVIDENCE_OF_JITTER)
    costs[: len(exposures)] = ([0.0, _EVIDENCE_OF_A_FLASH] + 3 * [_EVIDENCE_OF_A_PART])[
        : len(exposures)
    ]
    totals = steps[:, None, None] * (shape - shares[:, None] / 6) + (noise + jitters)[:, None]
    surprise = len(places) / 2 * (power / totals + np.log(totals)) @ sizes + costs
    best = int(surprise.min(axis=0).argmin())
    # The wander is the one with the expected gain, which is cautious while there are few frames.
    ratios = steps / (white := noise + jitters[best])
    weights = np.exp(surprise[:, best].min() - surprise[:, best])
    gain = np.average(2 / (1 + np.sqrt(1 + 4 / ratios)), weights=weights)
    step = min(white * gain**2 / max(1 - gain, 1e-12), np.average(steps, weights=weights))
    period, jitter = (times[-1] - times[0]) / (count - 1), float(jitters[best])
    is_jitter = jitter > noise
    diffusion = float(np.sqrt(step / period))
    return Shots(diffusion, float(shares[best]), jitter * is_jitter, jitter * (not is_jitter))
