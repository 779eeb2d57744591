"""Events' places in vector lanes, as the float32 numbers that they are."""

from ..compiler.lanes import INT32, SINGLE, Lanes, Mask
from ..compiler.tracing import Index, Memory

LANES = 8


def places_in(events: Memory, first: Index, width: int) -> list[Lanes]:
    """The x and the y of `width` events."""
    numbers = events.shifted(first, 2).viewed(SINGLE)
    if width != LANES:
        return numbers.columns(4, width)[2:]
    # Shuffles within each half of a vector are the cheap ones, so event k is loaded beside k + 4.
    pairs = [numbers.load(4 * k, 4).picked(range(8), numbers.load(4 * k + 16, 4)) for k in range(4)]
    front, back = (pairs[k].picked([2, 10, 3, 11, 6, 14, 7, 15], pairs[k + 1]) for k in (0, 2))
    return [front.picked([k + lane for lane in (0, 1, 8, 9, 4, 5, 12, 13)], back) for k in (0, 2)]


def less_shifts(places: list[Lanes], shifts: Memory | None, first: Index) -> list[Lanes]:
    if shifts is None:
        return places
    width = places[0].width
    both = shifts.shifted(first, 2).load(0, 2 * width).converted(SINGLE)
    return [places[axis] - both.picked(range(axis, 2 * width, 2)) for axis in range(2)]


def masked_among(places: list[Lanes], bits: Memory, row_bytes: Index) -> Mask:
    """As `is_masked`. Doubling a float32 is exact, where adding a half to it is not."""
    x, y = (((place * 2).floor().converted(INT32) + 1) >> 1 for place in places)
    row_words = Lanes(bits.builder, row_bytes).converted(INT32) >> 2
    return bits.viewed(INT32).gathered(y * row_words + (x >> 5)) >> (x & 31) << 31 < 0
