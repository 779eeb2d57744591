"""The clock of a pulsed beacon: a gate round each pulse, and a filter for its phase and rate.

The pulse's profile is 1 / (1 + (2u / w)⁶), for a phase u and a full width w at half height. That
lies between a square pulse and a Gaussian one.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiler.jit import inlined
from ..compiler.records import Record

GATE_WIDTHS = 1.6

# The profile's area over w.
_AREA = math.pi / 3
# The filter's time, in photons or in pulses if those are fewer. The phase is then good to 6% of w.
_MEMORY = 50.0


class Train(NamedTuple):
    """Pulses, one of which is centred `phase` cycles before `t` nanoseconds."""

    t: int
    phase: float
    hertz: float
    width: float
    """In cycles."""

    def phases(self, times: Ints) -> Floats:
        """From −½ to ½."""
        cycles = self.phase + (times - self.t).astype(np.float64) * (self.hertz * 1e-9)
        return cycles - np.rint(cycles)

    def passes(self, times: Ints, widths: float = GATE_WIDTHS) -> Flags:
        return np.abs(self.phases(times)) < widths * self.width / 2


class Pulses(Record):
    width: float
    """0 while none are followed. These four are a `Train`, whose `t` moves on with each photon."""
    t: int
    phase: float
    hertz: float
    cov: Annotated[Floats, 3]
    """Of the phase and the rate, over the profile's variance."""

    @property
    def train(self) -> Train | None:
        values = int(self.t), float(self.phase), float(self.hertz), float(self.width)
        return Train(*values) if self.width else None

    def follow(self, train: Train, photons: float, seconds: float) -> None:
        """`train` was fitted to this many photons, over this time up to its `t`."""
        self.t, self.phase, self.hertz, self.width = train
        self.cov[:] = np.array([4, 6 / seconds, 12 / seconds**2]) / photons


@inlined
def phase_at(pulses: Pulses, t: int) -> float:
    cycles = pulses.phase + (t - pulses.t) * (pulses.hertz * 1e-9)
    return cycles - np.rint(cycles)


@inlined
def pulse_brightness(pulses: Pulses, phase: float) -> float:
    """Over its mean within the gate, and 0 outside that."""
    square = (2 * phase / pulses.width) ** 2
    return GATE_WIDTHS / _AREA / (1 + square * square * square) if square < GATE_WIDTHS**2 else 0.0


@inlined
def follow_pulses(pulses: Pulses, t: int, phase: float, photons: float, rate: float) -> None:
    """Take in an event at `phase`, which is signal with the probability `photons`."""
    gap, cov = (t - pulses.t) * 1e-9, pulses.cov
    noise = gap * (min(rate, pulses.hertz) / _MEMORY) ** 4 / rate
    cov[0] += gap * (2 * cov[1] + gap * (cov[2] + noise / 3))
    cov[1] += gap * (cov[2] + noise / 2)
    gain, rate_gain = photons * cov[0] / (1 + cov[0]), photons * cov[1] / (1 + cov[0])
    pulses.t, pulses.phase = t, phase - gain * phase
    pulses.hertz -= rate_gain * phase
    cov[2] += noise - rate_gain * cov[1]
    cov[0], cov[1] = (1 - gain) * cov[0], (1 - gain) * cov[1]
