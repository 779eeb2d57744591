"""Tests that tell a spot from other things that are brighter than a flat background."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..events import Events
from ..learning.excerpt import Excerpt
from ..learning.fit import Fit
from ..model.mask import Mask, pixels_of
from ..model.scene import PIXEL_VARIANCE
from .scan import excess_in_errors

# −ln of the prior odds on one, two and three warm pixels in one small patch.
_RARITY_OF_WARM_PIXELS = 5.0, 11.0, 21.0
# A box holds most of the spot, and the eight round it next to none.
_BOX_WIDTHS = 1.5
_SIDE_WIDTHS = 3.5
_SURROUND_WIDTHS, _SAMPLES_PER_WIDTH = 6.0, 8
# The fit assumes an even background. Where it is not, this test must carry the evidence alone.
_EXCESS_WHERE_UNEVEN = 5.0


def pixel_evidence(excerpt: Excerpt) -> float:
    """The log Bayes factor, over background alone, for the busiest few pixels being warm."""
    x, y = pixels_of(excerpt.events)
    counts = np.sort(np.unique(y << 16 | x, return_counts=True)[1])[::-1]
    total, area = len(x), excerpt.volume / excerpt.seconds
    best = 0.0
    for suspects, rarity in enumerate(_RARITY_OF_WARM_PIXELS[: min(len(counts), int(area) - 1)], 1):
        warm = counts[:suspects]
        rest = total - int(warm.sum())
        ratio = float(warm @ np.log(warm)) + rest * math.log(max(rest, 1) / (area - suspects))
        best = max(best, ratio - total * math.log(total / area) - rarity)
    return best


def is_isolated(fit: Fit, events: Events, mask: Mask, contrast: float) -> bool:
    """Whether the light falls off on every side, as it does not at a step or along a stripe."""
    path, widths = fit.run.path, np.sqrt(fit.scene.spot.diagonal() + PIXEL_VARIANCE)
    # Whole pixels, so that a box holds as many pixel centres as its area says.
    reach = np.maximum(np.rint(2 * _BOX_WIDTHS * widths), 1) / 2
    offsets = _offsets_from_path(fit, events, mask, _SIDE_WIDTHS * widths + reach)
    places = path[:: max(len(path) // 16, 1)]

    def box(side: tuple[int, int]) -> tuple[float, float]:
        middle = _SIDE_WIDTHS * widths * side
        inside = (offsets - middle >= -reach) & (offsets - middle < reach)
        count = float(inside[:, : mask.dims].all(axis=1).sum())
        return count, float(mask.live_area(places + middle, reach).mean())

    core, core_area = box((0, 0))
    around = itertools.product((-1, 0, 1), (-1, 0, 1) if mask.dims == 2 else (0,))
    sides = [box(side) for side in around if side != (0, 0)]
    sides = [(count, area) for count, area in sides if area > 0.3 * core_area]
    if not sides:
        return True
    counts, areas = np.array(sides).T
    expected = areas * counts.sum() / areas.sum()
    unevenness = np.sum((counts - expected) ** 2 / (expected + 1)) - 1.25 * len(sides)
    excess = min(excess_in_errors(core, core_area, *side, contrast) for side in sides)
    return excess > min(max(unevenness / 3, -1.0), _EXCESS_WHERE_UNEVEN)


def lasting_share(fit: Fit, events: Events, earlier: Events, mask: Mask) -> float:
    """How much of the spot's surplus in `events` the same place surely had in `earlier` too."""
    path, sides = fit.run.path, np.array([mask.width, mask.height])
    middle, widths = path.mean(axis=0), np.sqrt(fit.scene.spot.diagonal() + path.var(axis=0))
    low, high = (
        np.clip(np.rint(middle + side * _SURROUND_WIDTHS * widths), 0, sides - 1).astype(int)
        for side in (-1, 1)
    )

    def weights(x: NDArray[np.int64], y: NDArray[np.int64]) -> Floats:
        is_near = (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])
        x, y = x[is_near], y[is_near]
        offsets = (np.column_stack([x, y])[~mask.covers(x, y)] - middle) / widths
        return np.exp(-0.5 * (offsets[:, : mask.dims] ** 2).sum(axis=1))

    steps = np.maximum(widths / _SAMPLES_PER_WIDTH, 1).astype(int)
    x, y = np.meshgrid(*map(np.arange, low, high + 1, steps))
    even, now = weights(x.ravel(), y.ravel()), weights(*pixels_of(events))
    before = weights(*pixels_of(earlier))
    if min(len(even), len(now), len(before)) < 2 or now.mean() <= even.mean():
        return 0.0
    lasting = before.mean() - before.std() / math.sqrt(len(before)) - even.mean()
    return float(np.clip(lasting / (now.mean() - even.mean()), 0.0, 1.0))


def _offsets_from_path(fit: Fit, events: Events, mask: Mask, reach: Floats) -> Floats:
    """For all events that may be within `reach`, which can lie beyond the fit's own excerpt."""
    path, began = fit.run.path, fit.excerpt.began
    events = events.compress(events["t"] >= began)
    for axis, low, high in zip("xy", path.min(0) - reach, path.max(0) + reach, strict=True):
        events = events.compress((events[axis] >= low) & (events[axis] <= high))
    events = events.compress(mask.passes(events))
    latest = np.minimum(np.searchsorted(fit.excerpt.events["t"], events["t"]), len(path) - 1)
    return np.column_stack([events["x"], events["y"]]) - path[latest]
