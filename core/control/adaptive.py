"""Identifying the mirror's matrix while the loop runs (Chen, Lai and Wu 2009, section 3.4).

On average, an innovation plus the excitation is the true matrix times the excitation in command
units (see `response`). Each row of the matrix is a regression with change points.
"""

import numpy as np

from ..evidence.response import Response
from ..model.parameters import Model
from ..settings import Control
from .change_points import ChangePointFilter
from .steering import APPLYING, Steering

_PHOTONS_PER_STEP = 24.0
_PRIOR_SPREAD = 0.5
# Rule (20) dithers when the gain is too small to divide by. This is its δ, over the given gain.
_LEAST_GAIN = 0.25
_DITHER_WIDTHS = 0.3


class Adaptation:
    def __init__(self, control: Control, dims: int) -> None:
        self._given = np.array(control.matrix)
        self._change_rate, self._dims = control.change_rate, dims
        # In units of the given matrix, so that the prior is about the identity.
        self._rows = [
            ChangePointFilter(row, _PRIOR_SPREAD**2 * np.eye(2), change_probability=1e-3, seed=seed)
            for seed, row in enumerate(np.eye(2)[:dims])
        ]
        self._gain = np.eye(2)
        self._rng = np.random.default_rng(0)

    @staticmethod
    def is_due(response: Response) -> bool:
        return response.answer_photons >= _PHOTONS_PER_STEP

    def step(self, response: Response, steering: Steering, model: Model) -> None:
        """Learn from the sums in `response`, and set the matrices and dither in `steering`."""
        photons = float(response.answer_photons)
        # Two stand-in observations carry the likelihood of all the photons. Their means would
        # not do: a later photon's excitation depends on an earlier one's innovation.
        factor = np.linalg.cholesky(
            response.answer_power * (1 + 1e-9 * np.eye(2)) + 1e-12 * np.eye(2)
        )
        seen = np.linalg.solve(factor, (response.answer_pull + response.answer_power).T).T
        regressors = np.linalg.solve(self._gain, factor).T.copy()
        response.forget_answer()
        chance = min(self._change_rate * photons / float(model.seen_rate or np.inf), 0.1)
        mean, square = np.eye(2), np.diag([0.0, 2.0 - self._dims])
        for axis, row in enumerate(self._rows):
            for phi, y in zip(regressors, seen[axis], strict=True):
                row.update(phi, y, model.spot[0], max(chance / 2, 1e-9))
            mean[axis], second_moment = row.moments()
            square += second_moment
        is_too_small = np.linalg.svd(mean, compute_uv=False)[-1] < _LEAST_GAIN
        if steering.action == APPLYING:
            pixels = _DITHER_WIDTHS * model.spot[0] ** 0.5 * self._rng.standard_normal(2)
            steering.dither[:] = np.linalg.solve(self._given, pixels) * is_too_small
        if is_too_small:
            return
        # Rule (20): the step that minimises the expected squared miss is E[GᵀG]⁻¹ E[G]ᵀ × wanted.
        self._gain = mean
        inverse = np.linalg.solve(square @ self._given, mean.T).astype(np.float64)
        steering.set_matrix(mean @ self._given, inverse, self._dims)
