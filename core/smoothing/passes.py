"""Forward and backward passes over a linear Gaussian chain with n states.

- A belief is shaped (n + 1, n): the covariance's rows, then the mean.
- A step is shaped (2n + 1, n): the matrix's rows, the noise's rows, then the offset.
  Step k leads to node k from the node before.
- A sight is shaped (axes, axes + 1). Each row [h, z] says that h · position was seen as z, in unit
  noise. A row of zeros says nothing.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..compiler.jit import compiled, inlined, kernel
from ..compiler.statics import Static
from ..compiler.tracing import Memory, traced
from ..model.gaussian import Array, array, scaled

_SINGULAR = 1e-13


@dataclass(frozen=True)
class _Size(Static):
    states: int


@compiled
def filter_forward(steps: Floats, sights: Floats, beliefs: Floats) -> Floats:
    """Kalman's filter, from `beliefs[0]` into the rest, which has one for each step and sight.

    For each row of each sight it returns the gain, the innovation, and the innovation's variance.
    """
    states, axes = steps.shape[2], sights.shape[1]
    innovations, work = np.zeros((len(steps), axes, states + 2)), np.empty((states, states))
    for node in range(len(steps)):
        belief = beliefs[node + 1]
        _predict(steps[node], beliefs[node], belief, work)
        for row in range(axes):
            sight, gain = sights[node, row], innovations[node, row]
            error, variance = sight[axes], 1.0
            for axis in range(axes):
                error -= sight[axis] * belief[states, axis]
                for i in range(states):
                    gain[i] += belief[i, axis] * sight[axis]
            for axis in range(axes):
                variance += sight[axis] * gain[axis]
            for i in range(states):
                belief[states, i] += gain[i] * error / variance
                for j in range(states):
                    belief[i, j] -= gain[i] * gain[j] / variance
            for i in range(states):
                gain[i] /= variance
            gain[states], gain[states + 1] = error, variance
    return innovations


@compiled
def jump_likelihoods(steps: Floats, sights: Floats, innovations: Floats) -> Floats:
    """For each node, the rows of N and then r, such that a further jump u in position just before
    it would add uᵀr − uᵀNu/2 to the log likelihood of the innovations."""
    states, axes = steps.shape[2], sights.shape[1]
    out = np.empty((len(steps), axes + 1, axes))
    adjoint, earlier = np.zeros((states + 1, states)), np.empty((states + 1, states))
    back, work = np.zeros((2 * states + 1, states)), np.empty((states, states))
    for node in range(len(steps) - 1, -1, -1):
        for row in range(axes - 1, -1, -1):
            sight, gain = sights[node, row], innovations[node, row]
            error, variance = gain[states], gain[states + 1]
            for i in range(states):
                seen = sight[i] if i < axes else 0.0
                back[2 * states, i] = seen * error / variance
                for j in range(states):
                    back[i, j] = (i == j) - seen * gain[j]
                    back[states + i, j] = seen * sight[j] / variance if j < axes else 0.0
            _predict(back, adjoint, earlier, work)
            adjoint, earlier = earlier, adjoint
        for i in range(axes):
            out[node, axes, i] = adjoint[states, i]
            for j in range(axes):
                out[node, i, j] = adjoint[i, j]
        for i in range(states):
            back[2 * states, i] = 0.0
            for j in range(states):
                back[i, j], back[states + i, j] = steps[node, j, i], 0.0
        _predict(back, adjoint, earlier, work)
        adjoint, earlier = earlier, adjoint
    return out


def smooth_backward(steps: Floats, filtered: Floats, smoothed: Floats, chained: bool) -> None:
    """Rauch-Tung-Striebel steps: correct `filtered[k]` by the smoothed belief `steps[k]` later.

    If `chained`, that is `smoothed[k + 1]`. If not, it is `smoothed[k]`, which is replaced.
    """
    _smooth_backward(_Size(steps.shape[2]), steps, filtered, smoothed, chained)


@kernel
def _smooth_backward(
    size: _Size, steps: Floats, filtered: Floats, smoothed: Floats, chained: bool
) -> None:
    for node in range(len(steps) - 1, -1, -1):
        _correct(size, steps[node], filtered[node], smoothed[node + chained], smoothed[node])


@traced()
def _correct(size: _Size, step: Memory, filtered: Memory, later: Memory, out: Memory) -> None:
    states = size.states
    step_rows, belief, after = (
        array([part[index] for index in range(rows * states)]).reshape(rows, states)
        for part, rows in ((step, 2 * states + 1), (filtered, states + 1), (later, states + 1))
    )
    matrix, noise, offset = step_rows[:states], step_rows[states:-1], step_rows[-1]
    cross = matrix @ belief[:-1]
    ahead = cross @ matrix.T + noise
    gain = _solved(ahead, cross).T
    cov = belief[:-1] + gain @ (after[:-1] - ahead) @ gain.T
    mean = belief[-1] + gain @ (after[-1] - (matrix @ belief[-1] + offset))
    lower = [cov[max(i, j), min(i, j)] for i in range(states) for j in range(states)]
    for index, value in enumerate([*lower, *mean]):
        out.store(index, value)


@compiled
def predict_each(steps: Floats, beliefs: Floats) -> Floats:
    states = steps.shape[2]
    out, work = np.empty((len(steps), states + 1, states)), np.empty((states, states))
    for node in range(len(steps)):
        _predict(steps[node], beliefs[node], out[node], work)
    return out


def smooth(steps: Floats, filtered: Floats) -> Floats:
    """`steps` lie between the nodes, so there is one fewer of them."""
    smoothed = filtered.copy()
    smooth_backward(steps, filtered, smoothed, True)
    return smoothed


def filter_from(first: Floats, steps: Floats, sights: Floats) -> Floats:
    beliefs = np.empty((len(steps) + 1, *first.shape))
    beliefs[0] = first
    filter_forward(steps, sights, beliefs)
    return beliefs


@inlined
def _predict(step: Floats, belief: Floats, out: Floats, cross: Floats) -> None:
    """Leaves matrix × covariance in `cross`."""
    states = len(cross)
    for i in range(states):
        mean = step[2 * states, i]
        for j in range(states):
            mean += step[i, j] * belief[states, j]
            total = 0.0
            for k in range(states):
                total += step[i, k] * belief[k, j]
            cross[i, j] = total
        out[states, i] = mean
        for j in range(i + 1):
            total = step[states + i, j]
            for k in range(states):
                total += cross[i, k] * step[j, k]
            out[i, j] = out[j, i] = total


def _solved(covariance: Array, right: Array) -> Array:
    """Gauss-Jordan elimination. A state that is known exactly gets no gain."""
    rows, states = np.hstack([covariance, right]), len(right)
    for i in range(states):
        pivot = rows[i, i]
        rows[i] = scaled(rows[i], (pivot > _SINGULAR * covariance[i, i]).select(1 / pivot, 0.0))
        for j in set(range(states)) - {i}:
            rows[j] = rows[j] - scaled(rows[i], rows[j, i])
    return rows[:, states:]
