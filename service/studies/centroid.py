"""The classical rivals: centroids in a window around the last estimate, by bins or running."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.compiler.jit import compiled
from ...core.events import Events
from .scenes import Belief, Floats, WanderScene

_SIGNAL_EVENTS_PER_BIN = (0.5, 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45)
_WINDOW_SIGMAS = (2, 2.5, 3, 4, 5, 6, 8, 11)
_RUNNING_GAINS = tuple(np.geomspace(0.004, 0.8, 24).round(4).tolist())
_RUNNING_SIGMAS = (2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 8)


class Tuning(NamedTuple):
    bin_seconds: float
    radius: float
    gain: float = 1.0
    """The share of the way to each bin's centroid that the estimate moves."""
    tapered: bool = False
    """Whether an event's weight falls to 0 at the window's rim, as 1 − (distance / radius)²."""

    def __str__(self) -> str:
        window = f"{'tapered' if self.tapered else 'flat'} window of radius {self.radius:g} px"
        return f"{self.bin_seconds * 1e3:g} ms bins, {window}, gain {self.gain:g}"


def tuning_grid(scene: WanderScene, gains: Iterable[float] = (1.0,)) -> list[Tuning]:
    grid = itertools.product(_SIGNAL_EVENTS_PER_BIN, _WINDOW_SIGMAS, gains, (False, True))
    return [
        Tuning(events / scene.signal_rate, float(sigmas * scene.sigma), float(gain), tapered)
        for events, sigmas, gain, tapered in grid
    ]


def centroid_tracks(
    scene: WanderScene, belief: Belief, events: Events, times: Floats, tunings: Sequence[Tuning]
) -> Floats:
    """The estimate from the last whole bin before each time, shaped (tunings, times, dims)."""
    t, places = scene.unpack(events)
    start = belief.place - scene.centre
    tracks = []
    for seconds, radius, gain, tapered in tunings:
        window = 2 * radius if scene.dims == 1 else math.pi * radius**2
        if tapered:
            window *= 2 / (scene.dims + 2)
        background = scene.background_density * window * seconds
        signal = scene.signal_rate * seconds
        tracks.append(
            _follow(start, t, places, times, seconds, radius, gain, tapered, signal, background)
        )
    return scene.centre + np.array(tracks)


def running_tunings(sigma: float) -> list[tuple[float, float]]:
    """Each has the share of the way that one event moves the estimate, and a radius."""
    return list(itertools.product(_RUNNING_GAINS, (sigma * np.array(_RUNNING_SIGMAS)).tolist()))


@compiled
def running_centroid(
    start: Floats, t: Floats, places: Floats, times: Floats, gain: float, radius: float
) -> Floats:
    """A running mean of the events within `radius` of itself, at each of `times`."""
    track, estimate, event = np.empty((len(times), len(start))), start.copy(), 0
    for row in range(len(times)):
        while event < len(t) and t[event] <= times[row]:
            squared = 0.0
            for axis in range(len(start)):
                squared += (places[event, axis] - estimate[axis]) ** 2
            if squared < radius**2:
                for axis in range(len(start)):
                    estimate[axis] += gain * (places[event, axis] - estimate[axis])
            event += 1
        for axis in range(len(start)):
            track[row, axis] = estimate[axis]
    return track


@compiled
def _follow(
    start: Floats,
    t: Floats,
    places: Floats,
    times: Floats,
    bin_seconds: float,
    radius: float,
    gain: float,
    tapered: bool,
    expected_signal: float,
    expected_background: float,
) -> Floats:
    dims = len(start)
    track, estimate, moment = np.empty((len(times), dims)), start.copy(), np.zeros(dims)
    event, bins = 0, 1
    for row in range(len(times)):
        while bins * bin_seconds <= times[row]:
            count = 0.0
            while event < len(t) and t[event] < bins * bin_seconds:
                squared = 0.0
                for axis in range(dims):
                    squared += (places[event, axis] - estimate[axis]) ** 2
                if squared < radius**2:
                    weight = 1 - tapered * squared / radius**2
                    count += weight
                    for axis in range(dims):
                        moment[axis] += weight * (places[event, axis] - estimate[axis])
                event += 1
            # Even background has no moment about the window's middle, so only the count needs
            # correcting. The floor keeps a bin with few events from throwing the estimate far.
            signal = max(count - expected_background, expected_signal, 1.0)
            for axis in range(dims):
                estimate[axis] += gain * moment[axis] / signal
                moment[axis] = 0.0
            bins += 1
        for axis in range(dims):
            track[row, axis] = estimate[axis]
    return track
