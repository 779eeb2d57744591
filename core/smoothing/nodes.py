"""The filter's updates as the smoother keeps them, and the motion between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..compiler.jit import compiled
from ..compiler.records import Records
from ..estimators.bank import Bank
from ..evidence.journal import UPDATE, Journal
from ..model.design import Design
from ..model.parameters import Model
from ..model.propagation import step_over, write_propagator
from ..settings import Settings, Tracking

Nodes = NDArray[Any]

_SCENE = "diffusivity", "relaxation", "centre", "spot", "signal_to_noise"
_MODES = "known", "slope", "frequency"


class Motion:
    """Makes nodes, each with the scene that was in force, and the steps that lead to them."""

    def __init__(self, settings: Settings) -> None:
        self._bank = Bank(settings.model_copy(update={"tracker": Tracking(depth=1)}))
        self.axes, self.states = self._bank.design.dims, self._bank.design.states
        self._node = np.dtype(
            [
                ("t", "i8"),
                ("place", "f8", (self.axes,)),
                ("belief", "f8", (self.states + 1, self.states)),
                ("knocked", "?"),
                ("filters", "i4"),
                *((name, UPDATE[name]) for name in _MODES),
                *((name, Model.DTYPE[name]) for name in _SCENE),
            ],
            align=True,
        )

    def nodes_of(self, updates: Journal, model: Model, filters: int) -> Nodes:
        nodes, states = np.zeros(len(updates), self._node), self.states
        nodes["t"], nodes["knocked"] = updates["t"], updates["knocked"]
        nodes["place"] = np.column_stack([updates["x"], updates["y"]])[:, : self.axes]
        rows, columns = np.triu_indices(states)
        upper = updates["moments"][:, 1 + states : 1 + states + len(rows)]
        nodes["belief"][:, rows, columns] = nodes["belief"][:, columns, rows] = upper
        nodes["belief"][:, states] = updates["moments"][:, 1 : 1 + states]
        nodes["filters"] = filters
        for name in _SCENE + _MODES:
            nodes[name] = updates[name] if name in (UPDATE.names or ()) else getattr(model, name)
        return nodes

    def steps(self, gaps: NDArray[np.int64], nodes: Nodes) -> Floats:
        """A step over each of `gaps`, in nanoseconds, in the scene of the matching node."""
        bank = self._bank
        scenes = np.column_stack([nodes["diffusivity"], nodes["relaxation"], nodes["centre"]])
        return _steps(bank.design, bank.models, bank.memory, np.maximum(gaps, 0), scenes)

    def steps_between(self, nodes: Nodes) -> Floats:
        return self.steps(np.diff(nodes["t"]), nodes[1:])


@compiled
def _steps(
    design: Design, models: Records[Model], memory: Floats, gaps: Ints, scenes: Floats
) -> Floats:
    model = models[0]
    steps = np.empty((len(gaps), 2 * design.states + 1, design.states))
    for index in range(len(gaps)):
        model.diffusivity, model.relaxation = scenes[index, 0], scenes[index, 1]
        model.centre[0], model.centre[1] = scenes[index, 2], scenes[index, 3]
        step = step_over(design, model, memory, gaps[index])
        write_propagator(design, model, memory, step, steps[index])
    return steps
