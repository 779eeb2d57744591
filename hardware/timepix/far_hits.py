"""Thinning Timepix3 words by their pixel, in vector lanes, before they are decoded."""

from typing import Any

import numpy as np

from ...core.compiler.bits import count_trailing_zeros
from ...core.compiler.jit import inlined
from ...core.compiler.lanes import INT32, Lanes, Mask
from ...core.compiler.tracing import Index, Memory, traced
from ..conditioning.thinning import Thinning
from ..rawbytes import move_bytes
from .bare_words import HIT, WORD

_SPAN, _LANES = 64, 8
# A share is a whole number of these parts.
_WHOLE = 2**24

FOCUS = np.dtype([(name, "i8") for name in ("share", "owed", "thinned")] + [("near", "i8", (4, 4))])
"""`near` has each chip's first and last column, and first and last row. A `share` of 0 is off."""


def set_focus(focus: Any, placements: Any, thinning: Thinning | None) -> None:
    focus["share"] = max(round(thinning.share * _WHOLE), 1) if thinning else 0
    if thinning:
        middles = (np.array(thinning[:2]) - placements[:, :2]) * placements[:, 2:]
        near = focus["near"][: len(placements)]
        near[:, ::2] = np.ceil(middles - thinning.reach).clip(-1, 256)
        near[:, 1::2] = np.floor(middles + thinning.reach).clip(-1, 256)


def pixel_of(upper: Any) -> tuple[Any, Any]:
    """The column and row on its chip, from the upper half of a hit's word."""
    return (upper >> 20 & 0xFE) | (upper >> 14 & 1), (upper >> 13 & 0xFC) | (upper >> 12 & 3)


def is_outside(column: Any, row: Any, near: Any) -> Any:
    return (column < near[0]) | (column > near[1]) | (row < near[2]) | (row > near[3])


@inlined
def near_on(focus: Any, chip: int) -> tuple[int, int, int, int]:
    near = focus.near[chip]
    return (near[0], near[1], near[2], near[3]) if focus.share else (0, 255, 0, 255)


@inlined
def thin_words(focus: Any, chip: int, data: Any, start: int, stop: int) -> int:
    """Move the words that are kept to the front of this payload, and return where they end."""
    end, near = start, near_on(focus, chip)
    for first in range(start, stop, _SPAN * WORD):
        count = min((stop - first) // WORD, _SPAN)
        kept = _kept(data[first:], count, near, focus.owed, focus.share)[0]
        focus.owed = (focus.owed + count * focus.share) % _WHOLE
        while kept:
            move_bytes(data, end, data, first + WORD * count_trailing_zeros(kept), WORD)
            end, kept = end + WORD, kept & kept - np.uint64(1)
    focus.thinned += (stop - end) // WORD
    return end


@traced(returns=1, words=True)
def _kept(words: Memory, count: Index, near: Any, owed: Index, share: Index) -> list[Lanes]:
    """As bits: those that are near, those that are not hits, and an even share of them all."""
    *near, owed_now, step = (Lanes(words.builder, n).converted(INT32) for n in (*near, owed, share))

    def test(offset: Lanes, width: int) -> list[Mask]:
        upper = words.shifted(offset.value).viewed(INT32).columns(2, width)[1]
        lane = Lanes.counting(words.builder, width, INT32)
        is_sampled = (lane + offset.converted(INT32)) * step + owed_now & _WHOLE - 1 < step
        is_hit = (upper >> 28 >= HIT) & (upper >> 28 <= HIT)
        return [is_sampled | ~(is_hit & is_outside(*pixel_of(upper), near))]

    return words.flagged(count, _LANES, test)
