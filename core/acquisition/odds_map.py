"""The odds on a wandering spot of one width and contrast, for every place at once.

Time is counted in events and only their places are weighed, so no rate need be known. Over an even
background an event leaves the sum of the odds unchanged on average, which bounds false alarms.
Unlike the bank's posterior, the map has tails and can have several peaks.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats, Point
from ..compiler.jit import inlined, kernel, vectorised
from ..compiler.records import Record, Records
from ..compiler.tracing import Index, Memory, traced
from ..events import Events

STEP_VARIANCE = 0.5
"""How far the spot wanders in a step, in σ². A cell is as wide as its σ."""

# The dimmest spot that is worth looking for, and one that moves enough to be seen to 0.75 σ.
CONTRAST, _PHOTONS_PER_STEP = 1.15, 6.0
_TAPS, _LANES = 6, 8
# Room round the detector for the stamps of its outermost pixels.
RIM = _LANES
# A bright spot would otherwise overflow within a step.
_MOST_ODDS = 1e200

# The odds with their rim, room to spread them in, and what each step multiplies them by.
_Grids = tuple[Floats, Floats, Floats]
_Stamps = tuple[NDArray[np.uint64], Floats, NDArray[np.uint64], Floats]


class MapState(Record):
    contrast: float
    """The spot's peak over the background."""
    per_step: int
    left: int
    inflow: float
    total: float


class Axis(NamedTuple):
    """For each pixel, the first cell that it lights, and the light on that and the next ones."""

    first: NDArray[np.uint64]
    stamps: Floats

    @classmethod
    def of(cls, pixels: int, cells: int, width: float) -> "Axis":
        at = (np.arange(pixels) + 0.5) * cells / pixels - 0.5
        first = np.floor(at).astype(np.int64) - (_TAPS // 2 - 1)
        widths = (first[:, None] + np.arange(_LANES) - at[:, None]) * pixels / cells / width
        stamps = np.exp(-0.5 * widths**2) * (np.arange(_LANES) < _TAPS)
        return cls((first + RIM).astype(np.uint64), stamps)

    def by_cell(self, cells: int) -> Floats:
        light = np.zeros((len(self.first), cells + 2 * RIM))
        lit = self.first.astype(int)[:, None] + np.arange(_LANES)
        np.put_along_axis(light, lit, self.stamps, axis=1)
        return light[:, RIM:-RIM]


class OddsMap:
    """`live` is indexed by x, then y."""

    def __init__(self, live: Flags, width: float) -> None:
        self.width, self._live = width, live
        shape = [math.ceil(side / width) for side in live.shape]
        self._axes = [Axis.of(*sides, width) for sides in zip(live.shape, shape, strict=True)]
        self._places = (np.indices(shape).T + 0.5) * np.divide(live.shape, shape) - 0.5
        self._padded, self._spare = np.zeros((2, shape[0] + 2 * RIM, shape[1] + 2 * RIM))
        self.odds = self._padded[RIM:-RIM, RIM:-RIM]
        across, down = map(Axis.by_cell, self._axes, shape)
        self.light = CONTRAST * across.T @ live @ down / max(live.sum(), 1)
        """The photons that a spot in each cell would give for each background event."""
        events = _PHOTONS_PER_STEP * (1 + 1 / max(self.light.max(), 1e-9))
        self.events_per_step = math.ceil(events)
        self.silence = np.exp(-self.events_per_step * np.log1p(self.light))
        """What each step multiplies the odds by."""
        self._states = MapState.zeros()
        self._states[0].contrast, self._states[0].per_step = CONTRAST, self.events_per_step

    def start(self, odds: float, inflow: float) -> None:
        """Spread `odds` evenly over the detector, and as much as `inflow` more with each event."""
        state, self.odds[:] = self._states[0], odds / self.odds.size
        state.left, state.total = state.per_step, odds
        state.inflow = inflow * state.per_step / self.odds.size

    def start_at(self, place: Point) -> None:
        """Even odds on a spot within about a width of `place`, and none elsewhere."""
        self.start(1.0, 0.0)
        near = np.exp(-0.5 * self._widths_from(place) ** 2)
        self.odds[:] = near / near.sum()

    def take_in(self, events: Events) -> float:
        """Returns the logarithm of the odds on a spot anywhere, as of the last whole step."""
        grids = self._padded, self._spare, self.silence
        across, down = self._axes
        axes = across.first, across.stamps, down.first, down.stamps
        _take_in(self._states, grids, self._live, axes, events)
        return math.log(self._states[0].total + 1e-300)

    def likeliest(self) -> Point:
        return tuple(self.places()[self.odds.argmax()].tolist())

    def places(self) -> Floats:
        """Those of the cells, in the order of `odds.ravel()`."""
        return np.reshape(self._places.swapaxes(0, 1), (-1, 2)).astype(np.float64)

    def beyond(self, place: Point, widths: float) -> float:
        """The logarithm of the odds on a spot more than `widths` from `place`."""
        return math.log(self.odds[self._widths_from(place) > widths].sum() + 1e-300)

    def _widths_from(self, place: Point) -> Floats:
        return np.hypot(*(self._places - place).T) / self.width


@kernel
def _take_in(
    states: Records[MapState], grids: _Grids, live: Flags, axes: _Stamps, events: Events
) -> None:
    for event in events:
        # A position on the far edge rounds up.
        x = np.uint64(min(np.float64(event.x) + 0.5, live.shape[0] - 1))
        y = np.uint64(min(np.float64(event.y) + 0.5, live.shape[1] - 1))
        if live[x, y]:
            count_event(states[0], grids, axes, x, y)


@inlined
def count_event(state: MapState, grids: _Grids, axes: _Stamps, x: np.uint64, y: np.uint64) -> None:
    (odds, spare, silence), (first_x, stamps_x, first_y, stamps_y) = grids, axes
    _stamp(odds, odds.shape[1], (first_x[x], first_y[y]), stamps_x[x], stamps_y[y], state.contrast)
    state.left -= 1
    if not state.left:
        state.left, state.total = state.per_step, _fade(odds, silence)
        _spread(odds, spare, state.inflow)


@traced()
def _stamp(
    odds: Memory,
    stride: Index,
    corner: tuple[Index, Index],
    across: Memory,
    down: Memory,
    contrast: float,
) -> None:
    profile = down.load(0, _LANES) * contrast
    cells = odds.shifted(odds.builder.mul(corner[0], stride)).shifted(corner[1])
    for tap in range(_TAPS):
        before = cells.load(0, _LANES)
        cells.store(0, (before + before * (profile * across[tap])).at_most(_MOST_ODDS), _LANES)
        cells = cells.shifted(stride)


@vectorised
def _fade(odds: Floats, silence: Floats) -> float:
    """Allow for the photons that a spot would have given in this step, and return the sum."""
    total = 0.0
    for column in range(silence.shape[0]):
        cells, factors = odds[column + RIM, RIM:], silence[column]
        for row in range(silence.shape[1]):
            cells[row] *= factors[row]
            total += cells[row]
    return total


@inlined
def _spread(odds: Floats, spare: Floats, inflow: float) -> None:
    """A step of the random walk, which the edges reflect."""
    columns, rows = odds.shape[0] - 2 * RIM, odds.shape[1] - 2 * RIM
    move = STEP_VARIANCE / 2
    for column in range(columns):
        here = odds[RIM + column, RIM:]
        left = odds[RIM + max(column - 1, 0), RIM:]
        right = odds[RIM + min(column + 1, columns - 1), RIM:]
        mixed = spare[column]
        for row in range(rows):
            mixed[row + 1] = (1 - 2 * move) * here[row] + move * (left[row] + right[row])
        mixed[0], mixed[rows + 1] = mixed[1], mixed[rows]
    for column in range(columns):
        here, mixed = odds[RIM + column, RIM:], spare[column]
        for row in range(rows):
            here[row] = (
                (1 - 2 * move) * mixed[row + 1] + move * (mixed[row] + mixed[row + 2]) + inflow
            )
