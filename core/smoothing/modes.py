"""Smoothing while lines or a learnt velocity are being followed.

An estimate's error is correlated with later innovations just as the filter answers earlier ones.
So the same modes, run backwards over the innovations, give what hindsight adds to each row.
"""

import cmath
import math

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..compiler.jit import compiled
from ..estimates import Estimates
from ..model.dynamics import SteadyFilter
from ..settings import MAX_LINES
from .nodes import Nodes

# The lines have the first places, and the slow motion the last two.
_PLACES = MAX_LINES + 2


class ModeSmoother:
    def __init__(self) -> None:
        self._filters: list[tuple[SteadyFilter, ...]] = []

    def number(self, filters: tuple[SteadyFilter, ...]) -> int:
        """What to call the filters that are in force, or −1 if no modes are followed."""
        if filters and not (self._filters and self._filters[-1] is filters):
            self._filters.append(filters)
        return len(self._filters) - 1 if filters else -1

    def fill(self, rows: Estimates, live: Estimates, nodes: Nodes) -> None:
        """Replace those of `rows` that were written among modes. `live` is as the filter wrote."""
        later = np.searchsorted(nodes["known"], rows["t"], side="right")
        numbers = np.append(nodes["filters"], -1)[later]
        if not len(chosen := np.flatnonzero((numbers >= 0) & ~np.isnan(live["x"]))):
            return
        rows[chosen], origin = live[chosen], int(nodes["t"][0])
        times, later, numbers = (rows["t"][chosen] - origin) * 1e-9, later[chosen], numbers[chosen]
        seconds = (nodes["t"] - origin) * 1e-9
        for axis, name in enumerate("xy"[: nodes["place"].shape[1]]):
            filters = [both[axis] for both in self._filters]
            sizes = np.array(
                [(one.variance, one.smoothed_variance, one.information) for one in filters]
            )
            steps = seconds, nodes["slope"][:, axis], nodes["frequency"], nodes["knocked"]
            tables = *_tables(filters), sizes
            rows[name][chosen] += _hindsight(steps, nodes["filters"], tables, times, later)
            variance, least, information = sizes[numbers].T
            ahead = np.maximum(seconds[-1] - times, 0.0)
            gained = (variance - least) * -np.expm1(-2 * information * variance * ahead)
            claimed = live[f"var_{name}"][chosen]
            kept = np.maximum(1 - gained / claimed, least / variance)
            rows[f"var_{name}"][chosen] *= kept
            rows["cov_xy"][chosen] *= np.sqrt(kept)


def _tables(filters: list[SteadyFilter]) -> tuple[Floats, Complexes]:
    decays, gains = np.zeros((len(filters), _PLACES)), np.zeros((len(filters), _PLACES), complex)
    for number, steady in enumerate(filters):
        lines = np.count_nonzero(steady.poles.imag)
        places = np.r_[:lines, _PLACES - len(steady.poles) + lines : _PLACES]
        decays[number, places], gains[number, places] = steady.poles.real, steady.gains
    return decays, gains


@compiled
def _hindsight(
    steps: tuple[Floats, Floats, Floats, Floats],
    numbers: Ints,
    tables: tuple[Floats, Complexes, Floats],
    times: Floats,
    later: Ints,
) -> Floats:
    """For rows at `times`, each of which knows nothing of node `later` and those after it."""
    (seconds, slopes, frequencies, is_knocked), (decays, gains, sizes) = steps, tables
    out, row, echoes = np.zeros(len(times)), len(times) - 1, np.zeros(_PLACES, np.complex128)
    poles = np.zeros(_PLACES, np.complex128)
    for node in range(len(seconds) - 1, later[0] - 1, -1):
        number, gap = numbers[node], seconds[node] - seconds[max(node - 1, 0)]
        if number < 0 or is_knocked[node]:
            echoes[:] = 0
            while row >= 0 and later[row] == node:
                row -= 1
            continue
        foreseen = 0.0
        for place in range(_PLACES):
            foreseen += (gains[number, place] * echoes[place]).real
            hertz = frequencies[node, place] if place < MAX_LINES else 0.0
            poles[place] = complex(decays[number, place], 2 * math.pi * hertz)
        worth = gap * sizes[number, 2]
        echoes += slopes[node] - foreseen * worth / (1 + worth * sizes[number, 0])
        while row >= 0 and later[row] == node:
            for place in np.flatnonzero(gains[number]):
                turned = echoes[place] * cmath.exp(poles[place] * (seconds[node] - times[row]))
                out[row] += (gains[number, place] * turned).real
            row -= 1
        for place in range(_PLACES):
            echoes[place] *= cmath.exp(poles[place] * gap) if gains[number, place] else 0.0
    return out
