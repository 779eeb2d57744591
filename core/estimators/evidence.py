"""What an estimator makes of an event or a block. It is all that the readers get from one."""

from typing import NamedTuple

from ..arrays import Point
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..model.design import Design
from ..model.modes import move_on
from ..model.parameters import Model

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
    squares: float
    """The square of the score that chance would give: for a lone event, its own."""
    spread: float
    """Σ p eᵀS⁻¹e"""
    prior: Point
    """The predicted place, less the mirror's shift."""
    score: Point
    """S times the log-likelihood's slope there. It is the pull, but for edges and silences."""
    information: float
    """S times its curvature: what the events are worth, in photons with no background."""
    odds: float
    """A lone event's signal odds."""
    light: float
    """A block's log-likelihood ratio for the spot being lit."""
    sight: tuple[float, float, float]
    """A weight, and that times where the events put the spot on the detector.

    Σ p × position would not do: among background it leans towards the prediction.
    """


@inlined
def of_event(
    design: Design, model: Model, t: int, place: Point, shift: Point, update: Update
) -> Evidence:
    """For an event at `place`, which leaves out the mirror's `shift`."""
    noise, per_odds = 1 / (update[0] + 1), 1 / (update[0] + 1e-300)
    photons, pull_x, pull_y = update[0] * noise, update[1] * noise, update[2] * noise
    worth, score = photons * photons, score_of(design, model, (pull_x, pull_y), photons)
    x, y, spread = place[0] + shift[0], place[1] + shift[1], update[3] * noise
    return Evidence(
        t,
        photons,
        worth,
        (pull_x, pull_y),
        score[0] * score[0] + score[1] * score[1],
        spread,
        (place[0] - update[1] * per_odds, place[1] - update[2] * per_odds * (design.dims - 1)),
        score,
        photons * spread * (1 / design.dims),
        update[0],
        0.0,
        (worth, worth * x + noise * pull_x, worth * y + noise * pull_y),
    )


@inlined
def score_of(design: Design, model: Model, pull: Point, photons: float) -> Point:
    hidden = model.hidden_pull
    return pull[0] - photons * hidden[0], pull[1] - photons * hidden[1] if design.dims == 2 else 0.0


@inlined
def correct_modes(model: Model, score: Point, photons: float) -> None:
    """Call after each update, with `score` as in `Evidence`."""
    if rarely(model.modes.count > 0):
        shared = model.modes.variance * photons
        x, y = 1 / (model.spot[0] + shared), 1 / (model.spot[2] + shared)
        move_on(model.modes, (score[0] * x, score[1] * y))
