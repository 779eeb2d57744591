"""The "it has just jumped" hypotheses that run beside the bank.

One broad hypothesis says that the spot has jumped and no photon has come from it since. Any event,
inside the gate or not, may be that first photon, and so founds a candidate place. Weights are odds
against the bank. The candidates never enter the estimate, so between knocks it is no noisier: the
bank is simply moved when one of them wins.
"""

import math
from typing import Annotated, NamedTuple

from ..arrays import Floats, Ints
from ..compiler.jit import in_python, inlined
from ..compiler.records import Record, Records
from ..model.design import Design
from ..model.modes import move_on
from ..model.parameters import Model
from ..settings import Motion
from .filtering import position_at
from .gate_box import draw_box, leading_position
from .steps import seed, write_moments

_CANDIDATES = 12
# False knocks then come at most this much more rarely than real ones.
_ODDS_TO_MOVE = 300.0
_NEGLIGIBLE = 1e-12
_FARTHEST = 30.0
_LEAST_JUMP = 2.0


class Knock(NamedTuple):
    """When the first photon came from the new place, in nanoseconds, and the jump in pixels."""

    t: int
    dx: float
    dy: float


class Knocks(Record):
    rate: float
    variance: float
    lock: int
    t: int
    broad: float
    weight: Annotated[Floats, _CANDIDATES]
    x: Annotated[Floats, _CANDIDATES]
    y: Annotated[Floats, _CANDIDATES]
    spread: Annotated[Floats, _CANDIDATES]
    born: Annotated[Ints, _CANDIDATES]
    # The knock that was last adopted.
    is_news: bool
    at: int
    dx: float
    dy: float

    @classmethod
    def expected(cls, motion: Motion) -> "Records[Knocks]":
        knocks = cls.zeros()
        knocks[0].rate, knocks[0].variance = motion.knock_rate, motion.knock_size**2
        return knocks

    def follow(self, lock: int, t: int) -> None:
        """The candidates belong to the lock with this number."""
        if lock != self.lock:
            self.lock, self.t = lock, t
            in_python(forget_knocks)(self)

    def news(self) -> Knock | None:
        is_news, self.is_news = self.is_news, False
        return Knock(int(self.at), float(self.dx), float(self.dy)) if is_news else None


@inlined
def weigh_knocks(
    design: Design,
    model: Model,
    memory: Floats,
    knocks: Knocks,
    t: int,
    x: float,
    y: float,
    odds: float,
) -> bool:
    """`odds` are the bank's for this event, 0 if it was gated. True if the bank has been moved."""
    seconds, knocks.t = max(t - knocks.t, 0) * 1e-9, t
    spot = 0.5 * (model.spot[0] + model.spot[2]) if design.dims == 2 else model.spot[0]
    wander = 0.0 if design.is_velocity else model.diffusivity * seconds
    against, best, worst = 1 / (1 + odds), 0, 0
    spot_x, spot_y = leading_position(design, memory)
    for number in range(_CANDIDATES):
        knocks.spread[number] += wander
        # Those that sit on the spot never fade by themselves, and would fill every place.
        is_apart = (knocks.x[number] - spot_x) ** 2 + (knocks.y[number] - spot_y) ** 2 > spot
        knocks.weight[number] *= against * is_apart
        if knocks.weight[number] > 0:
            _update_candidate(design, model, knocks, number, x, y, spot)
        best = number if knocks.weight[number] > knocks.weight[best] else best
        worst = number if knocks.weight[number] < knocks.weight[worst] else worst
    knocks.broad = min(knocks.broad + knocks.rate * seconds, _ODDS_TO_MOVE) * against
    distance = (x - spot_x) ** 2 + (y - spot_y) ** 2
    founded = knocks.broad * _odds_at(design, model, distance, knocks.variance + spot)
    if founded > knocks.weight[worst]:
        knocks.weight[worst], knocks.spread[worst], knocks.born[worst] = founded, spot, t
        knocks.x[worst], knocks.y[worst] = x, y
    # One photon is never enough, however dark the background.
    if knocks.weight[best] < _ODDS_TO_MOVE or knocks.spread[best] > 0.6 * spot + wander:
        return False
    # A candidate that has merely come to sit on the spot is no knock.
    apart = (knocks.x[best] - spot_x) ** 2 + (knocks.y[best] - spot_y) ** 2
    if apart < _LEAST_JUMP**2 * spot:
        knocks.weight[best] = 0.0
        return False
    _move_bank(design, model, memory, knocks, best, t)
    return True


@inlined
def forget_knocks(knocks: Knocks) -> None:
    knocks.broad = 0.0
    for number in range(_CANDIDATES):
        knocks.weight[number] = 0.0


@inlined
def _odds_at(design: Design, model: Model, squared_distance: float, variance: float) -> float:
    if squared_distance > _FARTHEST * variance:
        return 0.0
    area = 2 * math.pi * variance if design.dims == 2 else math.sqrt(2 * math.pi * variance)
    return min(model.signal_to_noise / area, 1e4) * math.exp(-0.5 * squared_distance / variance)


@inlined
def _update_candidate(
    design: Design, model: Model, knocks: Knocks, number: int, x: float, y: float, spot: float
) -> None:
    """A round Gaussian, closed after each event by matching moments."""
    dx, dy, spread = x - knocks.x[number], y - knocks.y[number], knocks.spread[number]
    odds = _odds_at(design, model, dx * dx + dy * dy, spread + spot)
    weight = knocks.weight[number] * (1 + odds)
    knocks.weight[number] = min(weight, 1e100) if weight > _NEGLIGIBLE else 0.0
    if odds > 0:
        signal, gain = odds / (1 + odds), spread / (spread + spot)
        knocks.x[number] += signal * gain * dx
        knocks.y[number] += signal * gain * dy
        ambiguity = signal * (1 - signal) * gain * gain * (dx * dx + dy * dy) / design.dims
        knocks.spread[number] = spread * (1 - signal * gain) + ambiguity


@inlined
def _move_bank(
    design: Design, model: Model, memory: Floats, knocks: Knocks, number: int, t: int
) -> None:
    """Set the position afresh. Velocity, and whatever else the position hides, carries on."""
    was_x, was_y, _, _, _ = position_at(design, model, memory, t)
    move_on(model.modes, (0.0, 0.0))
    x, y = knocks.x[number], knocks.y[number]
    moments, states = memory[design.recent_at :], design.states
    write_moments(design, memory, moments)
    index = 1 + states
    for axis in range(design.dims):
        moments[1 + axis] = y if axis else x
        for column in range(axis, states):
            moments[index] = knocks.spread[number] * (column == axis)
            index += 1
    seed(design, memory, moments)
    model.t, model.recent = t, 0
    draw_box(design, model, memory)
    knocks.is_news, knocks.at, knocks.dx, knocks.dy = (
        True,
        knocks.born[number],
        x - was_x,
        y - was_y,
    )
    forget_knocks(knocks)
