"""A log of the posterior after each update, for smoothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..estimators.steps import write_moments
from ..model.design import Design
from ..model.parameters import Model
from ..settings import MAX_STATES

UPDATE = np.dtype(
    [
        ("t", "i8"),
        ("x", "f8"),
        ("y", "f8"),
        ("odds", "f8"),
        ("knocked", "?"),
        ("moments", "f8", 1 + MAX_STATES + MAX_STATES * (MAX_STATES + 1) // 2),
        ("centre", "f8", 2),  # these three are learnt within a pass
        ("diffusivity", "f8"),
        ("relaxation", "f8"),
    ],
    align=True,
)
Journal = NDArray[Any]


@inlined
def log_update(
    design: Design,
    model: Model,
    memory: Floats,
    entry: Any,
    place: Point,
    odds: float,
    knocked: bool,
) -> None:
    """Only a search for knocks reads the event's `place` and `odds`."""
    entry.t, (entry.x, entry.y), entry.odds, entry.knocked = model.t, place, odds, knocked
    entry.centre[0], entry.centre[1] = model.centre[0], model.centre[1]
    entry.relaxation, entry.diffusivity = model.relaxation, model.diffusivity
    write_moments(design, memory, entry.moments[:])
