"""The numbers that the bank reads at every event."""

import math
from typing import Annotated

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..settings import MAX_STATES
from .design import Design
from .modes import Modes
from .picture import Picture, picture_reach
from .turn import Turn


class Model(Record):
    # The scene.
    signal_rate: float
    background_density: float
    """Events per second per pixel, at the spot. With pulses, only those inside their gate."""
    measured_information: float
    """What fitted frames or a field say of the position, per px² and second. Otherwise 0."""
    has_provisional: bool
    frame_time: float
    """In seconds, or 0 if the events do not come from frames."""
    duty: float
    """The share of the time that is inside that gate."""
    optical_spot: Annotated[Floats, 3]
    """The covariance's xx, xy and yy, before rounding to pixels."""
    pixel_variance: float
    may_be_continuous: bool
    diffusivity: float
    """diffusion²"""
    relaxation: float
    """1/τ"""
    learns_relaxation: bool
    centre: Annotated[Floats, 2]
    # The light that is expected just now is the product of these three.
    seen_rate: float
    """Learnt even when `signal_rate` is given."""
    visible: float
    """The spot's share on live pixels."""
    brightness: float
    """Over its mean: 1 unless the light is fading."""
    hidden_pull: Annotated[Floats, 2]
    """A photon's mean innovation, when an edge hides one side of the spot."""
    # The filter's settings.
    fold_above: float
    gate_odds: float
    weight_floor: float
    # What `derive` makes of them.
    spot: Annotated[Floats, 3]
    signal_to_noise: float
    peak_odds: float
    gate: float
    """A squared Mahalanobis distance."""
    horizon: float
    horizon_nanoseconds: int
    # The estimator's place in time: its newest event, and its box.
    t: int
    box_x: float
    box_y: float
    box_reach: float
    box_sway: float
    box_until: int
    box_slack: Annotated[Floats, 2]
    box_variance: Annotated[Floats, 2]
    """It holds while no mean is farther from its middle, and no variance larger, than these.

    The first of each is for the position, and the second for the speed.
    """
    is_tight: bool
    """Whether those are so small beside the spot that one hypothesis does as well as many."""
    precision: Annotated[Floats, 4]
    """If so, S⁻¹'s xx, xy and yy for this box, and the peak of that Gaussian."""
    box_uses: int
    """How many more updates this one may see."""
    recent: int
    """How many events `reinit` holds."""
    modes: Modes
    picture: Picture
    provisional_at: int
    provisional: Annotated[Floats, 1 + MAX_STATES + MAX_STATES * (MAX_STATES + 1) // 2]
    """One hypothesis for a block that is not yet full: the mean's move, and the new covariance."""
    turn: Turn


# Keeps the sum of two twins' weights from underflowing to zero.
LEAST_WEIGHT = 1e-100
# With no background the odds would be infinite. This caps them, which puts the gate at 12 σ.
_MOST_ODDS = 1e30
_NO_GATE = 1e100
_BOX_PHOTONS = 6.0
_LONGEST_HORIZON = 1e6


@inlined
def derive(design: Design, model: Model) -> None:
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
    model.peak_odds = model.signal_to_noise / spot_area
    # A spot dimmer than the background is gated against its own peak, or nothing would pass.
    model.gate = min(2 * math.log(max(model.peak_odds, 1.0) / model.gate_odds), _NO_GATE)
    if model.picture.count:
        xx, yy = model.picture.variance[0], model.picture.variance[1]
        model.spot[0], model.spot[1], model.spot[2] = xx, 0.0, yy
        reach = picture_reach(model.picture, design.dims, model.signal_to_noise)
        model.gate = reach * reach / min(xx, yy)
    model.horizon = min(_BOX_PHOTONS / model.signal_rate, _LONGEST_HORIZON)
    model.horizon_nanoseconds = max(int(model.horizon * 1e9), 0)
