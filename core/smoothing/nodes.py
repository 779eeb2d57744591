"""The filter's updates as the smoother keeps them, and the motion between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..compiler.jit import kernel
from ..compiler.records import Records
from ..estimators.bank import Bank
from ..evidence.journal import UPDATE, Journal
from ..model.design import Design
from ..model.parameters import Model
from ..model.propagation import step_over, write_propagator
from ..settings import MAX_LINES, Settings, Tracking

Nodes = NDArray[Any]

_SCENE = "diffusivity", "relaxation", "centre", "spot", "signal_to_noise"
_MODES = "known", "slope", "frequency"


class Motion:
    """Makes nodes, each with the scene that was in force, and the steps that lead to them."""

    def __init__(self, settings: Settings) -> None:
        self._bank = Bank(settings.model_copy(update={"tracker": Tracking(depth=1)}))
        self.axes, self.states = self._bank.design.dims, self._bank.design.states
        self.is_field = settings.spot.field
        self._node = np.dtype(
            [
                ("t", "i8"),
                ("place", "f8", (self.axes,)),
                ("belief", "f8", (self.states + 1, self.states)),
                ("knocked", "?"),
                ("filters", "i4"),
                *((name, UPDATE[name]) for name in _MODES + ("turn",) * settings.spot.field),
                *((name, Model.DTYPE[name]) for name in _SCENE),
            ],
            align=True,
        )

    def nodes_of(self, updates: Journal, models: Records[Model], filters: int) -> Nodes:
        nodes = np.empty(len(updates), self._node)
        _copy_updates(self._bank.design, updates, models, filters, nodes)
        if self.is_field:
            nodes["turn"] = updates["turn"] * models[0].turn.is_in_use
        return nodes

    def steps(self, gaps: NDArray[np.int64], nodes: Nodes) -> Floats:
        """A step over each of `gaps`, in nanoseconds, in the scene of the matching node."""
        bank = self._bank
        steps = np.empty((len(gaps), 2 * self.states + 1, self.states))
        _write_steps(
            bank.design, bank.models, bank.memory, gaps, np.ascontiguousarray(nodes), steps
        )
        return steps

    def steps_between(self, nodes: Nodes) -> Floats:
        return self.steps(np.diff(nodes["t"]), nodes[1:])


@kernel
def _copy_updates(
    design: Design, updates: Journal, models: Records[Model], filters: int, nodes: Nodes
) -> None:
    model, states = models[0], design.states
    for index in range(len(updates)):
        update, node = updates[index], nodes[index]
        node.t, node.known, node.knocked, node.filters = (
            update.t,
            update.known,
            update.knocked,
            filters,
        )
        node.diffusivity, node.relaxation = update.diffusivity, update.relaxation
        node.signal_to_noise, moment = model.signal_to_noise, 1 + states
        for row in range(states):
            node.belief[states, row] = update.moments[1 + row]
            for column in range(row, states):
                node.belief[row, column] = node.belief[column, row] = update.moments[moment]
                moment += 1
        for axis in range(design.dims):
            node.place[axis] = update.y if axis else update.x
        for axis in range(2):
            node.centre[axis], node.slope[axis] = update.centre[axis], update.slope[axis]
        for entry in range(3):
            node.spot[entry] = model.spot[entry]
        for line in range(MAX_LINES):
            node.frequency[line] = update.frequency[line]


@kernel
def _write_steps(
    design: Design, models: Records[Model], memory: Floats, gaps: Ints, nodes: Nodes, steps: Floats
) -> None:
    model = models[0]
    for index in range(len(gaps)):
        node = nodes[index]
        model.diffusivity, model.relaxation = node.diffusivity, node.relaxation
        model.centre[0], model.centre[1] = node.centre[0], node.centre[1]
        step = step_over(design, model, memory, max(gaps[index], 0))
        write_propagator(design, model, memory, step, steps[index])
