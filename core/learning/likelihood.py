"""The likelihood of a scene, from the bank's normalising constants over an excerpt."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.jit import kernel
from ..compiler.records import Records
from ..estimators.bank import Bank
from ..estimators.edges import Edges, allow_for_edges, is_shaded
from ..estimators.filtering import take_in
from ..estimators.gate_box import inside_box, keep_box, leading_position
from ..estimators.steps import within_gate, write_moments
from ..events import Events
from ..model.design import Design
from ..model.mask import Mask
from ..model.modes import Modes
from ..model.parameters import Model
from ..model.propagation import step_over
from ..model.scene import Scene
from ..settings import Settings, Tracking
from .excerpt import Excerpt

# Always folding, and a wide gate, keep the likelihood smooth enough to difference.
_SMOOTH = Tracking(depth=2, fold_above=0.0, gate=1e-4)


@dataclass(frozen=True)
class Pass:
    """What one run of the bank over an excerpt found."""

    terms: Floats
    """The log intensity at each event, less that of the floor's slope."""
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

    def follow(self, modes: Modes) -> None:
        models: Any = self.bank.models
        models["modes"] = modes

    def use_pixels(self, variance: float) -> None:
        self.bank.model.pixel_variance = variance

    def __call__(self, excerpt: Excerpt, scene: Scene, start_variance: float) -> Pass:
        bank, count = self.bank, len(excerpt.events)
        bank.scene = scene
        bank.start(excerpt.began, excerpt.start, start_variance * np.eye(2))
        odds, path, moments = np.zeros(count), np.empty((count, 2)), np.empty(bank.design.rows)
        exposure = _run(
            bank.design,
            bank.models,
            bank.memory,
            Edges.zeros(),
            self._mask.rectangles,
            (excerpt.events, excerpt.shifts, excerpt.levels, excerpt.ended),
            (odds, path, moments),
        )
        exposure *= excerpt.seconds / (excerpt.seconds + excerpt.blind)
        terms = np.log1p(odds) + np.log(scene.background_density)
        expected = scene.signal_rate * exposure + scene.background_density * excerpt.volume
        photons = float(np.sum(odds / (1 + odds)))
        visible, t = exposure / excerpt.seconds, int(bank.model.t)
        return Pass(terms, float(terms.sum()) - expected, photons, visible, path, t, moments)


@kernel
def _run(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_edges: Records[Edges],
    rectangles: Floats,
    excerpt: tuple[Events, Floats, Floats, int],
    results: tuple[Floats, Floats, Floats],
) -> float:
    """Fill in each event's signal odds, the path and the last moments. Returns ∫ v dt."""
    model, edges = models[0], all_edges[0]
    (events, shifts, levels, ended), (odds, path, moments) = excerpt, results
    exposure, shift = 0.0, (0.0, 0.0)
    model.visible, edges.shaded_until, edges.next_look = 1.0, model.t, model.t
    model.hidden_pull[0] = model.hidden_pull[1] = 0.0
    for index in range(len(events)):
        event = events[index]
        if len(shifts):
            shift = shifts[index, 0], shifts[index, 1]
        x, y = event.x - shift[0], (event.y - shift[1]) * (design.dims - 1)
        if inside_box(model, event.t, x, y):
            gap = event.t - model.t
            if is_shaded(design, memory, edges, shift, event.t):
                allow_for_edges(design, model, memory, edges, rectangles, shift, event.t, False)
            step, contrast = step_over(design, model, memory, gap), model.signal_to_noise
            contrast /= levels[index] if len(levels) else 1.0
            if within_gate(design, model, memory, step, (x, y)):
                evidence = take_in(design, model, memory, step, event.t, (x, y), shift, contrast)
                odds[index] = evidence.odds
                exposure += model.visible * gap * 1e-9
                keep_box(design, model, memory)
        path[index, 0], path[index, 1] = leading_position(design, memory)
    write_moments(design, memory, moments)
    return exposure + model.visible * (ended - model.t) * 1e-9
