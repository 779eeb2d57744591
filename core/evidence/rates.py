"""Following the signal rate and the background at the spot, and noticing when more has changed.

Each event counts as a photon with its signal probability, and as background with the rest. That
is the expectation-maximisation step for both rates.
"""

import math

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimators.edges import WHOLLY_VISIBLE
from ..model.design import Design
from ..model.parameters import Model
from .window import Sums

# In photons: the rates are then good to 5%.
RATE_MEMORY = 400.0
SURROUND_WIDTHS = 8.0

# The local background is shrunk towards the detector's mean as if by this many events.
_PRIOR_EVENTS = 2.0
# The factors by which each must be off to call for a refit.
_RATE_ALARM, _SPREAD_ALARM = 1.5, 1.2
# A window shows a new level of background if it is off by this factor and this many nats.
_NEW_LEVEL, _EVIDENCE_OF_A_NEW_LEVEL = 1.6, 15.0
# Other light must have come with this share of the spot's, and by this many standard errors.
_LEAST_OTHER_LIGHT, _STANDARD_ERRORS = 0.12, 5.0


class Rates(Record):
    """Sums over windows, which forget."""

    photons: float
    exposure: float
    spread: float
    local_noise: float
    local_volume: float
    has_leapt: bool
    extra_variance: float
    """It is added to every row's, for what the scene leaves unsure of the spot's middle."""
    is_speckled: bool
    """If so, the spot's width always flickers, and that variance already allows for it."""
    given_rate: float
    """NaN if it is learnt."""


class Review(Record):
    """When to call for a refit, as ages of the lock in photons."""

    is_wanted: bool
    due: float
    alarms_from: float
    rate: float
    """The signal rate at the last one."""
    knocked_at: float
    wants_look: bool
    """Whether more light has come near the spot, which may be another's."""
    looks_from: float
    density: float
    """The background at the last look."""
    field_due: float
    """When to look for more of a field's sources. 0 is never."""

    def answer(self) -> float:
        """Call when `is_wanted` is set. Returns when it was due. A review sets the next."""
        due, self.is_wanted, self.due, self.alarms_from = float(self.due), False, math.inf, math.inf
        return due

    def answer_look(self) -> float:
        """Likewise for `wants_look`."""
        allowed_from, self.wants_look, self.looks_from = float(self.looks_from), False, math.inf
        return allowed_from


@inlined
def follow_signal(model: Model, rates: Rates, window: Sums) -> None:
    # At an edge, moving looks much like dimming, and a quick rate would take one for the other.
    memory = RATE_MEMORY if model.visible > WHOLLY_VISIBLE else 4 * RATE_MEMORY
    kept = memory / (memory + window.photons)
    rates.photons = kept * rates.photons + window.photons
    rates.exposure = kept * rates.exposure + window.exposure
    rates.spread = kept * rates.spread + window.spread
    # A coarse clock can put any number of windows at one instant.
    if window.exposure > 0:
        model.seen_rate = rates.photons / rates.exposure
    else:
        rates.photons, rates.exposure = rates.photons / kept, rates.exposure / kept
        rates.spread /= kept


@inlined
def surround_area(
    design: Design, model: Model, reach: float, detector: Floats, shift: Point
) -> float:
    x, y = model.box_x + shift[0], model.box_y + shift[1]
    area = max(min(x + reach, detector[2]) - max(x - reach, detector[0]), 1.0)
    if design.dims == 2:
        area *= max(min(y + reach, detector[3]) - max(y - reach, detector[1]), 1.0)
    return area


@inlined
def follow_surround(model: Model, rates: Rates, window: Sums, area: float, grain: int) -> bool:
    """True if its level has leapt. The window's length is uncertain by `grain` nanoseconds."""
    if window.is_resized:
        return False
    noise, volume = window.surround - window.photons, area * (model.t - window.began) * 1e-9
    density = (max(rates.local_noise, 0.0) + _PRIOR_EVENTS) / (rates.local_volume + 1e-300)
    most, least = density * (volume + area * grain * 1e-9), density * (volume - area * grain * 1e-9)
    has_leapt = False
    if noise > _NEW_LEVEL * most or _NEW_LEVEL * noise < least:
        seen, expected = max(noise, 1.0), max(most if noise > most else least, 1.0)
        has_leapt = seen * math.log(seen / expected) - seen + expected > _EVIDENCE_OF_A_NEW_LEVEL
    # The window of a leap holds some of each level, so the next one replaces it too.
    is_fresh, rates.has_leapt = (has_leapt or rates.has_leapt) and volume > 0, has_leapt
    kept = 0.0 if is_fresh else RATE_MEMORY / (RATE_MEMORY + window.photons)
    rates.local_noise = kept * rates.local_noise + noise
    rates.local_volume = kept * rates.local_volume + volume
    return has_leapt


@inlined
def wants_look(rates: Rates, review: Review, age: float) -> bool:
    expected = review.density * rates.local_volume
    more = rates.local_noise - expected
    is_plain = more * more > _STANDARD_ERRORS**2 * (expected + 4)
    return (more > _LEAST_OTHER_LIGHT * rates.photons) & is_plain & (age >= review.looks_from)


@inlined
def misfit(design: Design, model: Model, rates: Rates) -> float:
    """The variance by which recent photons scatter more than chance and the model allow.

    Light that is not in the model shifts the estimate by no more than about its root.
    """
    excess = rates.spread / (design.dims * rates.photons + 1e-300) - 1
    excess -= _STANDARD_ERRORS / math.sqrt(rates.photons + 1e-300)
    return rates.extra_variance + model.spot[0] * max(excess, 0.0) * (not rates.is_speckled)


@inlined
def local_density(rates: Rates, overall: float) -> float:
    noise = max(rates.local_noise, 0.0) + _PRIOR_EVENTS
    return noise / (rates.local_volume + _PRIOR_EVENTS / overall)


@inlined
def wants_review(design: Design, model: Model, rates: Rates, review: Review, age: float) -> bool:
    """Whether one is due, or the brightness or the width is off."""
    is_surprised = _differs(model.seen_rate, review.rate, _RATE_ALARM)
    is_surprised |= _differs(rates.spread, design.dims * rates.photons, _SPREAD_ALARM)
    return age >= review.due or (is_surprised and age >= review.alarms_from)


@inlined
def _differs(value: float, expected: float, factor: float) -> bool:
    return value > factor * expected or expected > factor * value
