"""What an estimator makes of an event or a block. It is all that the readers get from one."""

from typing import NamedTuple

from ..arrays import Point
from ..compiler.jit import inlined

# What the bank's update returns: the signal odds, and those times eₓ, e_y and eᵀS⁻¹e.
Update = tuple[float, float, float, float]


class Evidence(NamedTuple):
    """Sums over events with signal probabilities p and innovations e, of covariance S."""

    t: int
    photons: float
    """Σ p"""
    worth: float
    """Σ p², since an event that may be background says less than p would suggest."""
    pull: Point
    """Σ p e"""
    squares: Point
    """Σ (p e)²"""
    spread: float
    """Σ p eᵀS⁻¹e"""
    odds: float
    """A lone event's signal odds."""
    light: float
    """A block's log-likelihood ratio for the spot being lit."""
    sight: tuple[float, float, float]
    """A weight, and that times where the events put the spot on the detector.

    Σ p × position would not do: among background it leans towards the prediction.
    """


@inlined
def of_event(t: int, x: float, y: float, update: Update) -> Evidence:
    """For an event at (x, y) on the detector."""
    noise = 1 / (1 + update[0])
    photons, pull_x, pull_y = update[0] * noise, update[1] * noise, update[2] * noise
    worth, squares = photons * photons, (pull_x * pull_x, pull_y * pull_y)
    sight = worth, worth * x + noise * pull_x, worth * y + noise * pull_y
    spread = update[3] * noise
    return Evidence(t, photons, worth, (pull_x, pull_y), squares, spread, update[0], 0.0, sight)
