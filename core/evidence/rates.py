"""Following the signal and background rates, and noticing when more than they have changed.

Each event counts as a photon with its signal probability, and as background with the rest. That
is the expectation-maximisation step for both rates.
"""

import math
from typing import Any

import numpy as np

from ..compiler.jit import inlined
from ..compiler.lanes import Lanes
from ..compiler.tracing import traced
from ..estimators.edges import WHOLLY_VISIBLE
from ..estimators.gate_box import draw_fence, leading_position
from ..model.design import Design
from ..model.parameters import derive
from .fixes import add_lap_to_fix, close_fix_if_due
from .jumps import follow_jump

PHOTONS_PER_LAP = 32.0
RATE_MEMORY = 400.0
DRIFT_MEMORY = 2000.0
NOISE_MEMORY = 4096.0
SURROUND_WIDTHS = 8.0
# A lock of this many photons meets every fluke, and so asks more of an alarm.
LONG_LOCK = 2.0**20
# In photons, between two fits of a scene that shows no change.
LONGEST_INTERVAL = 2.0**23

# Where the spot was at the end of each lap, less the mirror's shift.
CRUMB = np.dtype([("t", "i8"), ("x", "f8"), ("y", "f8"), ("age", "f8")])
CRUMBS = 160

# The local background is shrunk towards the detector's mean as if by this many events.
_PRIOR_EVENTS = 2.0
_FEW_OTHERS = 1.2
_LAPS_PER_REFRESH = 4
_PHOTONS_TO_TRUST_WHOLE_PIXELS = 1000
_RATE_ALARM = 1.5
_SPREAD_ALARM = 1.2
_DRIFT_ALARM, _DRIFT_ALARM_OF_A_LONG_LOCK = 1.6, 1.9


@inlined
def count_photon(watch: Any, sums: Any, exposure: float) -> None:
    """`sums` is what the bank's update returned, and `exposure` that since the one before."""
    watch.lap_exposure += exposure
    _add_to_lap(watch, sums)


@traced()
def _add_to_lap(watch: Any, sums: Any) -> None:
    """The lap's photons, pull and spread lie in a row, as in `sums`."""
    lap, squares = watch.place_of("lap_photons"), watch.lap_squares
    expected = Lanes.of(sums) * (1 / (1 + sums[0]))
    lap.store(0, lap.load(0, 4) + expected, 4)
    squares.store(0, squares.load(0, 4) + expected * expected, 4)


@inlined
def end_lap(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    trail: Any,
    detector: Any,
    shift: tuple[float, float],
) -> None:
    """Learn from the lap, and set `watch.calling` if a review is due."""
    watch.age += watch.lap_photons
    watch.noise_offset -= watch.lap_photons
    x, y = leading_position(design, memory)
    if watch.keeps_fixes:
        before = trail[(watch.laps - 1) % CRUMBS]
        middle = (
            (0.5 * (x + before.x), 0.5 * (y + before.y)) if before.t == watch.lap_began else (x, y)
        )
        add_lap_to_fix(design, model, watch, middle)
    has_jumped = follow_jump(design, model, memory, watch)
    if watch.keeps_fixes:
        close_fix_if_due(design, model, memory, watch)
    _follow_signal(watch)
    _count_background(design, model, watch, detector, shift)
    # Once the rates rest on many laps, one more hardly moves them.
    if has_jumped or watch.age < 2 * RATE_MEMORY or watch.laps % _LAPS_PER_REFRESH == 0:
        _refresh_model(design, model, memory, watch, detector)
    watch.counted_at_lap = watch.counted
    crumb = trail[watch.laps % CRUMBS]
    crumb.t, crumb.age = model.t, watch.age
    crumb.x, crumb.y = x, y
    watch.laps += 1
    alarmed = watch.age >= watch.alarms_from and _is_surprised(design, watch)
    watch.wants_review = alarmed or watch.age >= watch.review_at
    watch.calling |= watch.wants_review or watch.age >= watch.motion_due
    begin_lap(watch, model.t)


@inlined
def skip_lap(watch: Any, t: int) -> None:
    """A fade or a knock says nothing about the spot's usual brightness."""
    watch.noise_offset -= watch.lap_photons
    watch.shaded_until = t
    begin_lap(watch, t)


@inlined
def begin_lap(watch: Any, t: int) -> None:
    watch.lap_began, watch.lap_surround = t, 0
    watch.lap_photons = watch.lap_exposure = watch.lap_spread = 0.0
    watch.lap_pull[0] = watch.lap_pull[1] = 0.0
    for lane in range(4):
        watch.lap_squares[lane] = 0.0


@inlined
def _refresh_model(design: Design, model: Any, memory: Any, watch: Any, detector: Any) -> None:
    overall = background_rate(watch, model.t) / ((detector[2] + 0.5) * (detector[3] + 0.5))
    if math.isnan(watch.given_background) and overall > 0:
        noise = max(watch.local_noise, 0.0) + _PRIOR_EVENTS
        model.background_density = noise / (watch.local_volume + _PRIOR_EVENTS / overall)
    forget_noise(watch, model.t)
    if math.isnan(watch.given_rate):
        model.signal_rate = watch.seen_rate
    model.is_unfenced = watch.counted - watch.counted_at_lap < _FEW_OTHERS * watch.lap_photons
    watch.may_be_continuous &= watch.age < _PHOTONS_TO_TRUST_WHOLE_PIXELS
    derive(design, model)
    draw_fence(design, model, memory)


@inlined
def _follow_signal(watch: Any) -> None:
    # At an edge, moving looks much like dimming, and a quick rate would take one for the other.
    memory = RATE_MEMORY if watch.visible > WHOLLY_VISIBLE else 4 * RATE_MEMORY
    kept = memory / (memory + watch.lap_photons)
    watch.photons = kept * watch.photons + watch.lap_photons
    watch.exposure = kept * watch.exposure + watch.lap_exposure
    watch.spread = kept * watch.spread + watch.lap_spread
    # A coarse clock can put any number of laps at one instant.
    if watch.lap_exposure > 0:
        watch.seen_rate = watch.photons / watch.exposure
    else:
        watch.photons, watch.exposure = watch.photons / kept, watch.exposure / kept
        watch.spread /= kept
    kept = DRIFT_MEMORY / (DRIFT_MEMORY + watch.lap_photons)
    drift = watch.lap_pull[0] ** 2 + watch.lap_pull[1] ** 2
    watch.drift_power = kept * watch.drift_power + drift
    watch.pull_power = kept * watch.pull_power + watch.lap_squares[1] + watch.lap_squares[2]


@inlined
def _count_background(
    design: Design, model: Any, watch: Any, detector: Any, shift: tuple[float, float]
) -> None:
    reach, x, y = watch.surround_reach, model.fence_x + shift[0], model.fence_y + shift[1]
    area = max(min(x + reach, detector[2]) - max(x - reach, detector[0]), 1.0)
    if design.dims == 2:
        area *= max(min(y + reach, detector[3]) - max(y - reach, detector[1]), 1.0)
    kept = RATE_MEMORY / (RATE_MEMORY + watch.lap_photons)
    watch.local_noise = kept * watch.local_noise + watch.lap_surround - watch.lap_photons
    watch.local_volume = kept * watch.local_volume + area * (model.t - watch.lap_began) * 1e-9


@inlined
def _is_surprised(design: Design, watch: Any) -> bool:
    """Whether the brightness, the spot's width or the whiteness of the innovations is off."""
    drift_alarm = _DRIFT_ALARM if watch.age < LONG_LOCK else _DRIFT_ALARM_OF_A_LONG_LOCK
    return (
        _differs(watch.seen_rate, watch.reviewed_rate, _RATE_ALARM)
        or _differs(watch.spread, design.dims * watch.photons, _SPREAD_ALARM)
        or _differs(watch.drift_power, watch.pull_power, drift_alarm)
    )


@inlined
def _differs(value: float, expected: float, factor: float) -> bool:
    return value > factor * expected or expected > factor * value


@inlined
def background_rate(watch: Any, t: int) -> float:
    """Over the whole detector, as measured. NaN until some time has passed."""
    noise = max(watch.counted + watch.noise_offset - watch.lap_photons, 0.5)
    return noise / ((t - watch.noise_since) * 1e-9) if t > watch.noise_since else math.nan


@inlined
def forget_noise(watch: Any, t: int) -> None:
    noise = watch.counted + watch.noise_offset
    if noise > NOISE_MEMORY and t > watch.noise_since:
        watch.noise_offset -= noise - NOISE_MEMORY
        watch.noise_since = t - max(int((t - watch.noise_since) * (NOISE_MEMORY / noise)), 1)
