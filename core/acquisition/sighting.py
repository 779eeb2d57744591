"""From where an odds map says that a spot is now, to its path and a fitted scene."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..events import Events
from ..evidence.window import WAYPOINT, Waypoints
from ..learning.excerpt import cut_excerpt
from ..learning.fit import Fit, Fitter
from ..model.mask import Mask
from ..model.scene import Scene
from ..stream.history import NO_SHIFTS, Window
from .impostors import pixel_evidence
from .odds_map import CONTRAST, OddsMap
from .unevenness import uneven_evidence

# Once the evidence has fallen this many nats from its peak, the spot was not yet lit.
_MOST_STEPS_BACK, _FALL_BEFORE_LIGHTING_UP = 80, 7.0
_REACH_IN_WIDTHS, _WIDTHS_ASTRAY = 6.0, 2.5
# That of the spot which the map looks for.
_LOOSENESS = 0.45
# In nats.
_EXCESS_OVER_UNEVENNESS = 5.0
# The scan soon finds anything brighter, and can tell the brightest of several.
_MOST_CONTRAST = 4.0


class Sighting(NamedTuple):
    width: float
    place: tuple[float, float]
    events: Events
    """The newest that are not masked, among which it lit up."""


def fit_sighting(sighting: Sighting, fitter: Fitter, mask: Mask) -> Fit | None:
    """The evidence is the map's, since the bank's Gaussians lose much of a restless spot's."""
    width, place, _ = sighting
    waypoints, events, evidence = _trace_back(sighting, mask)
    if len(lately := Window(events, NO_SHIFTS).since_silence().events) < len(events):
        waypoints, events, evidence = _trace_back(sighting._replace(events=lately), mask)
    # Stray light that has only just come hardly shows in the sweep's longer look back.
    if evidence < uneven_evidence(events, mask, width) + _EXCESS_OVER_UNEVENNESS:
        return None
    excerpt = cut_excerpt(Window(events, NO_SHIFTS), waypoints, _REACH_IN_WIDTHS * width, mask)
    if excerpt is None or evidence <= pixel_evidence(excerpt):
        return None
    density = len(excerpt.events) / excerpt.volume
    rate = 2 * math.pi * width**2 * CONTRAST * density
    guess = Scene(rate, density, width**2 * np.eye(2), 1.0, 0.0, place)
    guess = replace(guess, diffusion=_LOOSENESS / guess.looseness())
    fit = fitter.fit(excerpt, guess, width**2)
    has_kept_up = math.dist(fit.run.moments[1:3], place) < _WIDTHS_ASTRAY * width
    is_dim = fit.scene.contrast() < _MOST_CONTRAST
    return replace(fit, evidence=evidence) if has_kept_up and is_dim else None


def _trace_back(sighting: Sighting, mask: Mask) -> tuple[Waypoints, Events, float]:
    """Its path for as far back as that adds to the evidence, the events since, and the evidence."""
    width, place, events = sighting
    odds = OddsMap(mask.live_pixels(), width)
    odds.start_at(place)
    step = odds.events_per_step
    waypoints, evidences = [(events["t"][-1], *place, 0.0)], [-math.inf]
    for stop in range(len(events), 0, -step)[:_MOST_STEPS_BACK]:
        stretch = events[max(stop - step, 0) : stop]
        evidences.append(odds.take_in(stretch[::-1].copy()))
        waypoints.append((stretch["t"][0], *odds.likeliest(), 0.0))
        if evidences[-1] < max(evidences) - _FALL_BEFORE_LIGHTING_UP:
            break
    # The last of equals, since the oldest stretch may be less than a step.
    steps = len(evidences) - 1 - int(np.argmax(evidences[::-1]))
    return np.array(waypoints[steps::-1], WAYPOINT), events[-steps * step :], evidences[steps]
