"""A search over place, phase and rate together, for a beacon that shows only by its timing."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..events import SECOND, Events
from ..evidence.pulses import Train
from ..learning.trains import FEWEST_PULSES, Candidate, fit_train, propose, slips
from ..model.mask import Mask
from ..settings import Spot
from ..stream.history import DEPTH, History, Window

# In widths: a fit is most sure with little more than the pulse itself.
TIGHT_GATE = 1.15

_LENGTHS = np.geomspace(512, DEPTH, 21).astype(int).tolist()
# Every one is tried once. After that, only these are.
_REPEATED = _LENGTHS[2::3]
# In points of Fourier transform, at some 25 ns each: for one look, and for each event and length.
_MOST_WORK, _WORK_PER_EVENT = 2e7, 50
# Harmonics, and cells along a side. The first that is not too much work is used.
_PLANS = (16, 64), (16, 32), (16, 16), (8, 16), (4, 16)
_SMALLEST_CELL = 4
# In nats, beyond what the number of trials explains.
_WORTH_A_FIT = 6.0


class Beacon(NamedTuple):
    train: Train
    length: int
    """The events in which it showed."""
    window: Window
    """Those of them that came in its pulses."""
    trials: float
    """How many rates and widths might have shown as well."""


class PulseSearch:
    def __init__(self, spot: Spot, mask: Mask, history: History) -> None:
        self._spot, self._mask, self._history = spot, mask, history
        self._due = {length: history.count + length for length in _LENGTHS}

    def look(self) -> Beacon | None:
        """At the one length that is most overdue, if any is."""
        due, count = self._due, self._history.count
        length = min(due, key=lambda length: due[length])
        if not self._spot.pulse_rate or due[length] > count:
            return None
        beacon, work = self._look_at(length)
        due[length] = count + max(length // 2, int(work / _WORK_PER_EVENT))
        if length not in _REPEATED:
            del due[length]
        return beacon

    def _look_at(self, length: int) -> tuple[Beacon | None, float]:
        events, spot = self._live(length), self._spot
        seconds = int(events[-1]["t"] - events[0]["t"]) / SECOND if len(events) else 0.0
        if seconds * (spot.pulse_rate or 0.0) < FEWEST_PULSES:
            return None, 0.0
        sides = self._mask.width, self._mask.height
        for harmonics, across in _PLANS:
            cell = max(max(sides) / across, min(_SMALLEST_CELL, max(sides) / 16))
            cells = math.prod(math.ceil(side / cell) for side in sides)
            work = 4 * cells * harmonics * (harmonics * slips(spot, seconds) + 4)
            if work <= _MOST_WORK:
                times = np.array(events["t"])
                found = propose(times, _cells(events, cell), spot, harmonics)
                beacon = self._fit(events, found, cell, length) if found.surprise > 0 else None
                return beacon, work + 2 * harmonics * length
        return None, 0.0

    def _fit(self, events: Events, found: Candidate, cell: float, length: int) -> Beacon | None:
        column, row = _cells(events, cell)
        across, down = column - found.column, row - found.row
        times = events["t"][
            (np.minimum(across, down) >= 0) & (np.maximum(across, down) < found.side)
        ]
        if len(times) < 2 or times[0] == times[-1]:
            return None
        train, evidence, _ = fit_train(times, found.hertz, found.error, self._spot)
        slip = slips(self._spot, int(times[-1] - times[0]) / SECOND)
        trials = 8 * (1 + 2 * slip / train.width)
        if evidence < math.log(trials / train.width) + _WORTH_A_FIT:
            return None
        window = self._history.last(length)
        return Beacon(
            train, length, window.only(train.passes(window.events["t"], TIGHT_GATE)), trials
        )

    def _live(self, length: int) -> Events:
        events = self._history.last(length).events
        return events.compress(self._mask.passes(events))


def _cells(events: Events, cell: float) -> tuple[Ints, Ints]:
    column, row = (((events[axis] + 0.5) / cell).astype(np.int64) for axis in "xy")
    return column, row
