"""The changes to the spot's light, and to when it is next reviewed."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..evidence.rates import RATE_MEMORY
from ..evidence.window import PHOTONS_PER_WINDOW, Waypoints
from ..model.given import with_given
from ..model.scene import Scene
from .loop_state import LoopState, change


@change
def begin_light(state: LoopState, scene: Scene, waypoints: Waypoints, volume: float) -> None:
    """Start from `scene`, as seen along `waypoints` over `volume` pixel-seconds."""
    window, rates, review = state.readers.window, state.readers.rates, state.readers.review
    state.waypoint_ring[: len(waypoints)] = waypoints
    window.closed, window.age = len(waypoints), float(waypoints["age"][-1])
    rates.photons = min(max(window.age, PHOTONS_PER_WINDOW), RATE_MEMORY)
    rates.local_volume, rates.local_noise = volume, volume * scene.background_density
    review.knocked_at, review.looks_from, review.density = -1.0, 0.0, scene.background_density
    _set_rate(state, scene.signal_rate)
    state.bank.scene = _with_what_is_given(state, scene)


def _set_rate(state: LoopState, rate: float) -> None:
    state.bank.model.seen_rate = rate
    state.readers.rates.exposure = state.readers.rates.photons / rate


@change
def correct_rate(state: LoopState, rate: float, age: float, density: float | None = None) -> None:
    """It was `rate` at that `age`. The loop has since measured ever more of it for itself."""
    model, kept = state.bank.model, math.exp(min(age - state.age, 0.0) / RATE_MEMORY)
    _set_rate(state, kept * rate + (1 - kept) * float(model.seen_rate))
    model.background_density = density or model.background_density


@change
def show_picture(state: LoopState, picture: bytes) -> None:
    state.bank.show_picture(picture)


@change
def set_spot(state: LoopState, spot: Floats) -> None:
    state.bank.scene = _with_what_is_given(state, replace(state.seen_scene, spot=spot))


@change
def settle_light(state: LoopState, reach: float, extra_variance: float, speckle: float) -> None:
    """The light as it now is becomes what alarms are measured against."""
    readers = state.readers
    readers.window.resize(reach)
    readers.edges.clear_reach, readers.review.rate = 0.0, state.bank.model.seen_rate
    readers.rates.spread = state.mask.dims * readers.rates.photons
    readers.rates.extra_variance, readers.rates.is_speckled = extra_variance + speckle, speckle > 0


@change
def schedule_review(state: LoopState, wait: float, calm: float, at: float | None = None) -> None:
    """After `wait` photons unless `at` is given, and on an alarm after `calm`."""
    review = state.readers.review
    review.due, review.alarms_from = at or state.age + wait, state.age + calm


@change
def hasten_review(state: LoopState) -> None:
    if state.readers.review.due < math.inf:
        state.readers.review.due = state.age


@change
def schedule_look(state: LoopState, wait: float) -> None:
    rates, review = state.readers.rates, state.readers.review
    review.density = max(rates.local_noise, 0.0) / (rates.local_volume + 1e-300)
    review.looks_from = state.age + wait


@change
def begin_lock(state: LoopState, t: int, moments: Floats | None = None, since: int = 0) -> None:
    """Follow the spot from `t`, with a posterior that had these `moments` at `since`.

    Events that came while it was being found are passed over, and are no evidence of darkness.
    """
    if moments is not None:
        state.bank.resume(since, np.array(moments))
    t, readers = max(t, state.newest(t)), state.readers
    readers.track.begin(t, 1 if state.settings.tracker.has_fixed_blocks else 4)
    readers.whiteness.begin(int(readers.track.count))
    readers.begin_lock(state.bank.model, t, state.shift(t))


@change
def drop_the_start(state: LoopState) -> None:
    state.readers.lock.presumed = False


@change
def notice_tick(state: LoopState, gap: int) -> None:
    state.readers.lock.grain = min(state.readers.lock.grain, gap)


def _with_what_is_given(state: LoopState, scene: Scene) -> Scene:
    model = state.bank.model
    scene = with_given(scene, state.settings)
    if state.settings.background.rate is None:
        return scene
    return replace(scene, background_density=scene.background_density * model.duty)
