"""A log of the bank after each update, for smoothing."""

from typing import Any

import numpy as np

from ..compiler.jit import inlined
from ..estimators.steps import write_moments
from ..model.design import Design
from ..settings import MAX_STATES

UPDATE = np.dtype(
    [
        ("t", "i8"),
        ("x", "f8"),
        ("y", "f8"),
        ("odds", "f8"),
        ("knocked", "?"),
        ("moments", "f8", 1 + MAX_STATES + MAX_STATES * (MAX_STATES + 1) // 2),
        ("centre", "f8", 2),  # these two are learnt within a pass
        ("relaxation", "f8"),
    ],
    align=True,
)


@inlined
def log_update(
    design: Design,
    model: Any,
    memory: Any,
    entry: Any,
    t: int,
    x: float,
    y: float,
    odds: float,
    knocked: bool,
) -> None:
    entry.t, entry.x, entry.y, entry.odds, entry.knocked = t, x, y, odds, knocked
    entry.centre[0], entry.centre[1] = model.centre[0], model.centre[1]
    entry.relaxation = model.relaxation
    write_moments(design, memory, entry.moments[:])
