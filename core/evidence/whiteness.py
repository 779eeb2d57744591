"""Learning the diffusion as it goes, for an estimator that is too slow to be run again in a refit.

Too little diffusion makes each correction of the estimate follow those before it, and too much
makes it undo them. That correlation is the likelihood's score. Each event takes one Newton step.
"""

import math
from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..model.design import Design
from ..model.parameters import Model

# Of ln(diffusion): from a prior that is good to a factor of e, to an estimate that is good to 7%.
_FIRST_INFORMATION, _MOST_INFORMATION = 1.0, 200.0
# Over the diffusion that it starts from. With more, the estimate would chase single photons.
_LEAST, _MOST = 1e-4, 6.0


class Whiteness(Record):
    information: float
    """0 if the diffusion is given."""
    sensitivity: Annotated[Floats, 2]
    """Of the estimate to ln(diffusion)."""
    usual: float
    range: float
    """The RMS distance from the centre that the relaxation keeps a wander to, or 0 for none."""

    def begin(self, diffusivity: float, rms_range: float) -> None:
        self.information, self.usual, self.range = _FIRST_INFORMATION, diffusivity, rms_range


@inlined
def follow_diffusion(
    design: Design, model: Model, whiteness: Whiteness, correction: Point, variance: float
) -> None:
    """`correction` is how far an event moved the estimate, whose variance is `variance`."""
    sensitivity, score = whiteness.sensitivity, 0.0
    gain = (correction[0] ** 2 + correction[1] ** 2) / (design.dims * variance + 1e-300)
    for axis in range(design.dims):
        score += correction[axis] * sensitivity[axis] / (variance + 1e-300)
        sensitivity[axis] = sensitivity[axis] * max(1 - gain, 0.0) + correction[axis]
    whiteness.information = min(whiteness.information + score * score, _MOST_INFORMATION)
    diffusivity = model.diffusivity * math.exp(2 * score / whiteness.information)
    model.diffusivity = min(
        max(diffusivity, _LEAST**2 * whiteness.usual), _MOST**2 * whiteness.usual
    )
    if whiteness.range:
        model.relaxation = model.diffusivity / (2 * whiteness.range**2)
