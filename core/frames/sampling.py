"""A bounded number of events that stand for a frame, each for the same number of photons."""

import math
from typing import Any

import numpy as np

from ..arrays import Bits, Singles
from ..compiler.jit import inlined, kernel
from ..events import EVENT, Events
from ..settings import Camera

_GOLDEN_RATIO, _MIXERS = (
    np.uint64(0x9E3779B97F4A7C15),
    (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)),
)


def photons_in(values: Any, camera: Camera) -> Singles:
    """A new array."""
    # Single precision would lose the counts that lie on a large offset.
    photons = np.array(
        values - np.float64(camera.offset) if camera.offset > 2**20 else values, "f4", order="C"
    )
    _convert(photons, camera.offset * (camera.offset <= 2**20), 1 / camera.gain)
    return photons


def sampled(
    photons: Singles, total: float, corner: tuple[int, int], span: tuple[int, int], bits: Bits
) -> Events:
    """For each pixel, `photons` rounded up or down at random. They sum to about `total`.

    The events are shuffled, and spread evenly over `span`, which they end.
    """
    events = np.empty(int(total + 8 * math.sqrt(total)) + 16, EVENT)
    return events[: _sample(photons, corner, span, bits, events)]


@inlined
def is_masked_at(bits: Bits, x: int, y: int) -> bool:
    return len(bits) > 0 and bits[y, x >> 3] >> (x & 7) & 1 != 0


@kernel
def _convert(values: Singles, offset: float, scale: float) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            value = (values[row, column] - np.float32(offset)) * np.float32(scale)
            values[row, column] = value if value > 0 else np.float32(0)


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
