"""A camera's offset and gain, from how its pixels' variance follows their mean.

Photons give variance = gain × (mean − offset). Read noise only lowers that offset, and so counts
as background.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...hardware.source import Frame
from ..settings import ServiceSettings
from .toml_text import rounded

MOST_FRAMES = 2000

_FEWEST_FRAMES, _LEVELS, _FEWEST_PER_LEVEL = 3, 24, 30
# Neighbouring pixels share their second differences, so this many give one's worth.
_PIXELS_PER_SAMPLE = 4
_LEAST_SIGNIFICANCE = 4.0
# Values that are this near to Poisson's law are counts of photons.
_TOLERANCE = 0.1
# With the floor this far above the offset, hardly any noise is clipped, and a spot stands out.
_NOISES_OF_FLOOR = 2.0
# A moving spot changes smoothly from pixel to pixel, and hardly shows in this. Noise does.
_CURVATURE = np.array([1, -2, 1]) / np.sqrt(6)
_SQUARES = _CURVATURE**2


def with_camera(
    settings: ServiceSettings, frames: Sequence[Frame]
) -> tuple[ServiceSettings, list[str]]:
    """`settings` with whichever of the two they lack, and what to say of it."""
    given = settings.input.model_dump(include={"offset", "gain"}, exclude_unset=True)
    stack = [frame.pixels for frame in frames if frame.pixels.shape == frames[0].pixels.shape]
    if not stack or len(given) == 2:
        return settings, []
    if len(stack) < _FEWEST_FRAMES:
        return settings, [f"input.offset and input.gain take {_FEWEST_FRAMES} frames to estimate"]
    if not given and all(np.isin(pixels, (0, 1)).all() for pixels in stack):
        return settings, ["The pixels are one-bit counts"]
    means, variances, weights = _by_level(stack)
    if not len(means):
        return settings, ["The frames have too little noise to show input.offset and input.gain"]
    floor, noise = float(means[0]), float(variances[0]) ** 0.5
    gain, error = _slope(means, variances, weights, given.get("offset"))
    lines = [f"The floor of {floor:.5g} has a noise of {noise:.2g}"]
    if "gain" in given or gain > _LEAST_SIGNIFICANCE * error:
        lines += [f"The gain is {gain:.3g} ± {error:.2g}"] * ("gain" not in given)
        gain = given.get("gain", gain)
        offset = given.get("offset", float(np.average(means - variances / gain, weights=weights)))
    else:
        lines.append("No pixel is bright enough to show the gain: this one matches that noise")
        lowest = min(float(pixels.min()) for pixels in stack)
        offset = given.get("offset", max(floor - _NOISES_OF_FLOOR * noise, lowest))
        gain = noise**2 / max(floor - offset, noise / 100)
    misfit = np.average(abs(variances / means.clip(1e-9) - 1), weights=weights * variances**2)
    if misfit < _TOLERANCE and not given and (abs(gain - 1) < _TOLERANCE or len(means) < 3):
        return settings.updated(input={"offset": 0.0, "gain": 1.0}), ["The values count photons"]
    found = {"offset": rounded(offset, 6), "gain": rounded(gain, 3)}
    return settings.updated(input=found | given), lines


def _by_level(stack: Sequence[Any]) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of pixels of each level of light, and that variance's weight.

    A pair of frames gives both. A third sorts the pixels, so that their own noise does not.
    """
    top, floor = max(float(pixels.max()) for pixels in stack), float(np.median(stack[0]))
    noise = max(float(np.median(np.abs(stack[0] - np.float64(floor)))), (top - floor) * 1e-4, 1e-30)
    edges = floor + np.geomspace(4 * noise, max(top - floor, 8 * noise), _LEVELS)
    sums = np.zeros((3, _LEVELS + 1))
    for number in range(len(stack) - 1):
        first, second = (np.asarray(pixels, np.float64) for pixels in stack[number : number + 2])
        third = np.asarray(stack[number - 1 if number else 2], np.float64)
        # The brightest value may be a ceiling, which has no noise.
        is_kept = _filtered((first >= top) | (second >= top), (1, 1, 1)) == 0
        levels = np.searchsorted(edges, _filtered(third, _SQUARES)[is_kept])
        mean, change = _filtered(first + second, _SQUARES), _filtered(first - second, _CURVATURE)
        for total, values in zip(sums, (2 * is_kept, mean, change**2), strict=True):
            total += np.bincount(levels, values[is_kept] / 2, _LEVELS + 1)
    counts, means, variances = sums[:, (sums[0] >= _FEWEST_PER_LEVEL) & (sums[2] > 0)]
    means, variances = means / counts, variances / counts
    return means, variances, counts / _PIXELS_PER_SAMPLE / (2 * variances**2)


def _filtered(image: Any, taps: Any) -> Floats:
    for _ in range(2):
        if len(image) >= len(taps):
            ends = len(image) - len(taps) + 1
            image = sum(tap * image[at : at + ends] for at, tap in enumerate(taps))
        image = image.T
    return image


def _slope(
    means: Floats, variances: Floats, weights: Floats, offset: float | None
) -> tuple[float, float]:
    """The gain, and its standard error."""
    if len(means) < 1 + (offset is None):
        return 0.0, 0.0
    above = means - (np.average(means, weights=weights) if offset is None else offset)
    information = float(weights @ above**2)
    return float(weights @ (above * variances)) / information, information**-0.5
