"""Random paths drawn exactly from a motion model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats
from ...core.compiler.jit import compiled
from ...core.compiler.records import Records
from ...core.estimators.bank import Bank
from ...core.model.design import Design
from ...core.model.parameters import Model
from ...core.model.propagation import factorise, step_over, write_propagator
from ...core.model.scene import Scene
from ...core.settings import Settings, Tracking


class RandomPath:
    """The spot's true place. It leaves `start` at time 0, at a velocity drawn from the prior."""

    def __init__(
        self, settings: Settings, scene: Scene, start: tuple[float, float], rng: np.random.Generator
    ) -> None:
        self._bank = Bank(settings.model_copy(update={"tracker": Tracking(depth=1)}))
        self._bank.scene = scene
        self._rng = rng
        dims, unseen = self._bank.design.dims, self._bank.unseen_covariance()
        hidden = rng.multivariate_normal(np.zeros(len(unseen)), unseen) if len(unseen) else []
        self._state = np.concatenate([start[:dims], hidden])

    def at(self, times: NDArray[np.int64]) -> NDArray[np.float64]:
        """Positions, shaped (n, 2), at rising `times` that follow those of the call before."""
        bank = self._bank
        draws = self._rng.standard_normal((len(times), len(self._state)))
        return _walk(bank.design, bank.models, bank.memory, self._state, times, draws)


@compiled
def _walk(
    design: Design, models: Records[Model], memory: Floats, state: Any, times: Any, draws: Any
) -> Any:
    model, states = models[0], design.states
    positions, before = np.zeros((len(times), 2)), np.empty(states)
    parts = np.empty((2 * states + 1, states))
    for index in range(len(times)):
        step = step_over(design, model, memory, times[index] - model.t)
        write_propagator(design, model, memory, step, parts)
        model.t = times[index]
        factorise(parts[states:], states)
        for row in range(states):
            before[row] = state[row]
        for row in range(states):
            state[row] = parts[2 * states, row]
            for column in range(states):
                state[row] += parts[row, column] * before[column]
                state[row] += parts[states + row, column] * draws[index, column]
        for axis in range(design.dims):
            positions[index, axis] = state[axis]
    return positions
