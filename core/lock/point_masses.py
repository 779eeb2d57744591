"""The posterior of a wandering spot's position, as masses on a grid.

It costs many times what the bank does, but it has tails and can have several peaks.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler.jit import compiled, inlined, vectorised
from ..events import SECOND
from ..history import Window
from ..scene import PIXEL_VARIANCE, Scene
from .edges import visibility
from .finder import Point
from .mask import Mask, is_masked

Floats = NDArray[np.float64]

_SIDE = 72
_CELL_PER_WIDTH = 0.7
# A Gaussian sampled on the grid keeps its moments down to about this variance, in cells².
_STEP_VARIANCE = 0.5
# In cells: how far a step moves any mass, and how far an event's evidence reaches.
_STRIDE, _REACH = 4, 5
_SUBCELLS = 4
_NEGLIGIBLE = 1e-10
_MOST_PHOTONS_PER_STEP = 64
_LEAST_VISIBLE = 0.4


class PointMasses:
    def __init__(self, scene: Scene, mask: Mask, t: int, place: Point, shift: Point) -> None:
        """Start at `t` from roughly `place`, which leaves out the mirror's `shift`."""
        spot = scene.spot + PIXEL_VARIANCE * np.eye(2)
        widths = np.sqrt(spot.diagonal())
        self._mask, self._cell = mask, _CELL_PER_WIDTH * widths
        offsets = np.outer(self._cell, np.arange(_SIDE) - _SIDE // 2)
        self._axes = np.reshape(place, (2, 1)) + offsets
        self._masses = np.outer(*np.exp(-0.25 * (offsets / widths[:, None]) ** 2))
        steps_per_second = scene.diffusion**2 / (_STEP_VARIANCE * self._cell.max() ** 2)
        seconds = 1 / max(steps_per_second, scene.signal_rate / _MOST_PHOTONS_PER_STEP)
        self.evidence = 0.0
        """The log-likelihood of the events so far, less a term that the motion does not affect."""
        self._step = max(round(seconds * SECOND), 1)
        self._next_step = t + self._step // 2
        self._moves = self._transitions(scene, seconds)
        self._stamps = self._likelihoods(scene, spot)
        on_detector = self._axes + np.reshape(shift, (2, 1))
        low, high = on_detector[:, 0], on_detector[:, -1]
        near = np.all((mask.rectangles[:, :2] < high) & (mask.rectangles[:, 2:] > low), axis=1)
        near[0] = True
        visible = _visible_shares(mask.rectangles[near], on_detector, widths)
        # Out of sight, a spot would explain any lack of light.
        in_sight = visible > _LEAST_VISIBLE
        self._silence = in_sight * np.exp(scene.signal_rate * seconds * (1 - visible))

    def take_in(self, window: Window) -> None:
        self._next_step, gained = _advance(
            self._masses,
            self._moves,
            self._silence,
            self._stamps,
            np.concatenate([self._axes[:, 0], self._cell]),
            self._mask.bits,
            *window,
            self._next_step,
            self._step,
        )
        self.evidence += gained

    def moments(self) -> tuple[Point, Floats] | None:
        """The mean and covariance, or None if the mass has left the grid."""
        masses, axes = self._masses, self._axes
        if not masses[_REACH:-_REACH, _REACH:-_REACH].sum() > 0.99:
            return None
        margins = np.array([masses.sum(axis=1), masses.sum(axis=0)])
        mean = (margins * axes).sum(axis=1)
        apart = axes - mean[:, None]
        var_x, var_y = (margins * apart**2).sum(axis=1)
        cov = apart[0] @ masses @ apart[1]
        return (float(mean[0]), float(mean[1])), np.array([[var_x, cov], [cov, var_y]])

    def strongest_pull(self, origin: Point) -> Point:
        """The cell that adds most to the mean squared distance from `origin`."""
        across, down = (self._axes - np.reshape(origin, (2, 1))) ** 2
        column, row = divmod(int((self._masses * (across[:, None] + down)).argmax()), _SIDE)
        return float(self._axes[0, column]), float(self._axes[1, row])

    def _transitions(self, scene: Scene, seconds: float) -> Floats:
        """For each axis, the chance of going from the cell of a row to that of a column."""
        centre, decay = np.reshape(scene.centre, (2, 1)), math.exp(-scene.relaxation * seconds)
        ahead = centre + decay * (self._axes - centre)
        apart = self._axes[:, None, :] - ahead[:, :, None]
        beyond_nearest = apart**2 - (apart**2).min(axis=2, keepdims=True)
        chances = np.exp(-0.5 * beyond_nearest / (scene.diffusion**2 * seconds * decay + 1e-30))
        return chances / chances.sum(axis=2, keepdims=True)

    def _likelihoods(self, scene: Scene, spot: Floats) -> Floats:
        """For an event in each part of a cell, the factor on each cell around it."""
        parts = (np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5
        apart = np.arange(-_REACH, _REACH + 1) - parts[:, None]
        x, y = self._cell[0] * apart[:, None, :, None], self._cell[1] * apart[None, :, None, :]
        (xx, xy), (_, yy) = np.linalg.inv(spot)
        peak = scene.signal_rate / (2 * math.pi * math.sqrt(np.linalg.det(spot)))
        falloff = np.exp(-0.5 * (xx * x * x + 2 * xy * x * y + yy * y * y))
        return 1 + peak / scene.background_density * falloff


@compiled
def _visible_shares(rectangles: Any, axes: Any, widths: Any) -> Any:
    shares = np.empty((_SIDE, _SIDE))
    for column in range(_SIDE):
        for row in range(_SIDE):
            x, y = axes[0, column], axes[1, row]
            shares[column, row] = visibility(2, rectangles, x, y, widths[0], widths[1])[0]
    return shares


@compiled
def _advance(
    masses: Any,
    moves: Any,
    silence: Any,
    stamps: Any,
    layout: Any,
    bits: Any,
    events: Any,
    shifts: Any,
    next_step: int,
    step: int,
) -> tuple[int, float]:
    """`layout` is the first cell's x and y, then a cell's width and height.

    Returns the time of the next step, and the logarithm of the factor by which the mass grew.
    """
    spare, grown = np.empty_like(masses), 0.0
    for index, event in enumerate(events):
        while next_step <= event.t:
            grown += _normalise(masses)
            _spread_along_x(masses, moves[0], spare)
            _spread_along_x(spare, moves[1], masses)
            masses *= silence
            next_step += step
        shift_x, shift_y = (shifts[index, 0], shifts[index, 1]) if len(shifts) else (0.0, 0.0)
        x = (event.x - shift_x - layout[0]) / layout[2] + 0.5
        y = (event.y - shift_y - layout[1]) / layout[3] + 0.5
        is_inside = min(x, y) >= _REACH and max(x, y) < _SIDE - _REACH
        if is_inside and not (len(bits) and is_masked(bits, event)):
            stamp = stamps[int(x % 1 * _SUBCELLS), int(y % 1 * _SUBCELLS)]
            left, top = int(x) - _REACH, int(y) - _REACH
            for column in range(2 * _REACH + 1):
                for row in range(2 * _REACH + 1):
                    masses[left + column, top + row] *= stamp[column, row]
    return next_step, grown + _normalise(masses)


@vectorised
def _normalise(masses: Any) -> float:
    total = 1e-300
    for column in range(_SIDE):
        for row in range(_SIDE):
            total += masses[column, row]
    for column in range(_SIDE):
        for row in range(_SIDE):
            masses[column, row] /= total
    return math.log(total)


@inlined
def _spread_along_x(masses: Any, moves: Any, transposed: Any) -> None:
    transposed[:] = 0.0
    for source in range(_SIDE):
        for row in range(_SIDE):
            if masses[source, row] > _NEGLIGIBLE:
                for target in range(max(source - _STRIDE, 0), min(source + _STRIDE + 1, _SIDE)):
                    transposed[row, target] += masses[source, row] * moves[source, target]
