"""A camera's noise, from differences between pixels that leave nothing of a smooth source."""

import math

import numpy as np

from ..arrays import Point, Singles
from ..compiler.jit import inlined
from ..compiler.records import Record

# The samples that each value is learnt over, and what the first value counts for.
_REMEMBERED, _FIRST_SAMPLES = 4000.0, 4.0
# A square that is this many times its variance is a cosmic ray's.
_LARGEST = 16.0
_THIRD_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0]) / math.sqrt(20)


class PixelNoise(Record):
    """A pixel's variance is `floor`, plus `gain` times a source's light in it."""

    floor: float
    gain: float
    least_floor: float
    floor_samples: float
    gain_information: float
    gain_samples: float


@inlined
def learn_noise(
    noise: PixelNoise, image: Singles, saturation: float, place: Point, reach: float, peak: float
) -> None:
    """From a source with this `peak`, and from the floor that far above and below it."""
    for row in (place[1] - reach - 2, place[1] + reach + 2):
        square = _roughness(image, saturation, place[0], row)
        if not math.isnan(square):
            noise.floor_samples = min(noise.floor_samples + 1, _REMEMBERED)
            # Single photons are no outliers, however rare they are.
            square = min(square, _LARGEST * noise.floor + noise.gain**2)
            noise.floor += (square - noise.floor) / (noise.floor_samples + _FIRST_SAMPLES)
            noise.floor = max(noise.floor, noise.least_floor)
    square = _roughness(image, saturation, place[0], place[1])
    if not math.isnan(square):
        variance = noise.floor + noise.gain * peak
        # What was gathered under a wrong gain is soon forgotten.
        noise.gain_samples = min(noise.gain_samples + 0.5, _REMEMBERED)
        noise.gain_information *= 1 - 0.5 / (noise.gain_samples + _FIRST_SAMPLES)
        noise.gain_information += (peak / variance) ** 2
        miss = min(square / variance, _LARGEST) - 1
        first = _FIRST_SAMPLES * (peak / variance) ** 2
        noise.gain = max(
            noise.gain + miss * peak / variance / (noise.gain_information + first), 0.0
        )


@inlined
def _roughness(image: Singles, saturation: float, x: float, y: float) -> float:
    """A square whose mean is the variance of the pixels about (x, y). NaN if they do not say."""
    if not (1 <= x < image.shape[1] - 2 and 1 <= y < image.shape[0] - 2):
        return math.nan
    total = 0.0
    for row in range(4):
        for column in range(4):
            value = image[int(y) - 1 + row, int(x) - 1 + column]
            weight = _THIRD_DIFFERENCE[row] * _THIRD_DIFFERENCE[column]
            total += weight * value if value < saturation else math.nan
    return total * total
