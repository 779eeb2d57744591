"""Following the signal rate and the background at the spot, and noticing when more has changed.

Each event counts as a photon with its signal probability, and as background with the rest. That
is the expectation-maximisation step for both rates.
"""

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


class Rates(Record):
    """Sums over windows, which forget."""

    photons: float
    exposure: float
    spread: float
    local_noise: float
    local_volume: float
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
def follow_surround(
    design: Design, model: Model, rates: Rates, window: Sums, detector: Floats, shift: Point
) -> None:
    reach, x, y = window.surround_reach, model.box_x + shift[0], model.box_y + shift[1]
    area = max(min(x + reach, detector[2]) - max(x - reach, detector[0]), 1.0)
    if design.dims == 2:
        area *= max(min(y + reach, detector[3]) - max(y - reach, detector[1]), 1.0)
    kept = RATE_MEMORY / (RATE_MEMORY + window.photons)
    rates.local_noise = kept * rates.local_noise + window.surround - window.photons
    rates.local_volume = kept * rates.local_volume + area * (model.t - window.began) * 1e-9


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
