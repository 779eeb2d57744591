"""Lines and a learnt velocity, followed beside the estimator.

The hypotheses do not carry them. Each is a complex amplitude that turns and decays by itself, and
takes a fixed share of every innovation. Between events they push the whole posterior along, and add
to its variance. With the gains of a `SteadyFilter`, that is the joint filter in its steady state.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from ..arrays import Floats, Point
from ..compiler.exp import turned
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes
from ..compiler.records import Record
from ..compiler.tracing import Fields, Index, traced
from .dynamics import SteadyFilter

MODES, _LANES = 12, 4
# A frequency is followed this much more slowly than its amplitude, and so adds next to no noise.
_AGILITY = 0.03

# Indexed by axis, real or imaginary part, and mode.
_Parts = Annotated[Floats, (2, 2, MODES)]


class Modes(Record):
    count: int
    push: Annotated[Floats, 2]
    spread: Annotated[Floats, 2]
    """What they add to the position and to its variance over the gap that was last looked at."""
    diffusivity: Annotated[Floats, 2]
    lead: float
    """The velocity's gain over the position's."""
    lead_damping: float
    variance: float
    slope: Annotated[Floats, 2]
    """Summed until the journal takes it."""
    frequency: Annotated[Floats, MODES]
    decay_rate: Annotated[Floats, MODES]
    gain: _Parts
    amplitude: _Parts
    ahead: _Parts
    """The amplitudes after that gap."""
    slip: Annotated[Floats, MODES]
    """How far the corrections have turned each one lately, times its power."""
    agility: Annotated[Floats, MODES]
    """The hertz by which its frequency follows a unit of slip."""
    usual_power: Annotated[Floats, MODES]
    swell: Annotated[Floats, MODES]
    """Its recent power less the usual, over the usual."""

    def tune(
        self,
        filters: Sequence[SteadyFilter],
        count: int,
        diffusivity: Floats,
        follows_frequencies: bool,
        frequencies_then: Floats,
    ) -> None:
        """Follow the first `count` modes of each axis.

        One that stays, as its frequency at the time of the fit shows, goes on as it now is.
        """
        frequencies, decay_rates = frequencies_then.tolist(), self.decay_rate.copy()
        amplitudes, followed = self.amplitude.copy(), self.frequency.copy()
        for name in self.DTYPE.names or ():
            setattr(self, name, 0)
        if not count:
            return
        poles, gains = filters[0].poles[:count], np.array([each.gains[:count] for each in filters])
        information = filters[0].information
        self.count, self.diffusivity[:], self.variance = count, diffusivity, filters[0].variance
        self.frequency[:count], self.decay_rate[:count] = poles.imag / (2 * math.pi), -poles.real
        self.gain[:, 0, :count], self.gain[:, 1, :count] = gains.real, gains.imag
        for mode, (pole, gain) in enumerate(zip(poles, np.abs(gains).T, strict=True)):
            same = [math.isclose(hertz, self.frequency[mode]) for hertz in frequencies]
            if any(same):
                old = same.index(True)
                frequencies[old], self.frequency[mode] = math.nan, followed[old]
                # A velocity's amplitude is how far it has still to go.
                scale = 1.0 if pole.imag else decay_rates[old] / -pole.real
                self.amplitude[:, :, mode] = scale * amplitudes[:, :, old]
            if not pole.imag:
                self.lead, self.lead_damping = gain[0] * -pole.real / self.variance, -pole.real
            elif follows_frequencies:
                power = self.usual_power[mode] = information * (gain @ gain) / (-2 * pole.real)
                self.agility[mode] = _AGILITY * information * gain.max() / (2 * math.pi * power)


@inlined
def look_ahead(modes: Modes, seconds: float, kept: float, diffusivity: float) -> None:
    """`kept` is the share of the position that the slow motion's own relaxation leaves."""
    x = y = 0.0
    for first in range(0, modes.count, _LANES):
        push_x, push_y = _turn(modes, first, seconds, kept)
        x, y = x + push_x, y + push_y
    drifted = 0.0
    if modes.lead:
        lead = modes.lead * seconds / (1 + modes.lead_damping * seconds)
        drifted = diffusivity * lead * (1 + lead * (1 / 3))
    modes.push[0], modes.spread[0] = x, seconds * (modes.diffusivity[0] + drifted)
    modes.push[1], modes.spread[1] = y, seconds * (modes.diffusivity[1] + drifted)


@inlined
def move_on(modes: Modes, slope: Point) -> None:
    """Go to the end of that gap, where the log-likelihood has this slope in the position."""
    modes.slope[0], modes.slope[1] = modes.slope[0] + slope[0], modes.slope[1] + slope[1]
    for first in range(0, modes.count, _LANES):
        _correct(modes, first, slope)


@inlined
def follow_frequencies(modes: Modes) -> None:
    for mode in range(modes.count):
        modes.frequency[mode] += modes.agility[mode] * modes.slip[mode]
        modes.slip[mode] = 0.0


@inlined
def power_of(modes: Modes, mode: int) -> float:
    parts = modes.amplitude
    across = parts[0, 0, mode] ** 2 + parts[0, 1, mode] ** 2
    return across + parts[1, 0, mode] ** 2 + parts[1, 1, mode] ** 2


@inlined
def line_offset(modes: Modes) -> Point:
    """What the lines add to the position at the end of the gap that was last looked at."""
    x = y = 0.0
    for mode in range(modes.count):
        if modes.frequency[mode]:
            x, y = x + modes.ahead[0, 0, mode], y + modes.ahead[1, 0, mode]
    return x, y


@inlined
def farthest_push(modes: Modes, seconds: float) -> float:
    farthest = 0.0
    for mode in range(modes.count):
        rate = 2 * math.pi * abs(modes.frequency[mode]) + modes.decay_rate[mode]
        farthest += math.sqrt(power_of(modes, mode)) * min(rate * seconds, 2.0)
    return farthest


def _parts(modes: Fields, name: str, first: Index, axis: int) -> tuple[Lanes, Lanes]:
    place = modes.place_of(name).shifted(first)
    return place.load(2 * axis * MODES, _LANES), place.load((2 * axis + 1) * MODES, _LANES)


def _store(modes: Fields, name: str, first: Index, axis: int, parts: tuple[Lanes, Lanes]) -> None:
    for number, part in enumerate(parts, 2 * axis):
        modes.place_of(name).shifted(first).store(number * MODES, part, _LANES)


@traced(returns=2)
def _turn(modes: Fields, first: Index, seconds: Lanes, kept: Lanes) -> list[Lanes]:
    cos, sin = turned(modes.frequency.shifted(first).load(0, _LANES) * seconds)
    # Within 0.03 of e⁻ˣ over any gap, and to third order over the usual short ones.
    x = modes.decay_rate.shifted(first).load(0, _LANES) * seconds
    decay = 1 / (1 + x + x * x * (0.5 + x * (1 / 6)))
    cos, sin, pushes = cos * decay, sin * decay, []
    for axis in range(2):
        real, imaginary = _parts(modes, "amplitude", first, axis)
        ahead = real * cos - imaginary * sin, real * sin + imaginary * cos
        _store(modes, "ahead", first, axis, ahead)
        pushes.append((real * (cos - kept) - imaginary * sin).sum())
    return pushes


@traced()
def _correct(modes: Fields, first: Index, slope: tuple[Lanes, Lanes]) -> None:
    slips = modes.slip.shifted(first)
    slip = slips.load(0, _LANES)
    for axis in range(2):
        real, imaginary = _parts(modes, "ahead", first, axis)
        by_real, by_imaginary = (part * slope[axis] for part in _parts(modes, "gain", first, axis))
        _store(modes, "amplitude", first, axis, (real + by_real, imaginary + by_imaginary))
        slip = slip + real * by_imaginary - imaginary * by_real
    slips.store(0, slip, _LANES)
