"""The fading filter in the loop: a brightness a², where a relaxes continuously and has unit RMS."""

import math

from ..compiler.jit import inlined
from ..compiler.records import Record
from ..fading.capped import Belief, after_drift, after_exposure, after_photon, mean_square

_MOST_PHOTONS_PER_FADE = 1e30
# In e-folds, by which nothing is left of the belief before a silence.
_FORGOTTEN = 100.0


class Fading(Record):
    time: float
    """The amplitude's correlation time in seconds."""
    at: int
    scale: float
    order: float
    sharpness: float

    def begin(self, t: int) -> None:
        """Know nothing of the brightness at `t` ns but its mean."""
        self.at, self.scale, self.order, self.sharpness = t, 2.0, 0.0, 0.0


@inlined
def brightness_at(fading: Fading, t: int, mean_rate: float) -> float:
    """Take in the silence up to `t` ns, and return the expected brightness over its mean."""
    belief = _after_silence(fading, t, mean_rate)
    fading.at = max(t, fading.at)
    fading.scale, fading.order, fading.sharpness = belief
    return mean_square(belief)


@inlined
def peek_brightness(fading: Fading, t: int, mean_rate: float) -> float:
    """What `brightness_at` would return, with nothing changed."""
    return mean_square(_after_silence(fading, t, mean_rate))


@inlined
def count_fading_photon(fading: Fading, probability: float) -> None:
    """Take in an event, whose probability of being signal was weighed with `brightness_at`."""
    belief = fading.scale, fading.order, fading.sharpness
    _, fading.order, fading.sharpness = after_photon(belief, probability)


@inlined
def _after_silence(fading: Fading, t: int, mean_rate: float) -> Belief:
    """A silence of any length is exactly one discrete step, with its own C², A² and Q.

    By Girsanov's theorem, paths that gave no photon are those of an amplitude that relaxes
    `haste` times as fast, weighed at their two ends.
    """
    belief = fading.scale, fading.order, fading.sharpness
    if t <= fading.at:
        return belief
    photons_per_fade = min(mean_rate * fading.time, _MOST_PHOTONS_PER_FADE)
    haste = math.sqrt(1 + 4 * photons_per_fade)
    grown = _expm1(min((t - fading.at) * (2e-9 * haste / fading.time), _FORGOTTEN))
    stretch = 1 / (1 + grown * (0.5 + 0.5 / haste))
    noise = grown * stretch * (1 / haste)
    belief = after_exposure(belief, noise * (photons_per_fade / 2))
    return after_drift(belief, (1 + grown) * stretch * stretch, noise)


@inlined
def _expm1(x: float) -> float:
    """It gives 1 − e⁻ˣ to 1 part in 10¹², and with no call, which would empty every register."""
    x *= 1 / 16
    tail = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800))))
    grown = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * tail))))
    for _ in range(4):
        grown *= 2 + grown
    return grown
