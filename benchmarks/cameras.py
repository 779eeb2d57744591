"""Ordinary cameras, told only the size, against a fit that is told the width and tuned.

Errors are over the second half of 1,500 frames, as the median of five seeds. The wide spot and the
random cameras have 600 frames, and each random camera has one seed.
"""

from collections.abc import Iterator

import numpy as np

from tests.oracles.cameras import FILMS, random_film

from .measuring import Row, at_most

_SEEDS, _RANDOM = range(5), range(100, 140)


def measure() -> Iterator[Row]:
    for name, film in FILMS.items():
        runs = [film.against_the_rival(seed, 600 if name == "wide" else 1500) for seed in _SEEDS]
        ratio, bar, locked = np.median(runs, axis=0).tolist()
        yield at_most(f"error, {name}", ratio, 1.1, "the rival's", f"{locked:.0%} locked")
        yield Row(f"bar, {name}", f"{bar:.2f} × the error", "0.67 to 1.5 ×", 1 / 1.5 < bar < 1.5)
    runs = np.array([random_film(seed).against_the_rival(count=600) for seed in _RANDOM])
    good = int(np.sum((runs[:, 0] < 1.15) & (runs[:, 2] > 0.95)))
    measured = f"{good} of {len(runs)}, with a median of {np.median(runs[:, 0]):.2f} ×"
    yield Row("random cameras, locked and within 1.15 × the rival", measured, "≥ 36", good >= 36)
