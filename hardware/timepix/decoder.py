"""Timepix3 bytes to hits. A chunk is decoded once it is whole, so cuts make no difference."""

from typing import Any

import numpy as np

from ...core.compiler.jit import inlined, kernel
from ..conditioning.hits import HIT, Hits
from ..conditioning.thinning import Thinning
from ..rawbytes import Bytes, move_bytes, read_int64, read_uint32
from . import bare_words
from .clock import CLOCK, NEAR, hear_global_time, nearest, place_hit
from .far_hits import FOCUS, is_outside, near_on, pixel_of, set_focus, thin_words
from .layout import Layout

MAGIC = b"TPX3"
REASONS = ("malformed", "unknown_word", "unexpected_chip")
_MALFORMED, _UNKNOWN_WORD, _UNEXPECTED_CHIP = range(len(REASONS))

_MAGIC = int.from_bytes(MAGIC, "little")
# Its hits, and the copies that sorting makes, then stay in the second-level cache.
_BUFFER_BYTES, _THINNED_BUFFER_BYTES = 3 * 2**16, 3 * 2**18
_MAX_CHIPS, _HIT, _WORD = 16, bare_words.HIT, bare_words.WORD
_GLOBAL_LOW, _GLOBAL_HIGH = 0x44, 0x45
_KNOWN_KINDS = sum(1 << kind for kind in bare_words.KNOWN_KINDS)

_STATE = np.dtype(
    [
        ("position", "i8"),
        ("end", "i8"),
        ("searching", "?"),
        ("passed_over", "i8"),  # bytes, in this search for a header
        ("cut", "?"),
        ("chunks", "i8", _MAX_CHIPS),
        ("global_low", "i8", _MAX_CHIPS),  # plus one, so that 0 is none
        ("stray_chip", "i8"),
        ("focus", FOCUS),
        ("skipped", "i8", len(REASONS)),
    ],
    align=True,
)

_pixel_of, _is_outside = inlined(pixel_of), inlined(is_outside)


class HitDecoder:
    """Write bytes into `space()`, then `decode` them. Hits are valid until the next call."""

    def __init__(self, layout: Layout) -> None:
        self._placements = layout.placements()
        self._states, self._clocks = np.zeros(1, _STATE), np.zeros(1, CLOCK)
        self._state: Any = self._states[0]
        self._bytes = np.zeros(_THINNED_BUFFER_BYTES, np.uint8)
        self._hits = np.empty(_THINNED_BUFFER_BYTES // _WORD, HIT)
        self.was_cut, self._room = False, _BUFFER_BYTES
        self.decode(0)

    @property
    def chunks_by_chip(self) -> list[int]:
        return self._state["chunks"].tolist()

    @property
    def stray_chip(self) -> int:
        """The last chip that sent hits but is not in the layout."""
        return int(self._state["stray_chip"])

    def thin(self, thinning: Thinning | None) -> None:
        set_focus(self._state["focus"], self._placements, thinning)
        self._room = _THINNED_BUFFER_BYTES if thinning else _BUFFER_BYTES

    def take_thinned(self) -> int:
        """How many far hits have been left out since the last call."""
        focus = self._state["focus"]
        count, focus["thinned"] = int(focus["thinned"]), 0
        return count

    def space(self) -> Bytes:
        return self._bytes[self._state["end"] : self._room]

    def decode(self, size: int) -> Hits:
        self._state["end"] += size
        return self._run(False)

    def finish(self) -> Hits:
        """The hits of a last, cut chunk. Whatever follows is a new stream with a new clock."""
        hits, state = self._run(True), self._state
        self.was_cut = bool(state["cut"])
        for name in ("position", "end", "searching", "passed_over", "cut", "global_low"):
            state[name] = 0
        self._clocks = np.zeros(1, CLOCK)
        return hits

    def take_skipped(self) -> dict[str, int]:
        """Words skipped since the last call, by reason."""
        counts = self._state["skipped"].tolist()
        self._state["skipped"] = 0
        return {reason: count for reason, count in zip(REASONS, counts, strict=True) if count}

    def _run(self, final: bool) -> Hits:
        count = _decode(
            self._states, self._clocks, self._placements, self._bytes, final, self._hits
        )
        return self._hits[:count]


@kernel
def _decode(states: Any, clocks: Any, placements: Any, data: Any, final: bool, out: Any) -> int:
    state = states[0]
    position, end, count = state.position, state.end, 0
    while position + _WORD <= end:
        if not _is_header(data, position):
            if state.searching:
                _pass_over(state, 1)
                position += 1
            else:
                # If a few bytes went missing, this header began inside the last chunk.
                state.searching, state.passed_over = True, 0
                _pass_over(state, 1)
                position = max(0, position - (_WORD - 1))
            continue
        header, start = read_int64(data, position), position + _WORD
        chip, stop = header >> 32 & 0xFF, start + (header >> 48 & 0xFFFF)
        if stop > end:
            if not final:
                break
            state.cut, stop = True, end - (end - start) % _WORD
        state.searching, state.passed_over = False, 0
        intruder = _header_within(data, start, stop)
        if intruder >= 0:
            # Bytes are missing from somewhere in this chunk, so none of its words can be trusted.
            _pass_over(state, intruder - position)
            position = intruder
            continue
        state.chunks[chip] += 1
        position = stop
        if state.focus.share and chip < len(placements):
            stop = thin_words(state.focus, chip, data, start, stop)
        count = _decode_chunk(state, clocks[0], placements, chip, data, start, stop, out, count)
    if final and position < end:
        state.cut = True
        _pass_over(state, end - position)
    keep_from = max(0, position - (_WORD - 1))
    move_bytes(data, 0, data, keep_from, end - keep_from)
    state.position, state.end = position - keep_from, end - keep_from
    return count


@inlined
def _pass_over(state: Any, size: int) -> None:
    """Count bytes as malformed words, rounding up."""
    counted = (state.passed_over + _WORD - 1) // _WORD
    state.passed_over += size
    state.skipped[_MALFORMED] += (state.passed_over + _WORD - 1) // _WORD - counted


@inlined
def _is_header(data: Any, position: int) -> bool:
    if read_uint32(data, position) != _MAGIC:
        return False
    rest = read_uint32(data, position + 4)
    return rest & 0xFF < _MAX_CHIPS and (rest >> 16) % _WORD == 0


@inlined
def _header_within(data: Any, start: int, stop: int) -> int:
    """Where a header lies in a payload, or -1. Healthy words may spell one, so they are spared."""
    all_known = 1
    for index in range((stop - start) // _WORD):
        all_known &= _KNOWN_KINDS >> (read_int64(data, start + index * _WORD) >> 60 & 0xF)
    if not all_known:
        for position in range(start, stop - _WORD + 1):
            if _is_header(data, position):
                return position
    return -1


@inlined
def _decode_chunk(
    state: Any,
    clock: Any,
    placements: Any,
    chip: int,
    data: Any,
    position: int,
    stop: int,
    out: Any,
    count: int,
) -> int:
    while position < stop:
        word = read_int64(data, position)
        if word >> 60 & 0xF != _HIT:
            _hear_other(state, clock, chip, word)
            position += _WORD
        elif chip >= len(placements):
            state.skipped[_UNEXPECTED_CHIP] += 1
            state.stray_chip = chip
            position += _WORD
        else:
            place_hit(clock, _stamp(word))
            place = placements[chip], near_on(state.focus, chip)
            run = _decode_run(clock, place, data, position, stop, out, count)
            position, count = position + run * _WORD, count + run
    return count


@inlined
def _decode_run(
    clock: Any, place: Any, data: Any, start: int, stop: int, out: Any, count: int
) -> int:
    """Decode hits for as long as they stay near the clock. Returns how many."""
    placement, near = place
    left, top, turn = placement[0], placement[1], placement[2]
    is_thinned = near != (0, 255, 0, 255)
    now = latest = clock.now
    run = 0
    for position in range(start, stop, _WORD):
        word = read_int64(data, position)
        ticks = nearest(_stamp(word), now)
        if word >> 60 & 0xF != _HIT or abs(ticks - now) > NEAR:
            break
        column, row = _pixel_of(word >> 32)
        hit = out[np.uint64(count + run)]
        hit.t = ticks * 25 + (-25 * (word >> 16 & 0xF) >> 4)
        hit.x, hit.y, weight = left + turn * column, top + turn * row, max(1, word >> 20 & 0x3FF)
        hit.weight = weight * (1 - 2 * _is_outside(column, row, near)) if is_thinned else weight
        latest = ticks
        run += 1
    if run > 1:
        clock.now = clock.before_jump = latest
    return run


@inlined
def _stamp(word: int) -> int:
    return (word & 0xFFFF) << 14 | (word >> 30 & 0x3FFF)


@inlined
def _hear_other(state: Any, clock: Any, chip: int, word: int) -> None:
    kind = word >> 56 & 0xFF
    if kind == _GLOBAL_LOW:
        state.global_low[chip] = 1 + (word >> 16 & 0xFFFFFFFF)
    elif kind == _GLOBAL_HIGH and state.global_low[chip]:
        hear_global_time(clock, (word >> 16 & 0xFFFF) << 32 | (state.global_low[chip] - 1))
        state.global_low[chip] = 0
    elif not _KNOWN_KINDS >> (kind >> 4) & 1:
        state.skipped[_UNKNOWN_WORD] += 1
