"""The "it has just jumped" hypotheses that run beside the bank.

One broad hypothesis says that the spot has jumped and no photon has come from it since. Any event,
inside the gate or not, may be that first photon, and so founds a candidate place. Weights are odds
against the bank. The candidates never enter the estimate, so between knocks it is no noisier: the
bank is simply moved when one of them wins.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Point, Singles
from ..compiler.bits import count_trailing_zeros
from ..compiler.exp import gaussian_falloff
from ..compiler.hints import rarely
from ..compiler.jit import in_python, inlined
from ..compiler.lanes import SINGLE, Lanes
from ..compiler.records import Record, Records
from ..compiler.tracing import Fields, traced
from ..model.design import Design
from ..model.modes import move_on
from ..model.parameters import Model
from ..settings import Motion
from .filtering import position_at
from .gate_box import draw_box, leading_position
from .steps import seed, write_moments

_CANDIDATES = 8
# False knocks then come at most this much more rarely than real ones.
_ODDS_TO_MOVE = 300.0
_NEGLIGIBLE, _MOST_WEIGHT, _MOST_ODDS = 1e-13, 1e30, 1e4
_FARTHEST = 30.0
_LEAST_JUMP = 2.0


class Knock(NamedTuple):
    """When the first photon came from the new place, in nanoseconds, and the jump in pixels."""

    t: int
    dx: float
    dy: float


class Knocks(Record):
    weight: Annotated[Singles, _CANDIDATES]
    x: Annotated[Singles, _CANDIDATES]
    y: Annotated[Singles, _CANDIDATES]
    spread: Annotated[Singles, _CANDIDATES]
    born: Annotated[Ints, _CANDIDATES + 1]
    """The last is written when an event founds none."""
    rate: float
    variance: float
    lock: int
    t: int
    broad: float
    best: int
    had_odds: bool
    """The candidate that has won, and whether the bank took in the event by which it did."""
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
    design: Design, model: Model, memory: Floats, knocks: Knocks, t: int, place: Point, odds: float
) -> bool:
    """`odds` are the bank's for this event, 0 if it was gated. True if `move_bank` is due."""
    spot = 0.5 * (model.spot[0] + model.spot[2]) if design.dims == 2 else model.spot[0]
    middle = leading_position(design, memory)
    distance = (place[0] - middle[0]) ** 2 + (place[1] - middle[1]) ** 2
    if not odds and distance > _FARTHEST * (knocks.variance + 2 * spot):
        return False
    seconds, knocks.t, against = max(t - knocks.t, 0) * 1e-9, t, 1 / (1 + odds)
    wander = 0.0 if design.is_velocity else model.diffusivity * seconds
    knocks.broad = min(knocks.broad + knocks.rate * seconds, _ODDS_TO_MOVE) * against
    scene = spot, wander, against, distance
    founded, winners = _weigh_candidates(design, model, knocks, place, middle, scene)
    knocks.born[count_trailing_zeros(founded | np.uint64(1 << _CANDIDATES))] = t
    if not rarely(winners != 0):
        return False
    best = count_trailing_zeros(winners)
    for number in range(_CANDIDATES):
        best = number if knocks.weight[number] > knocks.weight[best] else best
    # One photon is never enough, however dark the background.
    if knocks.spread[best] > 0.6 * spot + wander:
        return False
    # A candidate that has merely come to sit on the spot is no knock.
    apart = (knocks.x[best] - middle[0]) ** 2 + (knocks.y[best] - middle[1]) ** 2
    knocks.weight[best] *= apart >= _LEAST_JUMP**2 * spot
    knocks.best, knocks.had_odds = best, odds > 0
    return knocks.weight[best] > 0


@inlined
def forget_knocks(knocks: Knocks) -> None:
    knocks.broad = 0.0
    for number in range(_CANDIDATES):
        knocks.weight[number] = 0.0


@traced(returns=2, words=True)
def _weigh_candidates(
    design: Design, model: Fields, knocks: Fields, place: Any, middle: Any, scene: Any
) -> list[Lanes]:
    """Each is a round Gaussian, closed after each event by matching moments.

    Returns, as bits, the one that this event has founded and any that have won.
    """
    (x, y), (middle_x, middle_y), (spot, wander, against, distance), (broad, variance, contrast) = (
        [number.converted(SINGLE) for number in numbers]
        for numbers in (
            place,
            middle,
            scene,
            (knocks.broad, knocks.variance, model.signal_to_noise),
        )
    )

    def odds_at(squared_distance: Lanes, sharpness: Lanes) -> Lanes:
        peak = sharpness * (1 / math.tau)
        peak = peak if design.dims == 2 else peak.sqrt()
        peak = (peak * contrast.at_most(_MOST_WEIGHT)).at_most(_MOST_ODDS)
        return gaussian_falloff(squared_distance, sharpness, peak, is_rough=True)

    columns = knocks.weight, knocks.x, knocks.y, knocks.spread
    weight, there_x, there_y, spread = (column.load(0, _CANDIDATES) for column in columns)
    # No two are equal, so that one alone is the least.
    least = (Lanes.counting(weight.builder, _CANDIDATES, SINGLE) + 1) * _NEGLIGIBLE
    weight = weight.at_least(least)
    is_least = weight <= weight.min()
    # Those that sit on the spot never fade by themselves, and would fill every place.
    apart_x, apart_y = there_x - middle_x, there_y - middle_y
    is_alive = (apart_x * apart_x + apart_y * apart_y > spot) & (weight > least)
    dx, dy, spread = x - there_x, y - there_y, spread + wander
    squared, sharpness = dx * dx + dy * dy, 1 / (spread + spot)
    odds = odds_at(squared, sharpness)
    weight = is_alive.select((weight * against * (1 + odds)).at_most(_MOST_WEIGHT), 0.0)
    noise, gain = 1 / (1 + odds), spread * sharpness
    pull = odds * gain * noise
    spread = spread - pull * (spread - gain * squared * (1 / design.dims) * noise)
    founded = broad * odds_at(distance, 1 / (variance + spot))
    is_founded = is_least & (weight < founded)
    after = weight, there_x + pull * dx, there_y + pull * dy, spread
    for column, old, new in zip(columns, after, (founded, x, y, spot), strict=True):
        column.store(0, is_founded.select(new, old), _CANDIDATES)
    has_won = ~is_founded & (weight >= _ODDS_TO_MOVE)
    return [is_founded.packed(), has_won.packed()]


@inlined
def move_bank(design: Design, model: Model, memory: Floats, knocks: Knocks, t: int) -> None:
    """Set the position afresh. Velocity, and whatever else the position hides, carries on."""
    was_x, was_y, _, _, _ = position_at(design, model, memory, t)
    move_on(model.modes, (0.0, 0.0))
    number = knocks.best
    x, y = np.float64(knocks.x[number]), np.float64(knocks.y[number])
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
