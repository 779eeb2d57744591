"""Where an image may hold a spot: the peaks of a difference of Gaussians, at every width.

It sees neither an offset nor a slope, and the image has first lost whatever is one pixel thin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Singles
from ...compiler.jit import compiled

_PEAKS_PER_WIDTH, _SAMPLES_OF_NOISE, _FEWEST_SAMPLES = 16, 4096, 200
# The spot that a peak stands for, in its own cells.
_WIDTH = 1.5
# Of its two curvatures, beyond which a peak is a ridge or an edge.
_LARGEST_RATIO = 16.0
_FEWEST_CELLS, _NOISE_AT_AN_EDGE = 6, 1.7
MEDIAN_TO_DEVIATION = 1.4826


class Peak(NamedTuple):
    strength: float
    """Its height times its width, which goes as its significance in white noise."""
    x: float
    y: float
    width: float
    height: float


def flattened(image: Singles) -> Singles:
    """Less a plane that a spot hardly affects, and with 0 for NaN."""
    strides = [max(side // 32, 1) for side in image.shape]
    sample = image[:: strides[0], :: strides[1]]
    y, x = np.nonzero(np.isfinite(sample))
    if not len(x):
        return np.zeros_like(image)
    values, terms = sample[y, x], np.column_stack([np.ones(len(x)), x * strides[1], y * strides[0]])
    plane = np.array([np.median(values), 0.0, 0.0])
    for _ in range(3):
        misses = np.abs(values - terms @ plane)
        is_near = misses <= 2 * np.median(misses)
        plane = np.linalg.lstsq(terms[is_near], values[is_near], rcond=None)[0]
    return _less_plane(image, plane.astype(np.float64))


def find_peaks(smooth: Singles, least: float | None = None) -> list[Peak]:
    """Strongest first. They are `least` times the noise, or else more than chance gives."""
    peaks, step, noise, dims = list[Peak](), 1, 0.0, 1 + (len(smooth) > 1)
    least = least or math.sqrt(2 * math.log(smooth.size + 1)) + 0.7
    while True:
        smooth = _blurred(smooth)
        band = smooth - _blurred(_blurred(_blurred(smooth)))
        sample = np.abs(band.ravel()[:: band.size // _SAMPLES_OF_NOISE | 1])
        noise *= 0.5 ** (dims / 2)
        if band.size >= _FEWEST_SAMPLES and (noise or step == 1):
            # A wide spot fills most of a coarse image, and is no noise.
            noise = min(MEDIAN_TO_DEVIATION * float(np.median(sample)), 2 * noise or math.inf)
        found = _summits(band, least * noise)
        for height, x, y in found[np.argsort(-found[:, 0])[:_PEAKS_PER_WIDTH]].tolist():
            place = (x + 0.5) * step - 0.5, ((y + 0.5) * step - 0.5) * (dims - 1)
            peaks.append(Peak(height * step ** (dims / 2), *place, _WIDTH * step, 4 * height))
        if min(smooth.shape[-dims:]) < 2 * _FEWEST_CELLS:
            return sorted(peaks, reverse=True)
        smooth, step = _halved(smooth), 2 * step


@compiled
def despiked(image: Singles) -> Singles:
    """No pixel is left above both its neighbours along any line, nor below them."""
    (height, width), result = image.shape, np.empty_like(image)
    for row in range(height):
        above = image[row - 1 if row else min(1, height - 1)]
        below, here = image[row + 1 if row + 1 < height else max(row - 1, 0)], image[row]
        for x in range(width):
            left, right = (
                x - 1 if x else min(1, width - 1),
                x + 1 if x + 1 < width else max(x - 1, 0),
            )
            a, b, c, d = here[left], above[x], above[left], above[right]
            e, f, g, h = here[right], below[x], below[right], below[left]
            most = min(max(a, e), max(b, f), max(c, g), max(d, h))
            least = max(min(a, e), min(b, f), min(c, g), min(d, h))
            result[row, x] = max(min(here[x], max(most, least)), min(most, least))
    return result


@compiled
def _less_plane(image: Singles, plane: Floats) -> Singles:
    result = np.empty_like(image)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            value = image[y, x] - plane[0] - plane[1] * x - plane[2] * y
            result[y, x] = value if abs(value) < math.inf else 0.0
    return result


@compiled
def _blurred(image: Singles) -> Singles:
    """By a variance of 1 along each axis."""
    (height, width), result = image.shape, np.empty_like(image)
    line, four, six = np.empty(width + 4, np.float32), np.float32(4), np.float32(6)
    for y in range(height):
        a, b, c = image[max(y - 2, 0)], image[max(y - 1, 0)], image[y]
        d, e, out = image[min(y + 1, height - 1)], image[min(y + 2, height - 1)], result[y]
        for x in range(width):
            line[x + 2] = (a[x] + e[x] + four * (b[x] + d[x]) + six * c[x]) * np.float32(1 / 256)
        line[0] = line[1] = line[2]
        line[width + 2] = line[width + 3] = line[width + 1]
        for x in range(width):
            out[x] = line[x] + line[x + 4] + four * (line[x + 1] + line[x + 3]) + six * line[x + 2]
    return result


def _halved(image: Any) -> Singles:
    for _ in range(2):
        ends = len(image) // 2 * 2
        image = ((image[:ends:2] + image[1:ends:2]) / 2 if ends else image).T
    return np.ascontiguousarray(image)


@compiled
def _summits(band: Singles, least: float) -> Floats:
    """The height, x and y of each that is round enough."""
    (height, width), count = band.shape, 0
    found = np.empty((band.size // 2 + 1, 3))
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            value, left, right = band[y, x], max(x - 1, 0), min(x + 1, width - 1)
            if not value > least or count == len(found):
                continue
            is_inside = 1 < x < width - 2 and (1 < y < height - 2 or height == 1)
            if not (is_inside or value > _NOISE_AT_AN_EDGE * least):
                continue
            is_highest = True
            for row in range(up, down + 1):
                for column in range(left, right + 1):
                    is_highest &= band[row, column] <= value
            xx, yy = (
                2 * value - band[y, left] - band[y, right],
                2 * value - band[up, x] - band[down, x],
            )
            xy = (band[up, left] + band[down, right] - band[up, right] - band[down, left]) / 4
            is_round = (xx + yy) ** 2 < (_LARGEST_RATIO + 2) * (xx * yy - xy * xy)
            if is_highest and (is_round or height == 1):
                found[count, 0], found[count, 1], found[count, 2], count = value, x, y, count + 1
    return found[:count]
