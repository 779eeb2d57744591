"""How the beam moves: a slow motion, and vibration lines on top of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Point
from ..settings import GivenLines

# Over the filter's bandwidth. A velocity that is damped any less is as good as free.
_LEAST_DAMPING = 1e-4
# Over the slowest other rate, and its square for a velocity. Any less would be lost in rounding.
_LEAST_BANDWIDTH = 1e-6


class Line(NamedTuple):
    """Re(A e^{iωt}), where noise drives the complex amplitude A and it decays at `damping` × ω."""

    frequency: float
    """In hertz."""
    rms: Point
    damping: float

    @property
    def pole(self) -> complex:
        return 2 * math.pi * self.frequency * complex(-self.damping, 1)

    def rms_over(self, dims: int) -> float:
        return math.hypot(*self.rms[:dims]) / math.sqrt(dims)

    def described(self, dims: int) -> dict[str, float]:
        sizes = {
            "rms": self.rms_over(dims),
            "rms_x": self.rms[0],
            "rms_y": self.rms[1] * (dims - 1),
        }
        return {"frequency": self.frequency, **sizes, "damping": self.damping}


def lines_of(settings: GivenLines) -> tuple[Line, ...]:
    return tuple(
        Line(hertz, rms if isinstance(rms, tuple) else (rms, rms), damping)
        for hertz, rms, damping in settings
    )


class SteadyFilter(NamedTuple):
    """Kalman's filter for one axis once it has settled, as a sum of modes.

    The position is Σ Re(aₖ). Each aₖ evolves as e^{poleₖ t}, and an innovation e of covariance S
    adds gainₖ e / S to it. The lines come first, then any velocity, and last what diffuses.
    """

    poles: Complexes
    gains: Complexes
    variance: float
    smoothed_variance: float
    information: float


@dataclass(frozen=True)
class Dynamics:
    diffusion: float
    """Of the velocity if the motion `is_smooth`, and else of the position."""
    relaxation: float
    centre: Point
    is_smooth: bool = False
    lines: tuple[Line, ...] = ()

    @property
    def line_diffusivity(self) -> float:
        """How fast the lines' amplitudes diffuse, together, in px² per second."""
        return sum(-2 * line.pole.real * max(line.rms) ** 2 for line in self.lines)

    def most_information(self, frame_time: float) -> float:
        """With more, the steady filter would forget within one frame, which no real one can."""
        if not frame_time:
            return math.inf
        slow = self.diffusion**2 * (frame_time**2 if self.is_smooth else 1.0)
        return 1 / ((self.line_diffusivity + slow) * frame_time**2 + 1e-30)

    def steady_filter(self, information: float, axis: int) -> SteadyFilter:
        """`information` is what the light gives of the position, per px² and second."""
        slow = 2 * len(self.lines)
        size = slow + 1 + self.is_smooth
        drift, noise, seen = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        for first, line in zip(range(0, slow, 2), self.lines, strict=True):
            pair, decay, turn = slice(first, first + 2), line.pole.real, line.pole.imag
            drift[pair, pair] = [[decay, -turn], [turn, decay]]
            noise[pair], seen[first] = -2 * decay * line.rms[axis] ** 2, 1.0
        poles, relaxation = [line.pole for line in self.lines], self.relaxation
        # With no noise at all, a position that never relaxes would have no steady state.
        pace, order = min(map(abs, poles), default=max(relaxation, 1e-3)), 1 + self.is_smooth
        least = (_LEAST_BANDWIDTH * pace**order) ** 2 / information
        noise[slow], seen[-1] = max(self.diffusion**2, least), 1.0
        if self.is_smooth:
            relaxation = max(relaxation, _LEAST_DAMPING * (noise[slow] * information) ** 0.25)
            drift[-1, slow] = 1.0
        drift[slow, slow] = -relaxation
        cross, smoothed = _settle(drift, noise, seen, information)
        gains = [*(cross[0:slow:2] + 1j * cross[1:slow:2]), cross[-1]]
        if self.is_smooth:
            # A velocity v has v / relaxation still to go.
            gains[-1:] = -cross[slow] / relaxation, cross[-1] + cross[slow] / relaxation
        poles += [-relaxation, 0.0][: size - slow]
        modes = np.array(poles, complex), np.array(gains, complex)
        return SteadyFilter(*modes, float(np.sum(cross * seen)), smoothed, information)


def _settle(drift: Floats, noise: Floats, seen: Floats, information: float) -> tuple[Floats, float]:
    """P Hᵀ by Riccati's equation, and the smoother's variance, from the Hamiltonian's modes."""
    size, coupling = len(seen), -np.outer(seen, seen)
    hamiltonian = np.block([[drift.T, coupling], [-np.diag(noise * information), -drift]])
    rates, modes = np.linalg.eig(hamiltonian)
    stable = np.argsort(np.real(rates))[:size]
    upper, lower = modes[:size, stable], modes[size:, stable]
    cross = lower @ np.linalg.solve(upper, seen)
    smoothed = np.sum(seen @ lower * (np.linalg.pinv(modes)[stable, :size] @ seen))
    return cross.real.astype(np.float64) / information, float(np.real(smoothed)) / information
