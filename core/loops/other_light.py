"""Weighing an event against all the light that is neither our spot's nor flat background.

The estimator gets the exact weight. The event is then also set aside, with the probability that it
was such light's. So whatever looks back on the history sees just one spot on a flat background.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Point, Singles
from ..compiler.jit import inlined
from ..events import Event, Events
from ..evidence.background import level_at
from ..evidence.lock import shortest_silence
from ..evidence.others import follow_others, others_density
from ..evidence.pulses import follow_pulses, phase_at, pulse_brightness
from ..evidence.readers import Readers
from ..model.design import Design
from ..model.noise import noise_at
from ..model.parameters import Model
from ..model.scene import PIXEL_VARIANCE

# The noise map's arrays, and for each event of the pass, whether it is set aside.
OtherLight = tuple[tuple[Singles, Singles], Flags]
# A pass's events, and the mirror's shift at each.
Batch = tuple[Events, Floats, OtherLight]

_LEAST_ODDS = 0.01
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class Weight(NamedTuple):
    gain: float
    """What the event's signal odds are multiplied by. It is 0 between pulses."""
    foreign: float
    """The density of other light, in events per second and pixel."""
    phase: float
    is_heeded: bool


PLAIN = Weight(1.0, 0.0, 0.0, True)


@inlined
def is_in_use(readers: Readers) -> bool:
    is_uneven = readers.background.is_mapped | readers.background.is_sloped
    return is_uneven or readers.others.count > 0 or readers.pulses.width > 0


@inlined
def weigh(
    design: Design,
    model: Model,
    readers: Readers,
    other_light: OtherLight,
    event: Event,
    place: Point,
) -> Weight:
    gain, phase = 1.0, 0.0
    if readers.pulses.width:
        phase = phase_at(readers.pulses, event.t)
        gain = pulse_brightness(readers.pulses, phase)
        if gain == 0:
            return Weight(0.0, 0.0, phase, False)
    floor, spots = _floor(model, readers), 0.0
    if readers.others.count:
        if readers.lock.following and not readers.lock.coasting:
            readers.others.ours[0], readers.others.ours[1] = model.box_x, model.box_y
        grain = shortest_silence(readers.lock) * 1e-9
        spots = others_density(readers.others, design.dims, event.t, place, grain)
    foreign = spots + noise_at(other_light[0], event) * model.duty
    # The estimator takes its spot to be lit, and would hide a dark one behind a neighbour.
    is_heeded = not (readers.lock.coasting and spots > floor)
    plane, here = readers.background.plane, floor
    if readers.background.is_sloped:
        x, y = event.x - place[0] + model.box_x, event.y - place[1] + model.box_y
        here *= level_at(plane, event.x, event.y) / level_at(plane, x, y)
    return Weight(gain * floor / (here + foreign), foreign, phase, is_heeded)


@inlined
def is_set_aside(
    design: Design,
    model: Model,
    readers: Readers,
    weight: Weight,
    t: int,
    place: Point,
    odds: float,
    number: int,
) -> bool:
    """Let the pulses and the other spots learn from an event that had these signal `odds`.

    Its `number` counts all the events that were not masked.
    """
    if readers.pulses.width and odds > _LEAST_ODDS and not readers.lock.coasting:
        follow_pulses(readers.pulses, t, weight.phase, odds / (1 + odds), model.seen_rate)
    if not weight.foreign:
        return not weight.gain
    total = held = _floor(model, readers) + weight.foreign
    if readers.lock.following and not readers.lock.coasting:
        total = held = total * (1 + odds)
    elif readers.others.count:
        # The others must leave room for our spot, or they would swallow it when it comes back.
        ours = readers.others.ours[0], readers.others.ours[1]
        held *= 1 + weight.gain * plain_odds(model, ours, place)
    diffusivity = 0.0 if design.is_velocity else model.diffusivity
    follow_others(readers.others, design.dims, t, place, held, diffusivity)
    # Weyl's sequence, so that a replay sets the same events aside.
    chance = np.uint64(number) * _GOLDEN_RATIO >> np.uint64(11)
    return float(chance) * 2.0**-53 * total < weight.foreign


@inlined
def plain_odds(model: Model, spot: Point, place: Point) -> float:
    """The signal odds of an event at `place`, roughly, for a Gaussian that is surely at `spot`."""
    xx, yy = model.optical_spot[0] + PIXEL_VARIANCE, model.optical_spot[2] + PIXEL_VARIANCE
    distance = (place[0] - spot[0]) ** 2 / xx + (place[1] - spot[1]) ** 2 / yy
    return model.peak_odds * math.exp(-0.5 * distance)


@inlined
def _floor(model: Model, readers: Readers) -> float:
    is_known = readers.lock.following or readers.others.count > 0
    return 1e-30 + (model.background_density if is_known else readers.background.floor)
