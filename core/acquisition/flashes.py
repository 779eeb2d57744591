"""Telling a spot from flashes: scintillations, cosmic rays and showers of afterpulses.

The search's odds assume that background events are independent. Those of one flash are not, and
for a moment they look just like a spot.
"""

import math

import numpy as np

from ..arrays import Floats
from ..compiler.jit import kernel
from ..events import Events
from ..learning.excerpt import Excerpt
from ..learning.fit import Fit
from ..model.mask import Mask
from .scan import Peak

EVENTS_TO_SEE_FLASHES = 1024

# The mates of a flash are looked for among this many events before, and this many pixels.
_LAGS = 16
_FARTHEST_MATE = 16.0
# Pairs share events, so their counts scatter about twice as much as independent ones would.
_STANDARD_ERRORS = 2 * 2
# A flash is smaller than this, or has half its photons within this share of the window.
_PHOTONS_OF_NO_FLASH = 100
_LEAST_SPAN = 0.05
# Of a frame's steps. Chance puts half of them in order.
_SHARE_IN_ORDER = 0.8
# A share of the mean gap, which is also how many steady photons are clumped by chance.
_CLUMPED_GAP, _CLUMPED_SHARE = 0.02, 0.2


def flash_size(events: Events, spot: Peak, mask: Mask) -> float:
    """How many events, away from `spot`, come with a typical one, itself included.

    It is 1 for any steady light, even a moving one, whose places say nothing about its gaps.
    """
    apart = np.maximum(np.abs(events["x"] - spot.x), np.abs(events["y"] - spot.y))
    others = events.compress((apart > 3 * spot.cell) & mask.passes(events))
    if len(others) <= _LAGS:
        return 1.0
    reach = min(max(mask.width, mask.height) / 16, _FARTHEST_MATE)
    usual_gap = float(np.median(np.diff(others["t"])))
    return 1 + 2 * earlier_mates(_without_raster(others), usual_gap, reach)


def _without_raster(events: Events) -> Events:
    """Shuffle each frame that was read out line by line, since its neighbours look like clumps."""
    is_tied = np.diff(events["t"]) == 0
    steps = np.sign([np.diff(events[axis])[is_tied] for axis in "xy"])
    if not np.any(np.abs(steps.sum(axis=1)) > _SHARE_IN_ORDER * np.abs(steps).sum(axis=1)):
        return events
    return events[np.lexsort((np.random.default_rng(0).random(len(events)), events["t"]))]


def is_one_flash(fit: Fit) -> bool:
    """Whether a few photons came all at once. There may be no other flash yet to warn of it."""
    chances = 1 - fit.scene.background_density * np.exp(-fit.run.terms)
    if _CLUMPED_SHARE * fit.run.photons < _clumped(fit.excerpt, chances) < _PHOTONS_OF_NO_FLASH:
        return True
    if fit.run.photons > _PHOTONS_OF_NO_FLASH:
        return False
    signal = np.cumsum(chances)
    quartiles = np.searchsorted(signal, signal[-1] * np.array([0.25, 0.75]))
    first, last = fit.excerpt.events["t"][np.minimum(quartiles, len(signal) - 1)]
    return bool(last - first < _LEAST_SPAN * (fit.excerpt.ended - fit.excerpt.began))


def _clumped(excerpt: Excerpt, chances: Floats) -> float:
    """Photons hard on the heels of another event. Background round a flash hides it otherwise."""
    gaps, span = np.diff(excerpt.events["t"]), excerpt.ended - excerpt.began
    # Events that share a tick of a coarse clock may have been a whole tick apart.
    gaps = np.maximum(gaps, gaps.min(initial=span, where=gaps > 0))
    return float(chances[1:] @ (gaps < _CLUMPED_GAP * span / len(gaps)))


@kernel
def earlier_mates(events: Events, usual_gap: float, reach: float) -> float:
    """Per event: how many more close pairs follow quickly than the slow pairs would suggest."""
    quick = quick_and_close = slow_and_close = pairs = 0
    for later in range(_LAGS, len(events)):
        for lag in range(1, _LAGS + 1):
            one, other = events[later], events[later - lag]
            is_quick = one.t - other.t <= lag * usual_gap
            is_close = max(abs(one.x - other.x), abs(one.y - other.y)) <= reach
            pairs, quick = pairs + 1, quick + is_quick
            quick_and_close += is_quick & is_close
            slow_and_close += is_close & (not is_quick)
    if quick == pairs:
        return 0.0
    ratio = quick / (pairs - quick)
    error = math.sqrt(quick_and_close + (slow_and_close + 1) * ratio**2)
    excess = quick_and_close - slow_and_close * ratio - _STANDARD_ERRORS * error
    return max(excess, 0.0) / (len(events) - _LAGS)
