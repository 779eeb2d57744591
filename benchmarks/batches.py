"""The service holds a still spot with a UDP mirror, told only the detector's size.

The spot starts 14 px off target, and a fifth of the events are background. Uneven batches are from
a quarter to seven quarters of their mean. Each figure is the median of five runs of 4 s: the share
of the stream that is `locked`, the time from the first lock until the spot stays within 0.5 px of
the target, and the time from the last batch until the state leaves `locked`.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from tests.oracles.live_bench import hold_a_still_spot

from .measuring import Row

_GLIDE, _SECONDS, _SEEDS = 0.1, 4, 5


def measure() -> Iterator[Row]:
    cases = itertools.product((2000, 200_000), (0.001, 0.01, 0.033, 0.1), (False, True))
    for rate, batch, uneven in cases:
        runs = [hold_a_still_spot(rate, batch, uneven, _SECONDS, seed=s) for s in range(_SEEDS)]
        share, on_target, let_go = np.median([run[:3] for run in runs], axis=0)
        faults = sum(run[3]["control"]["faults"] for run in runs)
        soonest, latest = _GLIDE + 3 * batch, max(5 * batch, 0.1)
        yield Row(
            f"{rate:,}/s, {'uneven' if uneven else 'even'} batches of {batch * 1e3:g} ms",
            f"{share:.1%}, {on_target * 1e3:.0f} ms, {let_go * 1e3:.0f} ms, {faults} faults",
            f"98%, {soonest * 1e3:.0f} ms, {latest * 1e3:.0f} ms, none",
            share >= 0.98 and on_target <= soonest and let_go <= latest and not faults,
        )
