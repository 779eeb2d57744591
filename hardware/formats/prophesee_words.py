"""Prophesee's encodings, as words to rows of microseconds, x, y and polarity.

Each decoder carries its clock from call to call, and also returns how many events it had to skip.
"""

from typing import Any

import numpy as np

from ...core.arrays import Ints
from ...core.compiler.jit import kernel
from ...core.compiler.records import Record, Records

_ROW, _COLUMN, _BASE, _VECTOR_12, _VECTOR_8, _TIME_LOW, _TIME_HIGH = (
    0x0,
    0x2,
    0x3,
    0x4,
    0x5,
    0x6,
    0x8,
)
# Triggers and the like, as a bit for each type of word.
_OTHERS_3 = sum(1 << kind for kind in (0x7, 0xA, 0xE, 0xF))
_OTHERS_2 = 0xA, 0xE, 0xF


class _Wrapping:
    """A counter of so many bits. As in Prophesee's decoder, a fall by half its range is a wrap."""

    def __init__(self, bits: int) -> None:
        self.latest = -1
        self._range = 1 << bits

    def extend(self, counts: Any) -> Ints:
        counts, (wraps, last) = counts.astype(np.int64), divmod(max(self.latest, 0), self._range)
        wraps += np.cumsum(np.diff(counts, prepend=last) <= -self._range // 2)
        extended = counts + wraps * self._range
        self.latest = int(extended[-1]) if len(extended) else self.latest
        return extended


class Dat:
    WORD = np.dtype([("t", "<u4"), ("place", "<u4")])

    def __init__(self, version: int) -> None:
        self._clock, self._bits = _Wrapping(32), (14, 14) if version >= 2 else (9, 8)

    def decode(self, words: Any) -> tuple[Ints, int]:
        (across, down), place = self._bits, words["place"]
        x, y = place % (1 << across), (place >> across) % (1 << down)
        return np.array([self._clock.extend(words["t"]), x, y, place >> across + down & 1]), 0


class Evt2:
    WORD = np.dtype("<u4")

    def __init__(self) -> None:
        self._clock = _Wrapping(28)

    def decode(self, words: Any) -> tuple[Ints, int]:
        kinds, before = words >> 28, self._clock.latest
        is_time = kinds == _TIME_HIGH
        highs = np.append(before, self._clock.extend(words[is_time] & 0xFFFFFFF))[
            np.cumsum(is_time)
        ]
        is_event = (kinds < 2) & (highs >= 0)
        skipped = np.count_nonzero(~(is_event | is_time | np.isin(kinds, _OTHERS_2)))
        events = words[is_event]
        t = highs[is_event] << 6 | events >> 22 & 0x3F
        return np.array([t, events >> 11 & 0x7FF, events & 0x7FF, events >> 28]), int(skipped)


class _Evt3State(Record):
    """The first, third and fourth are −1 until a word has given them."""

    high: int
    low: int
    y: int
    x: int
    polarity: int


class Evt3:
    WORD = np.dtype("<u2")

    def __init__(self) -> None:
        self._clock, self._states = _Wrapping(12), _Evt3State.zeros()
        self._states[0].high = self._states[0].y = self._states[0].x = -1

    def decode(self, words: Any) -> tuple[Ints, int]:
        highs = self._clock.extend(words[words >> 12 == _TIME_HIGH] & 0xFFF)
        rows = np.empty((4, 12 * len(words)), np.int64)
        count, skipped = _decode_evt3(self._states, words.astype(np.int64), highs, rows)
        return rows[:, :count], skipped


@kernel
def _decode_evt3(
    states: Records[_Evt3State], words: Ints, highs: Ints, rows: Ints
) -> tuple[int, int]:
    state, count, skipped, ticks = states[0], 0, 0, 0
    for word in words:
        kind, value = word >> 12, word & 0xFFF
        x, polarity, hits = value & 0x7FF, value >> 11, 0
        if kind == _COLUMN:
            hits = 1
        elif kind in (_VECTOR_12, _VECTOR_8):
            width = 12 if kind == _VECTOR_12 else 8
            x, polarity, hits = state.x, state.polarity, value & (1 << width) - 1
            state.x += width * (state.x >= 0)
        elif kind == _ROW:
            state.y = x
        elif kind == _BASE:
            state.x, state.polarity = x, polarity
        elif kind == _TIME_LOW:
            state.low = value
        elif kind == _TIME_HIGH:
            # Cameras repeat this word, and the low bits then stand.
            state.low *= highs[ticks] == state.high
            state.high, ticks = highs[ticks], ticks + 1
        elif not _OTHERS_3 >> kind & 1:
            skipped += 1
        is_placed = min(state.high, state.y, x) >= 0
        while hits:
            if hits & 1 and is_placed:
                rows[0, count], rows[1, count] = state.high << 12 | state.low, x
                rows[2, count], rows[3, count] = state.y, polarity
                count += 1
            else:
                skipped += hits & 1
            hits, x = hits >> 1, x + 1
    return count, skipped
