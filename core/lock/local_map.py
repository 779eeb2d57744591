"""An odds map about one place, on axes that make the spot round, so that its stamps are fixed."""

import math
from typing import Annotated

import numpy as np

from ..acquisition.odds_map import RIM, STEP_VARIANCE, Axis, MapState, count_event
from ..arrays import Bits, Flags, Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..model.mask import is_masked
from ..model.parameters import Model
from ..model.scene import PIXEL_VARIANCE
from ..stream.history import Ring, place_at

# The map's own pixels to a cell, which is a width of the spot, and along a side.
_WIDTH, SIDE = 4, 128
_CELLS = SIDE // _WIDTH
_PADDED, _MIDDLE = _CELLS + 2 * RIM, (_CELLS - 1) / 2
# Out of sight, a spot would explain any lack of light.
_LEAST_VISIBLE = 0.4
# In nats: a relaxation that was learnt wrongly must not hold the map back from the spot.
_MOST_ASTRAY = 8.0

_FIRST, _STAMPS = _AXIS = Axis.of(SIDE, _CELLS, _WIDTH)
# For each pixel and cell, the light that a spot in the cell puts on all the pixels before it.
_BEFORE = np.pad(_AXIS.by_cell(_CELLS).cumsum(axis=0), ((1, 0), (0, 0)))
_START = np.exp(-0.5 * (np.arange(_CELLS) - _MIDDLE) ** 2) / math.sqrt(2 * math.pi)


class LocalMap(Record):
    state: MapState
    frame: Annotated[Floats, 5]
    """The middle's x and y, and the xx, yx and yy of the Cholesky factor of the spot."""
    odds: Annotated[Floats, (_PADDED, _PADDED)]
    spare: Annotated[Floats, (_PADDED, _PADDED)]
    silence: Annotated[Floats, (_CELLS, _CELLS)]
    weights: Annotated[Floats, (_CELLS, _CELLS)]
    """What turns the odds into probabilities, but for a constant."""


@inlined
def lay_out(grid: LocalMap, model: Model, place: Point) -> None:
    frame, spot = grid.frame, model.optical_spot
    frame[0], frame[1], frame[2] = place[0], place[1], math.sqrt(spot[0] + PIXEL_VARIANCE)
    frame[3] = spot[1] / frame[2]
    frame[4] = math.sqrt(spot[2] + PIXEL_VARIANCE - frame[3] ** 2)


@inlined
def begin_map(
    grid: LocalMap, live: Flags, model: Model, diffusivity: float, edges: Floats, shift: Point
) -> None:
    """Call after `lay_out`. It fills in `live`, from the mask's `edges` and the mirror's shift."""
    state, light, variance = grid.state, grid.spare, grid.frame[2] * grid.frame[4]
    state.contrast = model.signal_rate / (2 * math.pi * variance)
    state.contrast /= max(model.background_density, 1e-300)
    scale = state.contrast / max(_find_light(grid, live, light, edges, shift), 1)
    most, seconds = 0.0, STEP_VARIANCE * variance / diffusivity
    for i, j in np.ndindex(_CELLS, _CELLS):
        most = max(most, light[RIM + i, j])
    events = model.signal_rate * seconds * (1 + 1 / max(scale * most, 1e-9))
    state.per_step = math.ceil(min(events, 1e18))
    # Read at any moment, the map has then spread as far as the spot has, on average.
    state.left = state.per_step // 2 + 1
    for i, j in np.ndindex(_CELLS, _CELLS):
        # By Girsanov's theorem, a relaxing wander is a free one that is weighed all the way.
        x, y = _placed(grid, i, j)
        astray = model.relaxation * ((x - model.centre[0]) ** 2 + (y - model.centre[1]) ** 2)
        astray, seen = min(astray / (2 * diffusivity), _MOST_ASTRAY), light[RIM + i, j]
        loss = state.per_step * math.log1p(scale * seen) + model.relaxation * seconds * astray
        is_in_sight = seen > _LEAST_VISIBLE * most
        grid.silence[i, j] = math.exp(-loss) if is_in_sight else 0.0
        grid.weights[i, j] = math.exp(-astray) if is_in_sight else 0.0
        grid.odds[RIM + i, RIM + j] = _START[i] * _START[j]


@inlined
def _find_light(grid: LocalMap, live: Flags, light: Floats, edges: Floats, shift: Point) -> int:
    """Sum each cell's light over the detector, less each hole. Returns the live pixels' number."""
    live.fill(False)
    light.fill(0.0)
    corner, count = _MIDDLE - (SIDE - 1) / 2 / _WIDTH, 0
    for number in range(len(edges)):
        edge, sign, x = edges[number], -1 if number else 1, _placed(grid, corner, corner)[0]
        for i in range(*_between(edge[0], edge[2], x + shift[0], grid.frame[2])):
            y = _placed(grid, corner + i / _WIDTH, corner)[1]
            low, high = _between(edge[1], edge[3], y + shift[1], grid.frame[4])
            live[i, low:high].fill(sign > 0)
            count += sign * (high - low)
            for tap in range(_STAMPS.shape[1]):
                cells, share = light[np.int64(_FIRST[i]) + tap], sign * _STAMPS[i, tap]
                for j in range(_CELLS):
                    cells[j] += share * (_BEFORE[high, j] - _BEFORE[low, j])
    return count


@inlined
def _between(low: float, high: float, first: float, width: float) -> tuple[int, int]:
    """The range of the map's pixels between two edges, if the `first` is there."""
    low, high = (low - first) * _WIDTH / width, (high - first) * _WIDTH / width
    is_on_the_map = low < SIDE and high > 0
    return (math.ceil(max(low, 0)), math.ceil(min(high, SIDE))) if is_on_the_map else (0, 0)


@inlined
def take_in(grid: LocalMap, live: Flags, ring: Ring, bits: Bits, first: int) -> None:
    """Count the events from number `first` on."""
    frame, grids = grid.frame, (grid.odds, grid.spare, grid.silence)
    x0, y0, across, tilt, down = frame[0], frame[1], _WIDTH / frame[2], frame[3], _WIDTH / frame[4]
    for at in range(max(first, ring.oldest) - ring.lap, ring.stop - ring.lap):
        x, y, is_aside = place_at(ring, at)
        x = (x - x0) * across
        x, y = x + SIDE / 2, (y - y0 - x * tilt / _WIDTH) * down + SIDE / 2
        if 0 < x < SIDE and 0 < y < SIDE and not is_aside:
            i, j = np.uint64(np.int64(x)), np.uint64(np.int64(y))
            if live[i, j] and not (len(bits) and is_masked(bits, ring.events[at])):
                count_event(grid.state, grids, (_FIRST, _STAMPS, _FIRST, _STAMPS), i, j)


@inlined
def read_map(grid: LocalMap, origin: Point, moments: Floats) -> tuple[bool, Point]:
    """Write the map's `moments`, laid out as a column of the bank, and scale its odds to sum to 1.

    Returns whether any place is possible, and the one that adds most to the error of `origin`.
    """
    odds = total = mean_x = mean_y = most = xx = xy = yy = 0.0
    rival = _placed(grid, 0, 0)
    for i, j in np.ndindex(_CELLS, _CELLS):
        chance, (x, y) = grid.odds[RIM + i, RIM + j] * grid.weights[i, j], _placed(grid, i, j)
        odds, total = odds + grid.odds[RIM + i, RIM + j], total + chance
        mean_x, mean_y = mean_x + chance * x, mean_y + chance * y
        error = chance * ((x - origin[0]) ** 2 + (y - origin[1]) ** 2)
        if error > most:
            most, rival = error, (x, y)
    moments[0], moments[1], moments[2] = 1.0, mean_x / total, mean_y / total
    for i, j in np.ndindex(_CELLS, _CELLS):
        chance, (x, y) = grid.odds[RIM + i, RIM + j] * grid.weights[i, j], _placed(grid, i, j)
        x, y = x - moments[1], y - moments[2]
        xx, xy, yy = xx + chance * x * x, xy + chance * x * y, yy + chance * y * y
        grid.odds[RIM + i, RIM + j] *= 1 / (odds + 1e-300)
    moments[3], moments[4], moments[5] = xx / total, xy / total, yy / total
    return bool(total > 0), rival


@inlined
def _placed(grid: LocalMap, i: float, j: float) -> Point:
    frame, across, down = grid.frame, i - _MIDDLE, j - _MIDDLE
    return frame[0] + frame[2] * across, frame[1] + frame[3] * across + frame[4] * down
