"""What to suggest for `tracker.block` and `tracker.estimator`."""

import math

from ..model.dynamics import Dynamics, lines_of
from ..settings import Settings
from ..settings.layout import MOST_ELEMENTS, layout_of

MAX_BLOCK = 4096

# With fewer, a block blurs a line by over 1%.
_BLOCKS_PER_CYCLE, _SLIGHT = 12, 0.01
# Below half an element, a photon's reported place is far from Gaussian about the spot.
_LEAST_WIDTH = 0.5


def suggested_block(settings: Settings) -> int:
    """The largest power of two whose photons are no more than the filter would average anyway.

    It is 1 if the spot or its motion is unknown.
    """
    rate, shape, diffusion = settings.spot.rate, settings.spot.gaussian, settings.motion.diffusion
    if rate is None or shape is None or diffusion is None:
        return 1
    is_smooth, lines = settings.motion.model == "velocity", lines_of(settings.motion.lines or ())
    seconds = block_seconds(rate / shape[0, 0], Dynamics(diffusion, 0, (0, 0), is_smooth, lines))
    events = seconds * (rate + (settings.background.rate or 0.0))
    return 2 ** int(math.log2(min(max(events, 1), MAX_BLOCK)))


def block_seconds(information: float, dynamics: Dynamics) -> float:
    """The filter's memory. `information` is what the light gives, per px² and second."""
    seconds = (information * dynamics.diffusion**2 + 1e-300) ** -(
        0.25 if dynamics.is_smooth else 0.5
    )
    if lines := dynamics.lines:
        seconds = 1 / (1 / seconds + math.sqrt(information * dynamics.line_diffusivity))
        # A line that is slight beside the estimate's error may be blurred away.
        least = _SLIGHT / (information * seconds)
        hertz = max((line.frequency for line in lines if max(line.rms) ** 2 > least), default=0)
        seconds = min(seconds, 1 / (_BLOCKS_PER_CYCLE * hertz + 1e-300))
    return seconds


def too_coarse(settings: Settings, spot_width: float) -> str | None:
    """The advice to switch, if any. `spot_width` is σ in pixels, before rounding to them."""
    detector = settings.detector
    if settings.tracker.estimator == "ensemble":
        return None
    if detector.layout:
        areas = layout_of(detector).areas
        count, element = len(areas), math.sqrt(areas.mean())
    elif detector.whole_pixels is False:
        return None
    else:
        pixels = math.prod(detector.size)
        count = len(detector.channels) or pixels
        element = (pixels / count) ** (1 / detector.dims)
    if count <= 4:
        reason = f"there are only {count} elements"
    elif spot_width < _LEAST_WIDTH * element:
        reason = f"the spot's σ is {spot_width / element:.2g} of an element's width"
    else:
        return None
    remedy = 'set tracker.estimator = "ensemble"'
    if count > MOST_ELEMENTS:
        remedy = f"widen the spot, or keep at most {MOST_ELEMENTS} elements and {remedy}"
    elif not detector.layout:
        remedy += ", with the array's shape in detector.layout"
    return f"the pixels are too coarse for the bank ({reason}): {remedy}"
