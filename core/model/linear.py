"""Preparing the `linear` motion model: a basis in which position comes first, and its table."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..settings import Motion
from .design import TABLE_DIGITS, TABLE_LEVELS

# An unstable model overflows over a long gap. Entries stop here, where the spot is lost anyway.
_LARGEST_ENTRY = 1e15


@dataclass(frozen=True)
class LinearMotion:
    """dz = dynamics · z dt + noise of intensity `noise`, with z = (H x, what H does not see)."""

    dynamics: Floats
    noise: Floats

    @classmethod
    def of(cls, motion: Motion, extra_diffusion: float) -> "LinearMotion":
        dynamics, drive, seen = (np.array(rows, float) for rows in (motion.F, motion.G, motion.H))
        basis = np.vstack([seen, linalg.null_space(seen).T])
        noise = basis @ drive @ drive.T @ basis.T
        noise[: len(seen), : len(seen)] += extra_diffusion**2 * np.eye(len(seen))
        return cls(basis @ dynamics @ np.linalg.inv(basis), noise)

    def steady_covariance(self) -> Floats | None:
        rates = np.linalg.eigvals(self.dynamics)
        if rates.real.max() >= -1e-9 * np.abs(rates).max():
            return None
        return linalg.solve_continuous_lyapunov(self.dynamics, -self.noise)

    def table(self) -> Floats:
        """(A, Q) over digit · 256^level nanoseconds, shaped (level, digit, 2, n, n)."""
        states = len(self.dynamics)
        table = np.zeros((TABLE_LEVELS, TABLE_DIGITS, 2, states, states))
        table[:, 0, 0] = np.eye(states)
        for level, entries in enumerate(table):
            unit = self._over(float(TABLE_DIGITS) ** level * 1e-9)
            for digit in range(1, TABLE_DIGITS):
                entries[digit] = _chained(entries[digit - 1], unit)
        return table

    def _over(self, seconds: float) -> Floats:
        """Van Loan's exponential over a short step, where it is accurate, then doubled."""
        size = float(np.linalg.norm(self.dynamics, 1)) * seconds
        doublings = math.ceil(math.log2(max(size, 1.0)))
        states = len(self.dynamics)
        generator = np.block([[-self.dynamics, self.noise], [0 * self.noise, self.dynamics.T]])
        scale = max(float(np.abs(self.noise).max()) * seconds / 2**doublings, 1.0)
        generator[:states, states:] /= scale
        blocks = np.asarray(linalg.expm(generator * seconds / 2**doublings))
        matrix = blocks[states:, states:].T
        pair = np.array([matrix, matrix @ blocks[:states, states:] * scale], np.float64)
        for _ in range(doublings):
            pair = _chained(pair, pair)
        return pair


def _chained(first: Floats, second: Floats) -> Floats:
    pair = np.array([second[0] @ first[0], second[0] @ first[1] @ second[0].T + second[1]])
    return np.clip(pair, -_LARGEST_ENTRY, _LARGEST_ENTRY)
