"""The likelihood of a scene, from the bank's normalising constants over an excerpt."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.jit import kernel
from ..estimators.bank import Bank
from ..estimators.edges import EDGE_FIELDS, allow_for_edges
from ..estimators.filtering import take_in
from ..estimators.gate_box import fence_distance, inside_fence, leading_position
from ..estimators.steps import within_gate, write_moments
from ..model.design import Design
from ..model.mask import Mask
from ..model.propagation import step_over
from ..model.scene import Scene
from ..settings import Settings, Tracking
from .excerpt import Excerpt

_EDGES = np.dtype(EDGE_FIELDS)
# Always folding, and a wide gate, keep the likelihood smooth enough to difference.
_SMOOTH = Tracking(depth=2, fold_above=0.0, gate=1e-4)


@dataclass(frozen=True)
class Pass:
    """What one run of the bank over an excerpt found."""

    terms: Floats
    """The log intensity at each event."""
    log_likelihood: float
    photons: float
    visible: float
    """The spot's mean share on live pixels."""
    path: Floats
    t: int
    moments: Floats
    """The bank at `t`, as one hypothesis."""


class Likelihood:
    def __init__(self, settings: Settings, mask: Mask) -> None:
        self.bank = Bank(settings.model_copy(update={"tracker": _SMOOTH}))
        self._mask = mask

    def __call__(self, excerpt: Excerpt, scene: Scene, start_variance: float) -> Pass:
        bank, count = self.bank, len(excerpt.events)
        bank.scene = scene
        bank.start(excerpt.began, excerpt.start, start_variance * np.eye(2))
        odds, path, moments = np.zeros(count), np.empty((count, 2)), np.empty(bank.design.rows)
        exposure = _run(
            bank.design,
            bank.models,
            bank.memory,
            np.zeros(1, _EDGES),
            self._mask.rectangles,
            excerpt.events,
            excerpt.shifts,
            excerpt.ended,
            odds,
            path,
            moments,
        )
        terms = np.log1p(odds) + np.log(scene.background_density)
        expected = scene.signal_rate * exposure + scene.background_density * excerpt.volume
        photons = float(np.sum(odds / (1 + odds)))
        visible, t = exposure / excerpt.seconds, int(bank.model["t"])
        return Pass(terms, float(terms.sum()) - expected, photons, visible, path, t, moments)


@kernel
def _run(
    design: Design,
    models: Any,
    memory: Any,
    all_edges: Any,
    rectangles: Any,
    events: Any,
    shifts: Any,
    ended: int,
    odds: Any,
    path: Any,
    moments: Any,
) -> float:
    """Fill in each event's signal odds, the path and the last moments. Returns ∫ v dt."""
    model, edges = models[0], all_edges[0]
    exposure, shift = 0.0, (0.0, 0.0)
    edges.visible, edges.shaded_until = 1.0, model.t
    for index in range(len(events)):
        event = events[index]
        if len(shifts):
            shift = shifts[index, 0], shifts[index, 1]
        x, y = event.x - shift[0], (event.y - shift[1]) * (design.dims - 1)
        if inside_fence(model, event.t, fence_distance(model, x, y)):
            gap = event.t - model.t
            allow_for_edges(design, model, memory, edges, rectangles, shift, event.t, False)
            step = step_over(design, model, memory, gap)
            if within_gate(design, model, memory, step, x, y):
                odds[index] = take_in(design, model, memory, step, event.t, x, y)[0]
                exposure += edges.visible * gap * 1e-9
        path[index, 0], path[index, 1] = leading_position(design, memory)
    write_moments(design, memory, moments)
    return exposure + edges.visible * (ended - model.t) * 1e-9
