"""The closed loop on wandering and vibrating beams, against a tuned centroid and integrator."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.signal import periodogram

from ...core.compiler.jit import compiled
from ...core.control.controller import Controller
from ...core.events import EVENT, SECOND
from ...core.tracker import Tracker
from . import Study
from .monte_carlo import MonteCarlo
from .results import Measured, Quantity, Sweep, mean
from .scenes import REFERENCE_SCENES, VIBRATING_SCENES, Floats, Recording, WanderScene

_TICK_NS, _TICKS, _SETTLING_TICKS, _DELAY_TICKS = 1_000_000, 10_000, 500, 2
_SCENES = REFERENCE_SCENES | VIBRATING_SCENES
# The edges of the spectrum's bands, in hertz.
_BANDS = np.geomspace(1, 500, 23)
# Ticks per frame, the window's half-width in spot widths, and the integrator's gain.
_TUNINGS = np.array(
    list(
        itertools.product(
            (1, 2, 5, 10, 20, 50), (1.5, 2, 3, 4, 6), (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1)
        )
    )
)


def _trial(scene: WanderScene, rng: np.random.Generator) -> Floats:
    """A row for no loop, ours, and each tuning: the mean squared residual, then its spectrum."""
    recording = scene.record(scene.centre, np.arange(0.5, _TICKS, dtype=np.float64) / 1000, rng)
    bounds = np.searchsorted(recording.events["t"], np.arange(_TICKS + 1) * _TICK_NS)
    _, places = scene.unpack(recording.events)
    shifts = [np.zeros((_TICKS, 2)), _predictive(scene, recording, bounds)] + [
        _integrator(places, recording.is_signal, bounds, int(frame), reach * scene.sigma, gain)
        for frame, reach, gain in _TUNINGS
    ]
    misses = (recording.truth + np.array(shifts) - scene.centre)[:, _SETTLING_TICKS:]
    return np.column_stack([np.mean(misses**2, axis=(1, 2)), _densities(misses)])


def _densities(misses: Floats) -> Floats:
    """One-sided, in px²/Hz per axis, as the mean over each band."""
    frequencies, density = periodogram(misses, SECOND / _TICK_NS, "hann", axis=1)
    edges = np.searchsorted(frequencies, _BANDS)
    return np.add.reduceat(density.mean(axis=2), edges, axis=1)[:, :-1] / np.diff(edges)


def _predictive(scene: WanderScene, recording: Recording, bounds: Any) -> Floats:
    known = {"tracker": {"start": scene.centre}, "control": {"mode": "closed"}}
    tracker = Tracker(scene.settings() | known, every=None)
    controller, shifts = Controller(tracker), np.zeros((_TICKS + _DELAY_TICKS, 2))
    for tick in range(_TICKS):
        command = controller.command(tick * _TICK_NS)
        is_sent = command is not None and command.apply
        shifts[tick + _DELAY_TICKS] = command[:2] if command and is_sent else shifts[tick + 1]
        span = slice(bounds[tick], bounds[tick + 1])
        events = np.array(recording.events[span], EVENT)
        for axis, shift in zip("xy", shifts[tick], strict=True):
            events[axis] += recording.is_signal[span] * shift
        tracker.feed(events)
    return shifts[:_TICKS]


@compiled
def _integrator(
    places: Floats, is_signal: Any, bounds: Any, frame: int, reach: float, gain: float
) -> Floats:
    """Each frame, move by `gain` times the centroid of the events in a window about the target."""
    shifts = np.zeros((_TICKS + _DELAY_TICKS + 1, 2))
    sum_x = sum_y = count = 0.0
    for tick in range(_TICKS):
        for index in range(bounds[tick], bounds[tick + 1]):
            x = places[index, 0] + is_signal[index] * shifts[tick, 0]
            y = places[index, 1] + is_signal[index] * shifts[tick, 1]
            if x * x + y * y < reach * reach:
                sum_x, sum_y, count = sum_x + x, sum_y + y, count + 1
        due = tick + 1 + _DELAY_TICKS
        shifts[due, 0], shifts[due, 1] = shifts[due - 1, 0], shifts[due - 1, 1]
        if (tick + 1) % frame == 0 and count:
            shifts[due, 0] -= gain * sum_x / count
            shifts[due, 1] -= gain * sum_y / count
            sum_x = sum_y = count = 0.0
    return shifts[:_TICKS]


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    outcomes = monte_carlo.repeat("loop", _trial, list(_SCENES.values()))
    residuals, spectra, notes = defaultdict[str, list[Measured]](list), [], []
    for name, outcome in zip(_SCENES, outcomes, strict=True):
        best = int(np.argmin(outcome[:, 2:, 0].mean(axis=0)))
        rows, densities = {"open loop": 0, "photonlock": 1, "centroid and integrator": 2 + best}, {}
        for method, row in rows.items():
            residuals[method].append(mean(outcome[:, row, 0]).root())
            densities[method] = [mean(band) for band in outcome[:, row, 1:].T]
        if name in VIBRATING_SCENES:
            spectra.append(Quantity(f"{name} (px²/Hz)", densities))
        frame, reach, gain = _TUNINGS[best]
        notes.append(
            f"Best tuning on {name}: {frame:g} ms frames, {reach:g} σ window, gain {gain:g}."
        )
    title = "1,000 commands/s with 2 ms delay"
    quantities = [Quantity("RMS residual (px)", residuals)]
    yield Sweep("loop", title, "scene", list(_SCENES), quantities, notes=notes)
    title, middles = "The spectrum with and without the mirror", np.sqrt(_BANDS[1:] * _BANDS[:-1])
    yield Sweep("loop-spectrum", title, "hertz", middles.round(1).tolist(), spectra, True)


STUDY = Study(sweeps, default_runs=20)
