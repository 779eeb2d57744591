"""The simulated array: a moving spot and dark counts on a time-stamping detector."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.events import EVENT, SECOND, Events
from ...core.model.scene import Scene
from ..settings import SourceSettings
from .brightness import Brightness
from .camera import SimulatedCamera
from .disturbances import Disturbances
from .elements import ElementArray
from .field import SourceField
from .mirror import SimulatedMirror
from .other_light import OtherLight
from .paths import RandomPath
from .pixel_response import PixelResponse
from .shapes import Shape
from .turbulence import Turbulence

TRUTH = np.dtype([("t", "<i8"), ("x", "<f8"), ("y", "<f8")])
DEFAULT_SIZE = (64, 64)

_EVENTS_PER_BLOCK = 16_384
_DEFAULT_SIGMA = 2.0
_DEFAULT_RATE = 1000.0
_DEFAULT_WANDER = (6.0, 1.0)
_ELEMENT_SIGMA, _ELEMENT_DIFFUSION = 1 / 3, 0.4


class SimulatedArray:
    """Events are drawn a fixed block of time ahead, so they do not depend on how they are read.

    `on_truth` gets the spot's place on a regular grid, a block at a time. The shift that
    `mirrors` give is added to photons and truth as they are released.
    """

    def __init__(
        self, settings: SourceSettings, on_truth: Callable[[NDArray[Any]], None] | None = None
    ) -> None:
        settings = settings.sized(DEFAULT_SIZE)
        simulation = settings.simulation
        self.size = settings.detector.size
        self.now = 0
        self.mirrors = {name: SimulatedMirror(settings, name) for name in settings.mirror_names}
        self.mirror = next(iter(self.mirrors.values()))
        rate = simulation.frame_rate
        self.camera = SimulatedCamera(settings, self.size, rate) if rate else None
        self._whole_pixels = simulation.whole_pixels
        self._on_truth = on_truth
        self.simulation = simulation
        self._scene = _true_scene(settings)
        self._rng = np.random.default_rng(simulation.seed)
        start = simulation.start or settings.tracker.start or settings.detector.middle
        self._path = RandomPath(settings, self._scene, start, self._rng)
        self._disturbances = Disturbances(settings)
        background = self._scene.background_density * math.prod(self.size)
        self._field = SourceField(settings, start) if simulation.sources > 1 else None
        light = self._scene.signal_rate * (self._field.light if self._field else 1.0)
        self._brightness = Brightness(settings, light, background)
        self._shape, self._others = Shape(settings, self._scene.spot), OtherLight(simulation)
        self._air = Turbulence(simulation) if simulation.turbulence else None
        pace = min(max(self._scene.signal_rate, 0.01), 1e4)
        self._truth_step = SECOND // 10 ** math.ceil(math.log10(pace * 100)) * 100
        busy = self._brightness.most_rate + self._others.rate + SECOND / self._truth_step
        self.block = max(round(_EVENTS_PER_BLOCK / busy * SECOND), 1)
        """The nanoseconds that hold about 16,000 events."""
        is_ideal = not (simulation.dead_time or simulation.afterpulse)
        self._elements = ElementArray(settings.detector) if settings.detector.layout else None
        timers = self.size if self._elements is None else (self._elements.count, 1)
        self._pixels = None if is_ideal else PixelResponse(simulation, timers)
        self._drawn_until = 0
        self._draw_block()

    def advance(self, until: int) -> Events:
        """The events from `now` up to, but not including, `until` nanoseconds."""
        parts = []
        while until >= self._drawn_until:
            parts.append(self._release(self._drawn_until))
            self._draw_block()
        parts.append(self._release(until))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def truth(self) -> tuple[int, float, float]:
        """The newest time up to `now` at which the spot's place was drawn, and that place."""
        index = np.searchsorted(self._path_times, self.now, side="right") - 1
        return int(self._path_times[index]), *(self._places[index] + self._shifts[index]).tolist()

    def last_due(self, since: int, until: int) -> int:
        """When the last event drawn between these times is released, or `until` if none is."""
        first, end = self._times.searchsorted([since, until])
        return int(self._times[end - 1]) + 1 if end > first else until

    def _draw_block(self) -> None:
        begin, end = self._drawn_until, self._drawn_until + self.block
        rng = self._rng
        times, is_signal = self._brightness.draw(rng, begin, end)
        other_times, other_places, is_other_spot = self._others.draw(begin, end)
        grid = np.arange(-(-begin // self._truth_step) * self._truth_step, end, self._truth_step)
        lit = [[begin], grid, times[is_signal], other_times[is_other_spot]]
        self._path_times = np.sort(np.concatenate(lit), kind="stable")
        self._places = self._path.at(self._path_times) + self._disturbances.at(self._path_times)
        if self._air:
            self._places += self._air.tilts(self._path_times)
        if self._field:
            self._places += self._field.turn(self._path_times)
        self._shifts = np.zeros_like(self._places)
        self._truth = np.empty(len(grid), TRUTH)
        self._truth["t"] = grid
        self._truth["x"], self._truth["y"] = self._places_at(grid).T
        positions = rng.random((len(times), 2)) * self.size - 0.5
        if self._air:
            blur = self._air.offsets(rng, times[is_signal])
        else:
            blur = self._shape.offsets(rng, int(is_signal.sum()))
        positions[is_signal] = self._places_at(times[is_signal]) + blur
        if self._field:
            positions[is_signal] += self._field.offsets(times[is_signal])
        order = (times := np.r_[times, other_times]).argsort(kind="stable")
        self._times, self._positions = times[order], np.r_[positions, other_places][order]
        self._is_steered = np.r_[is_signal, is_other_spot][order]
        self._is_placed = np.r_[is_signal, np.ones(len(other_times), bool)][order]
        if self._elements is not None:
            self._luck = rng.random(len(times))
        if self._pixels is not None:
            self._afterpulses = self._pixels.draw_delays(rng, len(times))
        self._drawn_until = end

    def _places_at(self, times: NDArray[np.int64]) -> NDArray[np.float64]:
        return self._places[np.searchsorted(self._path_times, times)]

    def _release(self, until: int) -> Events:
        span = slice(*self._times.searchsorted([self.now, until]))
        is_steered = any(mirror.was_commanded for mirror in self.mirrors.values())
        if is_steered:
            self._steer(span, until)
        if self._on_truth is not None:
            truth = self._truth[slice(*np.searchsorted(self._truth["t"], [self.now, until]))]
            if is_steered:
                shifts = self._shifts[self._path_times.searchsorted(truth["t"])]
                truth["x"] += shifts[:, 0]
                truth["y"] += shifts[:, 1]
            self._on_truth(truth)
        self.now = until
        return self._detect(span)

    def _steer(self, span: slice, until: int) -> None:
        # `truth` may report the place at `until` itself.
        drawn = slice(*self._path_times.searchsorted([self.now, until + 1]))
        times = self._path_times[drawn]
        self._shifts[drawn] = sum(
            each.shifts(times, self.now, until) for each in self.mirrors.values()
        )
        if self.size[1] == 1:
            self._shifts[drawn, 1] = 0.0
        signal = span.start + self._is_steered[span].nonzero()[0]
        self._positions[signal] += self._shifts[self._path_times.searchsorted(self._times[signal])]

    def _detect(self, span: slice) -> Events:
        (width, height), times, positions = self.size, self._times[span], self._positions[span]
        x, y = positions[:, 0], positions[:, 1] * (height > 1)
        if self._elements is not None:
            # Numbers stand in for places until each element's dead time has been applied.
            x = self._elements.fired(x, y, self._is_placed[span], self._luck[span])
            y, seen = np.zeros(len(x)), x >= 0
        else:
            seen = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
            if self._whole_pixels:
                x, y = np.floor(x + 0.5), np.floor(y + 0.5)
        events = np.empty(seen.sum(), EVENT)
        events["t"], events["x"], events["y"] = times[seen], x[seen], y[seen]
        if self._pixels is not None:
            events = self._pixels.respond(events, self._afterpulses[span][seen], self.now)
        return events if self._elements is None else self._elements.placed(events)


def _true_scene(settings: SourceSettings) -> Scene:
    simulation, motion = settings.simulation, settings.motion
    spot = settings.spot.gaussian
    sigma, wander = _DEFAULT_SIGMA, _DEFAULT_WANDER[0]
    if settings.detector.layout:
        element = settings.detector.element_size
        sigma, wander = _ELEMENT_SIGMA * element, _ELEMENT_DIFFUSION * element
    if simulation.sweep or simulation.path or simulation.turbulence:
        wander = 0.0
    if simulation.sigma is not None or spot is None:
        spot = np.eye(2) * (simulation.sigma or sigma) ** 2
    diffusion = _first_given(simulation.diffusion, motion.diffusion, math.nan)
    tau = simulation.tau or motion.tau
    if math.isnan(diffusion):
        diffusion, tau = wander, tau or _DEFAULT_WANDER[1]
    dark_rates = settings.detector.dark_rates
    given = sum(dark_rates) if dark_rates else settings.background.rate
    background = _first_given(simulation.background_rate, given, _DEFAULT_RATE)
    return Scene(
        _first_given(simulation.signal_rate, settings.spot.rate, _DEFAULT_RATE),
        background / math.prod(settings.detector.size),
        spot,
        diffusion,
        1 / tau if tau else 0.0,
        motion.centre or settings.detector.middle,
    )


def _first_given(*values: float | None) -> float:
    return next(value for value in values if value is not None)
