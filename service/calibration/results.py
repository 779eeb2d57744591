"""What calibration found, and whether a loop could steer by it."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from .step_response import SIGNIFICANT, Response

_WORST_ERROR = 0.1


@dataclass(frozen=True)
class Calibration:
    """Means over independent rounds, with their standard errors. On a line `matrix` is 1×1."""

    matrix: Floats
    matrix_error: Floats
    delay: float
    delay_error: float
    lag: float
    lag_error: float
    resonance: Floats | None = None
    """Hertz and damping ratio, if the mirror rings."""
    resonance_error: Floats | None = None
    backlash: float | None = None
    """It is sought only in an actuator that is said to have steps or backlash, or to be coarse."""
    backlash_error: float | None = None

    @classmethod
    def of(cls, rounds: list[Response]) -> "Calibration":
        figures = []
        for values in zip(
            *((each.matrix, *each.timing, each.backlash) for each in rounds), strict=True
        ):
            if any(value is None for value in values):
                figures += [None, None]
            else:
                error = np.std(values, axis=0, ddof=1) / math.sqrt(len(rounds))
                figures += [np.mean(values, axis=0), error]
        return cls(*figures)

    @property
    def relative_error(self) -> float:
        errors, gains = np.linalg.norm([self.matrix_error, self.matrix], axis=1)
        return float(np.max(errors / gains))

    @property
    def is_moved(self) -> bool:
        return bool(np.any(np.abs(self.matrix) > SIGNIFICANT * self.matrix_error))


def checked(result: Calibration) -> Calibration:
    if not result.relative_error < _WORST_ERROR:
        raise PhotonlockError(
            f"the mirror's response does not repeat: it is uncertain by {result.relative_error:.0%}"
        )
    directions = result.matrix / np.linalg.norm(result.matrix, axis=0)
    if abs(np.linalg.det(directions)) < max(0.02, 4 * result.relative_error):
        raise PhotonlockError("u and v move the spot along the same line, so it cannot be steered")
    return result
