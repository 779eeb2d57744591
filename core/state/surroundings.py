"""The changes to all the light that is not the spot's, and to the gate round its pulses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Point, Singles
from ..evidence.pulses import GATE_WIDTHS, Train
from ..stream.history import Window
from .loop_state import LoopState, change


class Other(NamedTuple):
    offset: Floats
    variance: float
    rate: float


@change
def set_aside(
    state: LoopState, until: int, is_foreign: Flags, judge: Callable[[Window], Flags]
) -> None:
    """Say so of each event before number `until`. `judge` does for those that have come since."""
    history = state.history
    later = min(history.count - until, len(history))
    flags = judge(history.whole(later)) | history.set_aside_lately(later) if later else ()
    history.set_aside(np.concatenate([is_foreign, np.asarray(flags, bool)]))


@change
def map_stripes(state: LoopState, stripes: Singles) -> None:
    state.noise.stripes[:] = stripes
    state.readers.background.is_mapped = state.noise.rate > 0


@change
def set_plane(state: LoopState, plane: Floats | None) -> None:
    """None is a level floor."""
    state.readers.background.is_sloped = plane is not None
    if plane is not None:
        state.readers.background.plane[:] = plane
        # The loop weighs other light only while it has somewhere to flag it.
        state.history.keep_flags()


@change
def set_floor(state: LoopState, floor: float) -> None:
    state.readers.background.floor = floor


@change
def recount_background(state: LoopState, began: int, ended: int, count: float) -> None:
    """It gave `count` events between these times, and is taken to have gone on at that rate."""
    growth = (state.newest(ended) - began) / (ended - began) if ended > began else 1.0
    state.readers.background.recount(began, count * growth)


@change
def set_surround(state: LoopState, volume: float, density: float) -> None:
    """The background about the spot, as it has been over no more than `volume` pixel-seconds."""
    rates = state.readers.rates
    rates.local_volume = min(rates.local_volume, volume)
    rates.local_noise = rates.local_volume * density


@change
def follow_others(
    state: LoopState, spots: list[Other], reach: float, origin: Point | None = None
) -> None:
    """Their offsets are from `origin`, or else from where our spot now is."""
    others, origin = state.readers.others, origin or state.bank.leading_position
    for offset, variance, rate in spots:
        x, y = origin + offset
        others.add(state.newest(int(state.bank.model.t)), (x, y), variance, rate)
    others.ours[:], others.reach = origin, reach


@change
def forget_others(state: LoopState) -> None:
    if state.readers.others.count:
        state.readers.others.count = 0
        state.history.set_aside(np.zeros(0, bool))


@change
def follow_pulses(state: LoopState, train: Train, photons: float, seconds: float) -> None:
    state.readers.pulses.follow(train, photons, seconds)
    set_pulse_width(state, train.width)


@change
def set_pulse_width(state: LoopState, width: float) -> None:
    """In cycles, or 0 to follow no pulses. The background that counts is what passes the gate."""
    model, readers, duty = state.bank.model, state.readers, GATE_WIDTHS * width or 1.0
    factor, model.duty, readers.pulses.width = duty / model.duty, duty, width
    model.background_density *= factor
    readers.rates.local_noise *= factor
    readers.review.density *= factor
    readers.window.surround = round(readers.window.surround * min(factor, 1.0))
    state.bank.scene = state.bank.scene


@change
def set_duty(state: LoopState, duty: float) -> None:
    """The share of the time from which the scene that is about to begin was fitted."""
    state.bank.model.duty = duty


@change
def set_pause_between_bursts(state: LoopState, pause: int) -> None:
    state.readers.lock.between_bursts = pause
