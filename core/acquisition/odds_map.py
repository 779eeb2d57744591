"""The odds on a dim, restless spot of one width, for every place on the detector at once.

Time is counted in events and only their places are weighed, so no rate need be known. Over an even
background an event leaves the sum of the odds unchanged on average, which bounds false alarms.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, Floats
from ..compiler.jit import inlined, kernel, vectorised
from ..compiler.tracing import Memory, traced
from ..events import Events
from ..model.mask import Mask, is_masked

CONTRAST = 1.15
"""The peak over the background of the spot that is looked for."""

# A cell is as wide as the spot's σ. These leave an error of about 0.75 σ.
_PHOTONS_PER_STEP, _STEP_VARIANCE_IN_CELLS = 6.0, 0.5
_TAPS, _LANES = 6, 8
# Room round the detector for the stamps of its outermost pixels.
_RIM = _LANES
# A bright spot would otherwise overflow within a step.
_MOST_ODDS = 1e200

_STATE = np.dtype([("per_step", "i8"), ("left", "i8"), ("inflow", "f8"), ("total", "f8")])


class OddsMap:
    def __init__(self, width: float, mask: Mask) -> None:
        self.width, self._mask = width, mask
        sides = mask.width, mask.height
        self._shape = tuple(math.ceil(side / width) for side in sides)
        self._cell = np.divide(sides, self._shape)
        self._axes = [
            _axis(side, cells, width) for side, cells in zip(sides, self._shape, strict=True)
        ]
        self._padded = np.zeros([cells + 2 * _RIM for cells in self._shape])
        self._spare = np.zeros_like(self._padded)
        self._odds = self._padded[_RIM:-_RIM, _RIM:-_RIM]
        # Holes are left in, which counts a little against a spot over one.
        self._light = CONTRAST * np.outer(*(light for *_, light in self._axes))
        self._silence = np.zeros(self._shape)
        self._states = np.zeros(1, _STATE)
        self.events_per_step = 1

    def start(self, odds: float, inflow: float) -> None:
        """Spread `odds` evenly over the detector, and as much as `inflow` more with each event."""
        area, light = float(self._mask.live_area(np.zeros((1, 2)), np.inf)[0]), self._light
        self.events_per_step = events = math.ceil(_PHOTONS_PER_STEP * (1 + area / light.max()))
        self._silence[:] = np.exp(-events * np.log1p(light / max(area, 1.0)))
        self._odds[:] = odds / self._odds.size
        self._states[0] = events, events, inflow * events / self._odds.size, odds

    def start_at(self, place: tuple[float, float]) -> None:
        """Even odds on a spot within about a width of `place`, and none elsewhere."""
        self.start(1.0, 0.0)
        near = np.exp(-0.5 * self._widths_from(place) ** 2)
        self._odds[:] = near / near.sum()

    def take_in(self, events: Events) -> float:
        """Returns the logarithm of the odds on a spot anywhere, as of the last whole step."""
        (first_x, stamps_x, _), (first_y, stamps_y, _) = self._axes
        grids = self._padded, self._spare, self._silence
        _take_in(
            self._states, *grids, first_x, stamps_x, first_y, stamps_y, self._mask.bits, events
        )
        return math.log(self._states[0]["total"] + 1e-300)

    def likeliest(self) -> tuple[float, float]:
        cell = np.unravel_index(self._odds.argmax(), self._shape)
        x, y = (np.add(cell, 0.5) * self._cell - 0.5).tolist()
        return x, y

    def beyond(self, place: tuple[float, float], widths: float) -> float:
        """The logarithm of the odds on a spot more than `widths` from `place`."""
        return math.log(self._odds[self._widths_from(place) > widths].sum() + 1e-300)

    def _widths_from(self, place: tuple[float, float]) -> NDArray[np.float64]:
        x, y = (
            ((np.arange(cells) + 0.5) * cell - 0.5 - at) / self.width
            for cells, cell, at in zip(self._shape, self._cell, place, strict=True)
        )
        return np.hypot(x[:, None], y)


def _axis(pixels: int, cells: int, width: float) -> tuple[Any, Any, Any]:
    """For each pixel, the first cell that it lights and by how much. Then each cell's sum."""
    cell = pixels / cells
    # One spare, because a position on the far edge rounds up.
    at = (np.minimum(np.arange(pixels + 1), pixels - 1) + 0.5) / cell - 0.5
    first = np.floor(at).astype(np.int64) - (_TAPS // 2 - 1)
    lit = first[:, None] + np.arange(_LANES)
    stamps = np.exp(-0.5 * ((lit - at[:, None]) * cell / width) ** 2) * (np.arange(_LANES) < _TAPS)
    light = np.bincount(lit[:-1].ravel() + _RIM, stamps[:-1].ravel())
    return (first + _RIM).astype(np.uint64), stamps, light[_RIM : _RIM + cells]


@kernel
def _take_in(
    states: Any,
    odds: Floats,
    spare: Floats,
    silence: Floats,
    first_x: NDArray[np.uint64],
    stamps_x: Floats,
    first_y: NDArray[np.uint64],
    stamps_y: Floats,
    bits: Bits,
    events: Events,
) -> None:
    state, stride = states[0], odds.shape[1]
    for event in events:
        if len(bits) and is_masked(bits, event):
            continue
        x, y = np.uint64(np.float64(event.x) + 0.5), np.uint64(np.float64(event.y) + 0.5)
        _stamp(odds, stride, first_x[x], first_y[y], stamps_x, x, stamps_y, y)
        state.left -= 1
        if not state.left:
            state.left, state.total = state.per_step, _fade(odds, silence)
            _spread(odds, spare, state.inflow)


@traced()
def _stamp(
    odds: Memory, stride: Any, column: Any, row: Any, across: Memory, x: Any, down: Memory, y: Any
) -> None:
    across, profile = across.shifted(x, _LANES), down.shifted(y, _LANES).load(0, _LANES) * CONTRAST
    cells = odds.shifted(odds.builder.mul(column, stride)).shifted(row)
    for tap in range(_TAPS):
        before = cells.load(0, _LANES)
        cells.store(0, (before + before * (profile * across[tap])).at_most(_MOST_ODDS), _LANES)
        cells = cells.shifted(stride)


@vectorised
def _fade(odds: Floats, silence: Floats) -> float:
    """Allow for the photons that a spot would have given in this step, and return the sum."""
    total = 0.0
    for column in range(silence.shape[0]):
        cells, factors = odds[column + _RIM, _RIM:], silence[column]
        for row in range(silence.shape[1]):
            cells[row] *= factors[row]
            total += cells[row]
    return total


@inlined
def _spread(odds: Floats, spare: Floats, inflow: float) -> None:
    """A step of the random walk, which the edges reflect."""
    columns, rows = odds.shape[0] - 2 * _RIM, odds.shape[1] - 2 * _RIM
    move = _STEP_VARIANCE_IN_CELLS / 2
    for column in range(columns):
        here = odds[_RIM + column, _RIM:]
        left = odds[_RIM + max(column - 1, 0), _RIM:]
        right = odds[_RIM + min(column + 1, columns - 1), _RIM:]
        mixed = spare[column]
        for row in range(rows):
            mixed[row + 1] = (1 - 2 * move) * here[row] + move * (left[row] + right[row])
        mixed[0], mixed[rows + 1] = mixed[1], mixed[rows]
    for column in range(columns):
        here, mixed = odds[_RIM + column, _RIM:], spare[column]
        for row in range(rows):
            here[row] = (
                (1 - 2 * move) * mixed[row + 1] + move * (mixed[row] + mixed[row + 2]) + inflow
            )
