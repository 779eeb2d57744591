"""Puts a scene in force, and has the compiled update weigh each frame with it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Point, Singles
from ..compiler.jit import bound, in_python
from ..events import SECOND
from ..learning.fit import usual_diffusion
from ..model.given import with_given
from ..model.scene import PIXEL_VARIANCE, Scene
from ..state.loop_state import LoopState
from ..stepper import Stepper
from ..stream.mirror import Mirror
from .fitting import Fit
from .learning.shots import Shots
from .patch import Arrays, Patch, copy_cells, to_pixels
from .scene import FrameScene
from .sums import image_of
from .update import FIT, MOST_PHOTONS, SIGHTS, USUAL, Following, aim, observe

# Until the motion is learnt, the spot is taken to move by this many widths a frame.
_LIVELY = 0.5
_FRAMES_TO_COAST = 8


class Observer:
    def __init__(self, state: LoopState, stepper: Stepper, mirror: Mirror) -> None:
        self.scene: FrameScene | None = None
        self.period = 0
        self._state, self._bank = state, state.bank
        self._records, self._patches, self._fits = Following.zeros(), Patch.zeros(), Fit.zeros(3)
        self._following, self._patch = self._records[0], self._patches[0]
        self._following.detector[:], self._following.exposure = (
            self._state.settings.detector.size,
            1.0,
        )
        self.usual, self.fit = self._fits[USUAL], self._fits[FIT]
        self.masked = self._masked_pixels()
        self._stepper, own = stepper, (self._records, self._patches)
        self._aim = bound(aim, *stepper.parts[:3], mirror.states, mirror.moves, *own)
        self._update = bound(observe, *stepper.parts, *own, self._fits)

    def _masked_pixels(self) -> Flags | None:
        return ~self._state.mask.live_image() if self._state.settings.detector.holes else None

    def notice_the_mask(self) -> None:
        self.masked, state = self._masked_pixels(), self._state
        if self.scene:
            self._arrays = tuple(
                Arrays.of(self.scene, self._pixels, state.mask.bits, state.noise.dark)
            )

    @property
    def given_exposure(self) -> float | None:
        """As a share of the period."""
        seconds = self._state.settings.input.exposure
        return None if seconds is None else min(seconds * SECOND / self.period, 1.0)

    @property
    def exposure(self) -> float:
        """In seconds."""
        return float(self._following.exposure) * self.period / SECOND

    @property
    def has_coasted_long(self) -> bool:
        missed = self._following.dark_frames * self._bank.model.seen_rate * self.period / SECOND
        return bool(missed > self._state.readers.lock.coast_least)

    @property
    def region(self) -> tuple[slice, slice]:
        """The rows and columns that were last read."""
        (left, top), (width, height) = self._patch.corner.tolist(), self._patch.extent.tolist()
        return slice(top, top + height), slice(left, left + width)

    @property
    def pixels(self) -> Floats:
        """Their values."""
        return self._pixels

    @property
    def seen(self) -> Point:
        """Where the last frame by itself put the spot, on the detector."""
        x, y = (in_python(to_pixels)(self._patch, axis, self.fit.seen[axis]) for axis in range(2))
        return float(x), float(y)

    @property
    def _dark_scale(self) -> float:
        return self.period / SECOND * (self._state.settings.input.gain or 1.0)

    def image_of(self, frame: Any) -> Singles:
        """For a search: less the dark frame, and with NaN for whatever says nothing."""
        image, dark = image_of(frame), self._state.noise.dark
        if dark.size:
            image -= np.float32(self._dark_scale) * dark[:-1, :-1]
        if self.masked is not None:
            image[self.masked] = np.nan
        return image

    def observe(self, frame: Any, t: int) -> int:
        left, top, width, height = self._aim(t, self.period)
        self._pixels[...] = frame[top : top + height, left : left + width]
        return self._stepper.update_with(self._update, self._arrays, t)

    def observe_with(self, update: Any, arguments: tuple[Any, ...], t: int) -> int:
        """Another kernel takes the frame in, in place of the one for a lone spot."""
        self._aim(t, self.period)
        leading = partial(update, *self._stepper.parts, self._records)
        return self._stepper.update_with(leading, *arguments, t)

    def begin(self, scene: FrameScene, centre: Point) -> None:
        """For a new lock, with a lively motion about `centre`."""
        following, model, seconds = self._following, self._bank.model, self.period / SECOND
        following.frames = following.dark_frames = following.longest_step = 0
        following.has_jumped, following.noise = False, max(scene.place_variance, 1e-12)
        exposure = self.given_exposure
        self.take_shots(Shots(0.0, following.exposure if exposure is None else exposure, 0.0, 0.0))
        rate = min(scene.width**2 / following.noise, MOST_PHOTONS) / seconds
        diffusion = _LIVELY * scene.width / math.sqrt(seconds)
        if self._bank.design.is_velocity:
            diffusion = usual_diffusion("velocity", scene.width, rate)
        moving = Scene(rate, 1.0, np.eye(2), diffusion, 0.0, centre)
        self._bank.scene, self.usual.scatter = with_given(moving, self._state.settings), 1.0
        model.seen_rate, model.frame_time = rate, seconds
        model.measured_information = 1 / (following.noise * seconds)
        self._state.readers.lock.period = self.period
        self.use(scene)

    def use(self, scene: FrameScene) -> None:
        state, following, self.scene = self._state, self._following, scene
        self._patch.describe(scene)
        self._patch.dark_scale = self._dark_scale
        sides = np.minimum(2 * self._patch.size * self._patch.cell, following.detector)
        self._pixels, self._patch.extent[:] = np.zeros(sides[::-1]), sides
        self._arrays = tuple(Arrays.of(scene, self._pixels, state.mask.bits, state.noise.dark))
        self.usual.expect((0.0, 0.0), 1.0, (0.0, *scene.tilt))
        gain, area = scene.units.gain or 1.0, math.prod(self._state.settings.detector.size)
        following.photons_per_light, following.photons_per_value = scene.total / gain, 1 / gain
        following.photons_per_level = scene.scale / gain * area
        following.photons_of_floor = (scene.floor - scene.units.offset) / gain * area
        shot, seconds = state.readers.shot, self.period / SECOND
        shot.signal_rate = following.photons_per_light / seconds
        shot.background_rate = max(following.photons_of_floor, 0.0) / seconds
        # The rest of the loop sees a spot with no background, whose photons say as much.
        rate, spot = (
            float(self._bank.model.seen_rate),
            scene.covariance - PIXEL_VARIANCE * np.eye(2),
        )
        light = {"signal_rate": rate, "background_density": 1e-9 * rate, "spot": spot}
        self._bank.scene = replace(self._bank.scene, **light)
        if "coast" not in (tracking := self._state.settings.tracker).model_fields_set:
            least = _FRAMES_TO_COAST * rate * self.period / SECOND
            state.readers.lock.coast_least = max(tracking.coast, least)

    def take_shots(self, shots: Shots) -> None:
        self._following.exposure, self._following.extra_noise = shots.exposure, shots.extra_noise
        self._following.wander, self._state.readers.shot.jitter = shots.diffusion**2, shots.jitter

    def sights(self, count: int) -> Floats:
        """Up to that many of the newest, in order."""
        frames = int(self._following.frames)
        numbers = np.arange(frames - min(count, SIGHTS, frames), frames)
        return self._following.sights.take(numbers, 0, mode="wrap")

    def cutting(self) -> tuple[Floats, Any, Floats]:
        """The newest patch's values, its middle, and the spot's place from that.

        About its prediction a dim spot would seem too wide, and about its own fit too narrow.
        """
        values, middle = np.empty(self._patch.size[::-1]), self._patch.middle.copy()
        copy_cells(self._patches, self._arrays, values.reshape(-1))
        gain = min(self._state.readers.shot.covariance[0] / self._following.noise, 1.0)
        before, after = self.usual.place, self.fit.place
        return values, middle, before - middle + (after - before) / (1 + math.sqrt(1 - gain))
