"""The fading filter in the loop: a brightness a², where a relaxes continuously and has unit RMS."""

import math
from typing import Any

from ..compiler.jit import inlined
from ..fading.capped import Belief, after_drift, after_exposure, after_photon, mean_square

FADING_FIELDS = [
    ("fading_time", "f8"),  # the amplitude's correlation time in seconds
    ("fading_at", "i8"),
    ("fading_scale", "f8"),
    ("fading_order", "f8"),
    ("fading_sharpness", "f8"),
]

_MOST_PHOTONS_PER_FADE = 1e30


def start_fading(watch: Any, t: int, fading_time: float) -> None:
    """Know nothing of the brightness at `t` ns but its mean."""
    watch["fading_time"], watch["fading_at"] = fading_time, t
    watch["fading_scale"], watch["fading_order"], watch["fading_sharpness"] = 2.0, 0.0, 0.0


@inlined
def brightness_at(watch: Any, t: int, mean_rate: float) -> float:
    """Take in the silence up to `t` ns, and return the expected brightness over its mean."""
    belief = _after_silence(watch, t, mean_rate)
    watch.fading_at = max(t, watch.fading_at)
    watch.fading_scale, watch.fading_order, watch.fading_sharpness = belief
    return mean_square(belief)


@inlined
def peek_brightness(watch: Any, t: int, mean_rate: float) -> float:
    """What `brightness_at` would return, with nothing changed."""
    return mean_square(_after_silence(watch, t, mean_rate))


@inlined
def count_fading_photon(watch: Any, probability: float) -> None:
    """Take in an event, whose probability of being signal was weighed with `brightness_at`."""
    belief = watch.fading_scale, watch.fading_order, watch.fading_sharpness
    _, watch.fading_order, watch.fading_sharpness = after_photon(belief, probability)


@inlined
def _after_silence(watch: Any, t: int, mean_rate: float) -> Belief:
    """A silence of any length is exactly one discrete step, with its own C², A² and Q.

    By Girsanov's theorem, paths that gave no photon are those of an amplitude that relaxes
    `haste` times as fast, weighed at their two ends.
    """
    belief = watch.fading_scale, watch.fading_order, watch.fading_sharpness
    if t <= watch.fading_at:
        return belief
    photons_per_fade = min(mean_rate * watch.fading_time, _MOST_PHOTONS_PER_FADE)
    haste = math.sqrt(1 + 4 * photons_per_fade)
    forgotten = -math.expm1(-2e-9 * (t - watch.fading_at) * haste / watch.fading_time)
    stretch = 1 / (1 - forgotten * (haste - 1) / (2 * haste))
    noise = forgotten * stretch / haste
    belief = after_exposure(belief, noise * photons_per_fade / 2)
    return after_drift(belief, (1 - forgotten) * stretch * stretch, noise)
