"""The linear-quadratic law for a mirror that lags or rings, with a preview of the beam.

After a command the mirror is at u + Re(swing × e^{pole t}). The law minimises the squared miss over
all later commands, plus a price on each step, and gives the first of those steps:

    step = Σₖ previewₖ × (where the mirror should be at knot k − u) − damping · swing
"""

import cmath
import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Ints, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..settings import Control
from ..stream.mirror import swing_of_a_step

KNOTS, LEVELS = 32, 8

# With this, a step is overdriven by at most about four times.
_STIFFNESS = 1024.0
# Each level's steps cost this much more than the last's.
_GENTLER = 10.0
# In time constants, or radians: between knots, and the shortest period that is designed for.
_SPACING, _SHORTEST_PERIOD = 1 / 4, 1 / 16
# With no `rate`, commands are taken to come this often.
_PERIOD_OF_BATCHES = 1 / 3
_SAMPLES = (np.arange(6) + 0.5) / 6


class Law(Record):
    """Level 0 is the quickest. The others are for steps that `limit` or `slew` would cut short."""

    levels: int
    """0 for a mirror that needs no law."""
    spacing: float
    """Knot k is at (k + ½) times this, in seconds from when the command acts."""
    preview: Annotated[Floats, (LEVELS, KNOTS)]
    damping: Annotated[Floats, (LEVELS, 2)]
    patience: int
    """The commands in one cycle of its ringing."""
    level: Annotated[Ints, 2]
    fitted: Annotated[Ints, 2]
    """For how many commands the next quicker level's step would have been allowed."""
    step: Annotated[Floats, 2]

    def design(self, control: Control) -> None:
        if not (pole := control.pole) or control.is_geared:
            return
        pace, asked = abs(pole), 1 / control.rate if control.rate else 0.0
        period = max(asked, _SHORTEST_PERIOD / pace) if asked else _PERIOD_OF_BATCHES / pace
        # A lagging mirror comes to no harm when its steps are cut short.
        self.levels = LEVELS if control.resonance else 1
        self.spacing = max(period, _SPACING / pace)
        self.patience = math.ceil(2 * math.pi * control.rate / pace)
        share = asked / period if asked else 1.0
        for level in range(self.levels):
            price = _GENTLER**level / (_STIFFNESS * min(pace * period, math.pi) ** 2)
            damping, weights = _solve(pole * period, price, round(KNOTS * self.spacing / period))
            times = (np.arange(len(weights))[:, None] + _SAMPLES).ravel() * period / self.spacing
            preview = weights.ravel() @ _interpolation(times - 0.5)
            # Beyond the last knot, the beam is taken to be at its mean over them.
            self.preview[level] = share * (preview + (damping[2] - preview.sum()) / KNOTS)
            self.damping[level] = share * damping[:2]


@inlined
def choose_step(law: Law, axis: int, wanted: Floats, swing: complex, allowed: Point) -> None:
    """At the quickest level that keeps to what is `allowed`.

    Steps that are cut short, or that keep changing level, would drive the ringing.
    """
    level = law.level[axis]
    if level:
        fits = allowed[0] <= _step(law, level - 1, wanted, swing) <= allowed[1]
        law.fitted[axis] = (law.fitted[axis] + 1) * fits
        level -= law.fitted[axis] > law.patience
    step = _step(law, level, wanted, swing)
    while level + 1 < law.levels and not allowed[0] <= step <= allowed[1]:
        level += 1
        step = _step(law, level, wanted, swing)
    law.fitted[axis] *= level == law.level[axis]
    law.level[axis], law.step[axis] = level, step


@inlined
def _step(law: Law, level: int, wanted: Floats, swing: complex) -> float:
    step = -law.damping[level, 0] * swing.real - law.damping[level, 1] * swing.imag
    for knot in range(KNOTS):
        step += law.preview[level, knot] * wanted[knot]
    return step


def _solve(pole: complex, price: float, steps: int) -> tuple[Floats, Floats]:
    """The gains on the swing's two parts and u, and on each sample of the later periods."""
    from scipy.linalg import solve_discrete_are

    turn, swing, turns = cmath.exp(pole), swing_of_a_step(pole), np.exp(pole * _SAMPLES)
    drift = np.array([[turn.real, -turn.imag, 0], [turn.imag, turn.real, 0], [0, 0, 1]])
    kick, mean = np.array([[swing.real], [swing.imag], [1.0]]), 1 / len(_SAMPLES)
    seen = np.column_stack([np.real(turns), -np.imag(turns), np.ones(len(turns))])
    pushed, direct = drift @ kick, seen @ kick
    cross, own = mean * seen.T @ direct, mean * direct.T @ direct + price
    cost = solve_discrete_are(drift, pushed, mean * seen.T @ seen, own, s=cross)
    total = (own + pushed.T @ cost @ pushed).item()
    gains = (cross.T + pushed.T @ cost @ drift) / total
    weights, carried = [direct], pushed
    for _ in range(steps - 1):
        weights.append((seen - direct @ gains) @ carried)
        carried = (drift - pushed @ gains) @ carried
    return gains[0], np.array(weights)[..., 0] * (mean / total)


def _interpolation(places: Floats) -> Floats:
    """A row for each place: the weights of the cubic through the four nearest knots."""
    firsts = np.clip(np.floor(places).astype(int) - 1, 0, KNOTS - 4)
    cubics = np.vander(places - firsts, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    weights = np.zeros((len(places), KNOTS))
    np.put_along_axis(weights, firsts[:, None] + np.arange(4), cubics, axis=1)
    return weights
