"""What the loop keeps beside the bank: the evidence for the lock, and sums for learning.

Every threshold is a count of photons or a likelihood ratio, so none assumes a time scale.
"""

import math
from typing import Any

import numpy as np

from ..compiler.jit import inlined
from ..compiler.log import rough_log
from ..estimates import State
from ..estimators.edges import EDGE_FIELDS
from ..model.design import Design
from .fading import FADING_FIELDS
from .fixes import FIX_FIELDS
from .response import RESPONSE_FIELDS

# The lock is tested against a spot half as bright as it has been, so flicker does not shake it.
TESTED_BRIGHTNESS = 0.5
DOUBT_TO_COAST = 10.0
# A rate learnt from a lap in such doubt would sink, and so allay the doubt.
DOUBT_TO_HOLD_A_LAP = 4.0

# Each lap of light puts the next look off, so a steady spot is hardly ever looked at.
_PHOTONS_PER_POLL = 48.0
_MOST_DOUBT = 16.0
_TIGHT = 0.25
_DIM = 0.05
DECISIVE = 4.0
_SEARCHING, _LOCKED, _COASTING = (int(state) for state in State)

WATCH = np.dtype(
    [
        ("following", "?"),  # whether events enter the bank
        ("presumed", "?"),  # whether to report the start as locked, though they do not yet
        ("coasting", "?"),
        ("calling", "?"),  # whether the loop stopped for the supervisor
        ("may_be_continuous", "?"),
        ("learns_relaxation", "?"),
        ("masked", "i8"),
        # The lock. Doubt is the log-likelihood ratio for the spot having gone dark since `lit`.
        ("doubt", "f8"),
        ("dim_evidence", "f8"),  # while coasting, the ratio for a much dimmer spot against none
        ("lit", "i8"),
        ("since", "i8"),
        ("grain", "i8"),  # the clock's tick, as the least gap seen: no shorter silence counts
        ("seen_rate", "f8"),  # learnt even when spot.rate is given
        ("brightness", "f8"),  # over its mean: 1 unless the light is fading
        ("coast_least", "f8"),
        ("coast_most", "f8"),
        ("poll_at", "i8"),
        ("doubt_to_rescue", "f8"),
        ("rescue_after", "i8"),
        ("wants_rescue", "?"),
        # Sums over the present lap, which is a few dozen photons.
        ("lap_began", "i8"),
        ("lap_photons", "f8"),
        ("lap_pull", "f8", 2),
        ("lap_spread", "f8"),
        ("lap_squares", "f8", 4),  # of the terms of those four
        ("lap_exposure", "f8"),
        ("lap_surround", "i8"),
        ("surround_reach", "f8"),
        # Sums over laps, which forget.
        ("photons", "f8"),
        ("exposure", "f8"),
        ("spread", "f8"),
        ("drift_power", "f8"),
        ("pull_power", "f8"),
        ("local_noise", "f8"),
        ("local_volume", "f8"),
        ("counted", "i8"),
        ("counted_at_lap", "i8"),
        ("noise_offset", "f8"),  # counted + this is the background events since `noise_since`
        ("noise_since", "i8"),
        # What is given, NaN if it is learnt.
        ("given_rate", "f8"),
        ("given_background", "f8"),
        # When to call for a review, in photons since the lock began.
        ("age", "f8"),
        ("review_at", "f8"),
        ("wants_review", "?"),
        ("alarms_from", "f8"),
        ("reviewed_rate", "f8"),
        ("laps", "i8"),
        ("knocked_at", "f8"),
        ("logged", "i8"),
        ("block_is_open", "?"),
        ("block_filled", "i8"),
        ("block_began", "i8"),
        *EDGE_FIELDS,
        *FADING_FIELDS,
        *FIX_FIELDS,
        *RESPONSE_FIELDS,
    ],
    align=True,
)


@inlined
def weigh_evidence(
    design: Design, model: Any, watch: Any, t: int, odds: float
) -> tuple[int, float, bool]:
    """Page's cumulative sum, over the silence up to an event and then the event.

    Returns that silence in nanoseconds and in seconds of full view, and whether the spot is lit.
    """
    gap, watch.since = max(t - watch.since, 0), t
    exposure, tested = gap * 1e-9 * watch.visible, TESTED_BRIGHTNESS * watch.seen_rate
    doubt = watch.doubt + tested * exposure * (watch.brightness if design.fades else 1.0)
    light = rough_log(1 + odds * (tested / model.signal_rate))
    if doubt <= watch.doubt_to_rescue and not watch.coasting:
        _set_doubt(watch, t, doubt - light)
        return gap, exposure, True
    notice_gap(watch, gap)
    allowance = _allowance(watch)
    watch.coasting |= doubt > DOUBT_TO_COAST + allowance
    was_dark = watch.coasting
    if was_dark:
        dim = _DIM * watch.seen_rate
        watch.dim_evidence += rough_log(1 + odds * dim / model.signal_rate)
        watch.dim_evidence -= dim * watch.brightness * gap * 1e-9
    elif doubt < DOUBT_TO_COAST and t > watch.rescue_after:
        watch.calling = watch.wants_rescue = True
    weigh_light(watch, t, min(doubt, _MOST_DOUBT + allowance) - light)
    return gap, exposure, not was_dark


@inlined
def notice_gap(watch: Any, gap: int) -> None:
    watch.grain = min(watch.grain, gap if gap else watch.grain)


@inlined
def weigh_light(watch: Any, t: int, doubt: float) -> None:
    """Set the doubt that is left once the light up to `t` has been counted."""
    _set_doubt(watch, t, doubt)
    if watch.coasting:
        watch.coasting = doubt > 0
        watch.dim_evidence *= watch.coasting


@inlined
def _set_doubt(watch: Any, t: int, doubt: float) -> None:
    watch.doubt = max(doubt, 0.0)
    # Whether any is left is too random to branch on, and LLVM makes a branch of any plainer way.
    shift_if_none = np.float64(doubt - 1e-300).view(np.int64) >> 63 & 63
    watch.lit = t - (t - watch.lit >> shift_if_none)


@inlined
def calls_for_a_look(watch: Any, t: int) -> bool:
    watch.calling = watch.coasting = is_coasting(watch, t)
    put_off_the_look(watch, t)
    return watch.calling


@inlined
def put_off_the_look(watch: Any, t: int) -> None:
    watch.poll_at = t + int(min(_PHOTONS_PER_POLL / watch.seen_rate * 1e9, 1e18))


@inlined
def is_coasting(watch: Any, t: int) -> bool:
    missed = watch.seen_rate * watch.visible * watch.brightness * (t - watch.since) * 1e-9
    doubt = watch.doubt + TESTED_BRIGHTNESS * missed
    return watch.coasting or doubt > DOUBT_TO_COAST + _allowance(watch)


@inlined
def state_at(model: Any, watch: Any, t: int, variance: float) -> int:
    """`variance` is that of the position predicted to `t`."""
    if not watch.following:
        return _LOCKED if watch.presumed else _SEARCHING
    if not variance < math.inf:
        return _SEARCHING
    if not is_coasting(watch, t):
        return _LOCKED
    dim_evidence = watch.dim_evidence - _DIM * watch.seen_rate * (t - watch.since) * 1e-9
    is_tight = variance < _TIGHT * model.spot[0]
    may_be_dim = dim_evidence > (-DECISIVE if is_tight else DECISIVE)
    limit = (watch.coast_most if may_be_dim else watch.coast_least) + 2 * _allowance(watch)
    return _SEARCHING if watch.seen_rate * (t - watch.lit) * 1e-9 > limit else _COASTING


@inlined
def _allowance(watch: Any) -> float:
    """The doubt that builds up between two ticks of a coarse clock."""
    known = watch.grain < np.iinfo(np.int64).max
    return TESTED_BRIGHTNESS * watch.seen_rate * watch.grain * 1e-9 if known else 0.0
