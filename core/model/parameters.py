"""The numbers that the bank reads at every event."""

import math
from typing import Any

import numpy as np

from ..compiler.jit import inlined
from .design import Design

MODEL = np.dtype(
    [
        # The scene.
        ("signal_rate", "f8"),
        ("background_density", "f8"),  # events per second per pixel, at the spot
        ("optical_spot", "f8", 3),  # the covariance's xx, xy and yy, before rounding to pixels
        ("pixel_variance", "f8"),
        ("diffusivity", "f8"),  # diffusion²
        ("relaxation", "f8"),  # 1/τ
        ("centre", "f8", 2),
        # The filter's settings.
        ("fold_above", "f8"),
        ("gate_odds", "f8"),
        ("weight_floor", "f8"),
        # What `derive` makes of them.
        ("spot", "f8", 3),
        ("signal_to_noise", "f8"),
        ("mean_signal_to_noise", "f8"),
        ("peak_odds", "f8"),
        ("gate", "f8"),  # a squared Mahalanobis distance
        ("horizon", "f8"),
        ("horizon_nanoseconds", "i8"),
        # The time of the newest event in the bank, and the fence.
        ("t", "i8"),
        ("fence_x", "f8"),
        ("fence_y", "f8"),
        ("fence_reach", "f8"),
        ("fence_until", "i8"),
        ("fences", "i8"),  # how many have been drawn
        ("fence_uses", "i8"),  # how many more updates this one may see
        ("is_unfenced", "?"),  # with next to no background, a fence costs more than it saves
        ("foreseen_gap", "i8"),
        ("foreseen_step", "f8", 5),
        ("recent", "i8"),  # how many events `reinit` holds
    ],
    align=True,
)

# Keeps the sum of two twins' weights from underflowing to zero.
LEAST_WEIGHT = 1e-100
# With no background the odds would be infinite. This caps them, which puts the gate at 12 σ.
_MOST_ODDS = 1e30
_NO_GATE = 1e100
_FENCE_PHOTONS = 6.0
_LONGEST_HORIZON = 1e6


@inlined
def derive(design: Design, model: Any) -> None:
    """Bring the derived fields up to date with the scene."""
    xx = model.spot[0] = model.optical_spot[0] + model.pixel_variance
    xy = model.spot[1] = model.optical_spot[1]
    yy = model.spot[2] = model.optical_spot[2] + model.pixel_variance
    if design.dims == 1:
        spot_area = math.sqrt(2 * math.pi * xx)
    else:
        spot_area = 2 * math.pi * math.sqrt(xx * yy - xy * xy)
    model.signal_to_noise = min(
        model.signal_rate / model.background_density, _MOST_ODDS * spot_area
    )
    model.mean_signal_to_noise = model.signal_to_noise
    model.peak_odds = model.signal_to_noise / spot_area
    # A spot dimmer than the background is gated against its own peak, or nothing would pass.
    model.gate = min(2 * math.log(max(model.peak_odds, 1.0) / model.gate_odds), _NO_GATE)
    model.horizon = min(_FENCE_PHOTONS / model.signal_rate, _LONGEST_HORIZON)
    model.horizon_nanoseconds = int(model.horizon * 1e9)
    model.foreseen_gap = -1
