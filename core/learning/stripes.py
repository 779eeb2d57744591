"""Telling a stripe, which is a noisy row or column, from light.

A row or column is noisy if it outcounts those beside it along most of its length and time, and its
events jump about along it. A spot lights only a stretch of it, or moves along it smoothly.
"""

import math

import numpy as np

from ..arrays import Bits, Floats, Singles
from ..compiler.jit import compiled, inlined
from ..events import SECOND, Events
from ..model.mask import Mask, is_masked
from ..model.noise import NoiseMap

_STRETCHES, _BESIDE = 8, 4
# Over the stripes beside it, and in nats. Every stripe is tested again and again.
_CONTRAST, _EVIDENCE = 2.5, 22.0
# The share of uniformly scattered events that are over a stretch from the one before.
_JUMPING = (1 - 1 / _STRETCHES) ** 2
_EVENTS_TO_MEASURE = 32
# Any more of them are a grid of sparse elements, and not a fault.
_FEW_STRIPES, _LARGEST_SHARE = 4, 1 / 16


def map_stripes(events: Events, mask: Mask, noise: NoiseMap) -> bool:
    """Bring `noise.stripes` up to date. True if any is new, or has changed much."""
    if len(events) < _EVENTS_TO_MEASURE or events[0]["t"] == events[-1]["t"]:
        return False
    seconds, has_changed = int(events[-1]["t"] - events[0]["t"]) / SECOND, False
    for axis, (count, length) in enumerate([(mask.width, mask.height), (mask.height, mask.width)]):
        known = noise.stripes[axis, :count]
        usual = noise.dark_stripes[axis] * seconds
        excess = _excess(events, mask.bits, axis, length, known * (length * seconds), usual)
        rates = np.where(np.isnan(excess), known, excess / (length * seconds))
        if np.count_nonzero(rates) <= max(_FEW_STRIPES, _LARGEST_SHARE * count):
            has_changed |= bool(np.any((rates > 2 * known) | (2 * rates < known)))
            known[:] = rates
    return has_changed


@compiled
def _excess(
    events: Events, bits: Bits, axis: int, length: int, known: Singles, usual: Floats
) -> Floats:
    """Each stripe's events beyond its neighbours' and the `usual`, or NaN if nothing is new."""
    stripes, middle = len(known), events[0].t + (events[-1].t - events[0].t) // 2
    counts, jumps = np.zeros((stripes, _STRETCHES)), np.zeros((stripes, _STRETCHES))
    totals, early, last = np.zeros(stripes), np.zeros(stripes), np.full(stripes, -np.inf)
    for event in events:
        if not (len(bits) and is_masked(bits, event)):
            across, along = (event.y, event.x) if axis else (event.x, event.y)
            stripe = min(int(across + 0.5), stripes - 1)
            stretch = min(int((along + 0.5) * (_STRETCHES / length)), _STRETCHES - 1)
            counts[stripe, stretch] += 1
            jumps[stripe, stretch] += abs(along - last[stripe]) * _STRETCHES > length
            totals[stripe], last[stripe] = totals[stripe] + 1, along
            early[stripe] += event.t < middle
    excess = np.full(stripes, np.nan)
    for stripe in range(stripes):
        is_due = known[stripe] >= _EVENTS_TO_MEASURE
        nearest = min(totals[max(stripe - _BESIDE, 0)], totals[min(stripe + _BESIDE, stripes - 1)])
        if not (is_due or totals[stripe] > max(_EVENTS_TO_MEASURE, 1.5 * nearest)):
            continue
        beside = max(_beside(counts, stripe, -1), _beside(counts, stripe, 1)) + usual[stripe]
        level = _level(counts[stripe])
        # Through a spot, each stray event makes two jumps: away from the spot, and back.
        scattered = min(_level(jumps[stripe]) / _JUMPING, level)
        evidence = scattered * math.log((scattered + 1) / (beside + 1)) - scattered + beside
        is_steady = abs(early[stripe] / max(totals[stripe], 1) - 0.5) < 0.35
        if is_steady and scattered > _CONTRAST * beside and evidence > _EVIDENCE:
            excess[stripe] = level - beside
        elif is_due and level - beside < known[stripe] / 2:
            excess[stripe] = 0.0
    return excess


@inlined
def _beside(counts: Floats, stripe: int, side: int) -> float:
    """The second highest level on that side, since the next stripe may be noisy too."""
    highest = second = 0.0
    for other in range(stripe + side, stripe + side * (_BESIDE + 1), side):
        level = _level(counts[other]) if 0 <= other < len(counts) else 0.0
        highest, second = max(highest, level), max(second, min(highest, level))
    return second


@inlined
def _level(stretches: Floats) -> float:
    """Their sum, with those that a spot lights replaced by the mean of the rest."""
    median = np.inf
    for count in stretches:
        lower = 0
        for other in stretches:
            lower += other <= count
        median = min(median, count) if 2 * lower >= len(stretches) else median
    total, kept = 0.0, 0
    for count in stretches:
        if count <= median + 3 * math.sqrt(median) + 2:
            total, kept = total + count, kept + 1
    return total * len(stretches) / kept
