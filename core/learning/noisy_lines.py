"""Telling a noisy row or column from light.

A line of pixels is noisy if it outcounts those beside it along most of its length and time, and its
events jump about along it. A spot lights only a stretch of it, or moves along it smoothly.
"""

import math

import numpy as np

from ..arrays import Bits, Floats, Singles
from ..compiler.jit import compiled
from ..events import SECOND, Events
from ..model.mask import Mask, is_masked
from ..model.noise import NoiseMap

_STRETCHES, _BESIDE = 8, 4
# Over the lines beside it, and in nats. Every line is tested again and again.
_CONTRAST, _EVIDENCE = 2.5, 22.0
# The share of uniformly scattered events that are over a stretch from the one before.
_JUMPING = (1 - 1 / _STRETCHES) ** 2
_EVENTS_TO_MEASURE = 32
# Any more of them are a grid of sparse elements, and not a fault.
_FEW_LINES, _LARGEST_SHARE = 4, 1 / 16


def map_noisy_lines(events: Events, mask: Mask, noise: NoiseMap) -> bool:
    """Bring `noise.lines` up to date. True if any is new, or has changed much."""
    if len(events) < _EVENTS_TO_MEASURE or events[0]["t"] == events[-1]["t"]:
        return False
    seconds, has_changed = int(events[-1]["t"] - events[0]["t"]) / SECOND, False
    for axis, (count, length) in enumerate([(mask.width, mask.height), (mask.height, mask.width)]):
        known = noise.lines[axis, :count]
        usual = noise.dark_lines[axis] * seconds
        excess = _excess(events, mask.bits, axis, length, known * (length * seconds), usual)
        rates = np.where(np.isnan(excess), known, excess / (length * seconds))
        if np.count_nonzero(rates) <= max(_FEW_LINES, _LARGEST_SHARE * count):
            has_changed |= bool(np.any((rates > 2 * known) | (2 * rates < known)))
            known[:] = rates
    return has_changed


@compiled
def _excess(
    events: Events, bits: Bits, axis: int, length: int, known: Singles, usual: Floats
) -> Floats:
    """Each line's events beyond its neighbours' and the `usual`, or NaN if nothing is new."""
    lines, middle = len(known), events[0].t + (events[-1].t - events[0].t) // 2
    counts, jumps = np.zeros((lines, _STRETCHES)), np.zeros((lines, _STRETCHES))
    totals, early, last = np.zeros(lines), np.zeros(lines), np.full(lines, -np.inf)
    for event in events:
        if not (len(bits) and is_masked(bits, event)):
            across, along = (event.y, event.x) if axis else (event.x, event.y)
            line = min(int(across + 0.5), lines - 1)
            stretch = min(int((along + 0.5) * (_STRETCHES / length)), _STRETCHES - 1)
            counts[line, stretch] += 1
            jumps[line, stretch] += abs(along - last[line]) * _STRETCHES > length
            totals[line], last[line] = totals[line] + 1, along
            early[line] += event.t < middle
    excess = np.full(lines, np.nan)
    for line in range(lines):
        is_due = known[line] >= _EVENTS_TO_MEASURE
        nearest = min(totals[max(line - _BESIDE, 0)], totals[min(line + _BESIDE, lines - 1)])
        if not (is_due or totals[line] > max(_EVENTS_TO_MEASURE, 1.5 * nearest)):
            continue
        beside = max(_beside(counts, line, -1), _beside(counts, line, 1)) + usual[line]
        level = _level(counts[line])
        # Through a spot, each stray event makes two jumps: away from the spot, and back.
        scattered = min(_level(jumps[line]) / _JUMPING, level)
        evidence = scattered * math.log((scattered + 1) / (beside + 1)) - scattered + beside
        is_steady = abs(early[line] / max(totals[line], 1) - 0.5) < 0.35
        if is_steady and scattered > _CONTRAST * beside and evidence > _EVIDENCE:
            excess[line] = level - beside
        elif is_due and level - beside < known[line] / 2:
            excess[line] = 0.0
    return excess


@compiled
def _beside(counts: Floats, line: int, side: int) -> float:
    """The second highest level on that side, since the next line may be noisy too."""
    highest = second = 0.0
    for other in range(line + side, line + side * (_BESIDE + 1), side):
        level = _level(counts[other]) if 0 <= other < len(counts) else 0.0
        highest, second = max(highest, level), max(second, min(highest, level))
    return second


@compiled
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
