"""Judges every source against the others, once each has given about sixteen photons.

A round measures where each source is in the field. Two filters predict that place: one takes the
source to be fixed, and the other to wander by about as much as a round can show. The better one
says whether it is loose. How far its measurements scatter says how much to trust it.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined, outlined
from ..model.turn import Turn, move_pivot, turned_back
from .catalogue import SLACK, Catalogue, Field, Source, build_index
from .pose import Pose, centre_of, clear, include, miss_at, turn_of

PHOTONS_PER_ROUND = 16.0
# In nats: where the evidence for wandering is held, where it decides, and the most from one round.
_MOST_EVIDENCE, _DECISIVE, _MOST_PER_ROUND = 6.0, 3.5, 2.5
_FEWEST_PHOTONS = 2.0
# A newcomer is presumed to stray by this share of the width, until two rounds can be compared.
_PRESUMED_STRAY = 0.25
# Dispersion is learnt over this many rounds. Chance alone gives about the second, which is let off.
_ROUNDS_REMEMBERED, _MARGIN, _LET_OFF = 8, 1.25, 0.5
# The first source's place counts for this many rounds when it is first judged.
_ROUNDS_OF_THE_FIRST = 3
_CHANGE_OF_WIDTH, _TRUSTED = 1.15, 0.5


@inlined
def is_in_use(is_loose: Any, trust: Any, evidence: Any) -> Any:
    """It agrees with the others as well as its photons allow, or has been proven fixed."""
    return np.logical_not(is_loose) & ((trust > _TRUSTED) | (evidence < -_DECISIVE))


@outlined
def take_census(catalogue: Catalogue, turn: Turn, width: float) -> float:
    """Returns the information that the round held on the position."""
    field, sources = catalogue.fields[0], catalogue.sources
    everyone, jury = field.everyone, field.jury
    clear(everyone)
    clear(jury)
    information, may_turn, votes = 0.0, turn.variance > 0, -sources[0].information / 2
    for number in range(field.count):
        source = sources[number]
        if _measure(source, turn, width):
            information += source.trust * source.information
            place, miss = (source.fixed[0], source.fixed[1]), (source.miss[0], source.miss[1])
            include(everyone, source.weight, place, miss)
            if number and is_in_use(source.is_loose, source.trust, source.evidence):
                include(jury, source.weight, place, miss)
                votes += source.information
    has_moved = not 1 / _CHANGE_OF_WIDTH < width / field.width < _CHANGE_OF_WIDTH
    for number in range(field.count if everyone.weight > 0 else 0):
        source = sources[number]
        if source.miss[2]:
            if number:
                _judge(source, everyone, source.weight, width, may_turn)
            elif votes > 0:
                # Only those in use, and with half as much light, can outvote the first.
                _judge(source, jury, 0.0, width, may_turn)
            source.score_x = source.score_y = source.information = 0.0
        offset = abs(source.x - source.indexed[0]) + abs(source.y - source.indexed[1])
        has_moved |= offset > SLACK * width
    if everyone.weight > 0:
        x, y = centre_of(everyone)
        move_pivot(turn, (x + turn.pivot[0]) / 2, (y + turn.pivot[1]) / 2)
    _follow_the_first(field, sources[0], turn)
    if has_moved:
        build_index(catalogue, width)
    field.photons, field.photons_due = 0.0, min(2 * field.photons, PHOTONS_PER_ROUND * field.count)
    return information


@inlined
def _measure(source: Source, turn: Turn, width: float) -> bool:
    """Set its `miss` from its fixed place, and its weight. False if it has too few photons yet."""
    source.miss[2] = 0.0
    if not source.information * width * width > _FEWEST_PHOTONS:
        return False
    noise = 1 / source.information
    x, y = turned_back(turn, source.score_x * noise, source.score_y * noise)
    source.miss[0], source.miss[1] = source.x + x - source.fixed[0], source.y + y - source.fixed[1]
    if not source.dispersion:
        source.dispersion = 1 + (_PRESUMED_STRAY * width) ** 2 / noise
    source.miss[2] = noise
    source.weight = (not source.is_loose) / (noise * source.dispersion + source.fixed[2])
    return True


@inlined
def _judge(source: Source, jury: Pose, own_weight: float, width: float, may_turn: bool) -> None:
    """The jury's fit is taken out, as it would be without this source's own vote."""
    others = jury.weight - own_weight
    if not others > 1e-9 * jury.weight:
        return
    fixed, walker, last, noise = source.fixed, source.walker, source.last, source.miss[2]
    common = miss_at(jury, turn_of(jury, width)[0] * may_turn, (fixed[0], fixed[1]))
    x = fixed[0] + (source.miss[0] - common[0]) * jury.weight / others
    y = fixed[1] + (source.miss[1] - common[1]) * jury.weight / others
    if source.rounds:
        claimed = _MARGIN * ((noise + last[2]) / 2 * source.dispersion + 1 / others)
        ratio = ((x - last[0]) ** 2 + (y - last[1]) ** 2) / (4 * claimed)
        gain = 1 / min(source.rounds, _ROUNDS_REMEMBERED)
        source.dispersion = max(source.dispersion * (1 + gain * (ratio - 1)), 1.0)
    last[0], last[1], last[2] = x, y, noise
    variance = noise * (source.dispersion if source.rounds else 1.0) + 1 / others
    if not fixed[2]:
        # The first source has fixed the field's frame until now, so it is to move only gently.
        fixed[2] = walker[2] = noise / _ROUNDS_OF_THE_FIRST
    walker[2] += variance * (source.rounds > 0)
    by_walker, by_fixed = _update(walker, x, y, variance), _update(fixed, x, y, variance)
    # Where the scatter is not the photons', its size is no evidence: only which missed by more is.
    known, misses = 1 / source.dispersion, math.log((by_fixed[1] + noise) / (by_walker[1] + noise))
    step = known * (by_walker[0] - by_fixed[0]) + (1 - known) * misses
    evidence = source.evidence + min(max(step, -_MOST_PER_ROUND), _MOST_PER_ROUND)
    source.evidence = min(max(evidence, -_MOST_EVIDENCE), _MOST_EVIDENCE)
    if evidence > _MOST_EVIDENCE:
        # It may yet come to rest somewhere else.
        fixed[0], fixed[1], fixed[2] = walker[0], walker[1], walker[2]
    source.is_loose = evidence > (-_DECISIVE if source.is_loose else _DECISIVE)
    source.trust = (not source.is_loose) / max(source.dispersion - _LET_OFF, 1.0)
    place = fixed if source.trust > _TRUSTED else walker
    source.x, source.y, source.rounds = place[0], place[1], source.rounds + 1


@inlined
def _update(belief: Floats, x: float, y: float, noise: float) -> tuple[float, float]:
    """Kalman's update of an x, a y and their variance. Returns the log-likelihood and the miss²."""
    across, down, total = x - belief[0], y - belief[1], belief[2] + noise
    gain = belief[2] / total
    belief[0], belief[1], belief[2] = (
        belief[0] + gain * across,
        belief[1] + gain * down,
        gain * noise,
    )
    miss = across * across + down * down
    return -math.log(total) - miss / (2 * total), miss


@inlined
def _follow_the_first(field: Field, first: Source, turn: Turn) -> None:
    field.holds_first &= not first.is_loose
    if field.holds_first:
        for axis in range(2):
            turn.origin[axis] = first.fixed[axis] - field.lean[axis]
