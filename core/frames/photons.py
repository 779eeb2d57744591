"""A frame of sparse counts is a list of its photons."""

import math
from typing import Any

import numpy as np

from ..arrays import Bits, Singles
from ..compiler.jit import inlined, kernel
from ..events import EVENT, Events
from ..model.mask import is_masked_at
from ..settings import Camera

_GOLDEN_RATIO, _MIXERS = (
    np.uint64(0x9E3779B97F4A7C15),
    (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)),
)
# No spot that is dim enough to be followed photon by photon puts more in one pixel.
_MOST_IN_A_PIXEL = 9
# A pixel with this many times its neighbours' light is hot, or has been struck.
_LONE = 8
_MOST_PER_PIXEL, _MOST_PER_LIT_PIXEL = 0.5, 2.0


def photons_in(values: Any, camera: Camera) -> Singles:
    """A new array, with 0 for what is negative or not a number."""
    # Single precision would lose the counts that lie on a large offset.
    offset = camera.offset or 0.0
    with np.errstate(over="ignore"):
        photons = np.array(
            values - np.float64(offset) if offset > 2**20 else values, "f4", order="C"
        )
    _convert(photons, offset * (offset <= 2**20), 1 / (camera.gain or 1.0))
    return photons


@kernel
def sparse_total(photons: Singles, bits: Bits) -> float:
    """Their number if they are sparse whole counts, and else −1. Lone bright pixels are zeroed."""
    (height, width), total, lit = photons.shape, 0.0, 0
    for y in range(height):
        for x in range(width):
            count = photons[y, x]
            if not count:
                continue
            if is_masked_at(bits, x, y):
                photons[y, x] = 0
            elif count > _MOST_IN_A_PIXEL:
                along = max(
                    photons[y, x - 1] if x else 0, photons[y, x + 1] if x + 1 < width else 0
                )
                across = max(
                    photons[y - 1, x] if y else 0, photons[y + 1, x] if y + 1 < height else 0
                )
                if _LONE * max(along, across) > count:
                    return -1.0
                photons[y, x], total = 0, total + _MOST_PER_LIT_PIXEL
            elif abs(count - round(count)) > 1e-3 * count:
                return -1.0
            else:
                total, lit = total + count, lit + 1
    is_sparse = total <= _MOST_PER_LIT_PIXEL * lit + _MOST_IN_A_PIXEL
    return total if is_sparse and total <= _MOST_PER_PIXEL * photons.size else -1.0


def sampled(
    photons: Singles, total: float, corner: tuple[int, int], span: tuple[int, int], bits: Bits
) -> Events:
    """For each pixel, `photons` rounded up or down at random. They sum to about `total`.

    The events are shuffled, and spread evenly over `span`, which they end.
    """
    events = np.empty(int(total + 8 * math.sqrt(total)) + 16, EVENT)
    return events[: _sample(photons, corner, span, bits, events)]


@kernel
def _convert(values: Singles, offset: float, scale: float) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            value = (values[row, column] - np.float32(offset)) * np.float32(scale)
            values[row, column] = value if 0 < value < math.inf else np.float32(0)


@inlined
def _uniform(seed: Any, number: int) -> float:
    """SplitMix64, so that a replay draws the same."""
    bits = seed + np.uint64(number) * _GOLDEN_RATIO
    bits = (bits ^ bits >> np.uint64(30)) * _MIXERS[0]
    bits = (bits ^ bits >> np.uint64(27)) * _MIXERS[1]
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@kernel
def _sample(
    photons: Singles, corner: tuple[int, int], span: tuple[int, int], bits: Bits, events: Events
) -> int:
    (left, top), (height, width), count = corner, photons.shape, 0
    seed = np.uint64(span[1]) * _MIXERS[0]
    for row in range(height):
        for column in range(width):
            copies = int(photons[row, column] + _uniform(seed, row * width + column))
            if copies and not is_masked_at(bits, left + column, top + row):
                for _ in range(min(copies, len(events) - count)):
                    # Fisher and Yates's shuffle, as it grows.
                    other = events[int(_uniform(~seed, count) * (count + 1))]
                    events[count].x, events[count].y = other.x, other.y
                    other.x, other.y, count = left + column, top + row, count + 1
    step = (span[1] - span[0]) / max(count, 1)
    for index in range(count):
        events[index].t = span[1] - int((count - 1 - index) * step)
    return count
