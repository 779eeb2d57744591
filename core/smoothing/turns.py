"""Smoothing a field's angle, and with it the place of its first source."""

import numpy as np

from ..arrays import Floats
from ..compiler.jit import compiled
from ..estimates import Estimates
from .nodes import Nodes

# The columns of a node's `turn`.
_ANGLE, _VARIANCE, _DIFFUSIVITY, _ANCHOR, _ARM = 0, 1, 2, slice(3, 5), slice(5, 7)


class TurnSmoother:
    """The bank knows nothing of the turn, so it is taken off the rows and then put back."""

    def __init__(self, nodes: Nodes) -> None:
        self._times, self._turns = nodes["t"], np.ascontiguousarray(nodes["turn"])
        self._smoothed = _smoothed((self._times - self._times[0]) * 1e-9, self._turns)

    def take_off(self, rows: Estimates) -> None:
        self._add(rows, self._turns[self._last_before(rows)], -1.0)

    def put_back(self, rows: Estimates) -> None:
        turns, seconds = self._turns[self._last_before(rows)], (rows["t"] - self._times[0]) * 1e-9
        nodes = (self._times - self._times[0]) * 1e-9
        is_inside = (seconds >= 0) & (seconds <= nodes[-1]) & ~np.isnan(rows["x"])
        for name, values in zip(("angle", "var_angle"), self._smoothed, strict=True):
            rows[name][is_inside] = np.interp(seconds[is_inside], nodes, values)
        self._add(rows, turns, 1.0)

    def _last_before(self, rows: Estimates) -> np.ndarray:
        return (np.searchsorted(self._times, rows["t"], side="right") - 1).clip(0)

    @staticmethod
    def _add(rows: Estimates, turns: Floats, sign: float) -> None:
        arms = turns[:, _ARM] @ [1, 1j] * np.exp(1j * (rows["angle"] - turns[:, _ANGLE]))
        x, y, variance = arms.real, arms.imag, sign * rows["var_angle"]
        rows["x"] += sign * (turns[:, _ANCHOR][:, 0] + x)
        rows["y"] += sign * (turns[:, _ANCHOR][:, 1] + y)
        for name, lever in (("var_x", y * y), ("cov_xy", -x * y), ("var_y", x * x)):
            rows[name] += variance * lever


@compiled
def _smoothed(seconds: Floats, turns: Floats) -> Floats:
    """The angle and its variance at each node, by Rauch, Tung and Striebel's backward pass."""
    out = np.empty((2, len(seconds)))
    angle, variance = turns[-1, _ANGLE], turns[-1, _VARIANCE]
    for node in range(len(seconds) - 1, -1, -1):
        gap, own = seconds[min(node + 1, len(seconds) - 1)] - seconds[node], turns[node]
        prior = own[_VARIANCE] + own[_DIFFUSIVITY] * gap
        gain = own[_VARIANCE] / prior if prior else 0.0
        angle = own[_ANGLE] + gain * (angle - own[_ANGLE])
        variance = own[_VARIANCE] + gain * gain * (min(variance, prior) - prior)
        out[0, node], out[1, node] = angle, variance
    return out
