"""Recent events, and the spot, as pictures."""

import math
from typing import Any

import numpy as np

from ...core.events import SECOND, Events
from ...core.evidence.pulses import Train
from ...core.learning.picture import REACH_IN_WIDTHS, rendered
from ...core.model.mixture import Mixture
from .messages import Image, Spot

_MOST_BINS = 128
_ZOOM_WIDTHS = 12


def bin_events(
    events: Events, size: tuple[int, int], about: tuple[Any, Any] | None, width: float
) -> Image:
    """The whole detector, or the part within a dozen spot widths of `about`."""
    corner, extent = np.zeros(2, int), np.array(size)
    if about is not None and about[0] is not None:
        extent = np.minimum(extent, max(2 * round(_ZOOM_WIDTHS * width), 16))
        # In steps, so that the picture does not shake with the estimate.
        step = max(int(extent.max()) // 4, 1)
        corner = np.rint((np.array(about) - extent / 2) / step) * step
        corner = np.clip(corner, 0, size - extent).astype(int)
    side = -(-int(extent.max()) // _MOST_BINS)
    columns, rows = (-(-extent // side)).tolist()
    left, top = corner.tolist()
    limits = [(top - 0.5, top - 0.5 + rows * side), (left - 0.5, left - 0.5 + columns * side)]
    counts, _, _ = np.histogram2d(events["y"], events["x"], (rows, columns), limits)
    return Image(
        left=left,
        top=top,
        bin=side,
        columns=columns,
        rows=rows,
        counts=counts.astype(int).ravel().tolist(),
        seconds=int(events[-1]["t"] - events[0]["t"]) / SECOND if len(events) else 0.0,
    )


def draw_spot(mixture: Mixture | None, train: Train | None, blur: float = 0.0) -> Spot:
    """`blur` is the variance that whole pixels have added to the `mixture`."""
    if mixture is None:
        return Spot()
    side = math.ceil(2 * mixture.reach(REACH_IN_WIDTHS) / _MOST_BINS)
    return Spot(
        shape="picture" if len(mixture) > 1 else "gaussian",
        bin=side,
        sigma=tuple(np.sqrt((mixture.covariance.diagonal() - blur).clip(0)).tolist()),
        picture=rendered(mixture, side).round(9).tolist(),
        pulse_rate=train.hertz if train else None,
        pulse_width=train.width / train.hertz if train else None,
    )
