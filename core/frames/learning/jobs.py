"""The jobs: look for the spot, review its light, and review the motion between frames."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Point, Singles
from ...evidence.whiteness import Alarms
from ...jobs.learner import Learner
from ...jobs.search import NO_LOCK
from ...model.mixture import Mixture
from ..scene import FrameScene, Noise, Units, gaussian, scene_of_counts
from ..update import SIGHT_NOISE, SIGHT_T, SIGHT_X
from .camera import saturation_of
from .finding import Finder, Found, cells_of, is_borne_out, is_missing_from
from .residuals import Cuttings, refitted
from .review import reviewed
from .shots import Shots, fit_shots

_MOST_PIXELS = 2**14
# A spot that comes back with its width and light within these factors is the same one.
_SAME_WIDTH, _SAME_LIGHT = 1.4, 4.0
# In widths: light that is farther off is another spot.
_APART = 3.0


class Lost(NamedTuple):
    """A spot that is only coasting. No other is to be taken for it."""

    place: Point
    width: float
    peak: float
    is_alone: bool

    def could_be(self, found: Found) -> bool:
        if not self.is_alone and math.dist(found.place, self.place) > _APART * self.width:
            return False
        is_as_wide = abs(math.log(found.width / self.width)) < math.log(_SAME_WIDTH)
        return is_as_wide and abs(math.log(found.height / self.peak)) < math.log(_SAME_LIGHT)


class Look(NamedTuple):
    means: list[tuple[Singles, Singles | None]]
    """Pairs of means of frames, the later first, with NaN where they say nothing."""
    newest: tuple[Singles, Singles | None]
    pixels: Any
    """The newest frame as it came."""
    start: Point | None
    lost: Lost | None


class Sighting(NamedTuple):
    scene: FrameScene
    place: Point
    is_alone: bool

    def holds(self, place: Point, other: FrameScene) -> bool:
        """Whether it is a wider source, of which a spot at that place is only a part."""
        width = self.scene.width
        return width > _SAME_WIDTH * other.width and math.dist(place, self.place) < _APART * width


def some_pixels(pixels: Any) -> Any:
    return pixels.ravel()[:: pixels.size // _MOST_PIXELS | 1].copy()


def look(view: Look, learner: Learner) -> Sighting | None:
    settings, refusal = learner.settings, None
    pixels = some_pixels(view.pixels[np.isfinite(view.newest[0])])
    ceiling, shape = saturation_of(pixels, settings.input), settings.spot.gaussian
    for later, earlier in view.means:
        finder = Finder(later, ceiling, shape)
        sigma, lost = settings.tracker.start_sigma or 1.0, view.lost
        for found in finder.near(view.start, sigma) if view.start else finder.anywhere():
            is_real = earlier is None or is_borne_out(found, earlier)
            is_real = is_real and not is_missing_from(found, view.newest[0])
            if is_real and (not lost or lost.could_be(found)):
                others = (
                    p for p in finder.peaks if math.dist(p[1:3], found.place) > _APART * found.width
                )
                is_alone = all(_SAME_LIGHT * p.height < found.height for p in others)
                if scene := _first_scene(found, view, ceiling, learner):
                    _check_the_width(found.place, later, ceiling, learner)
                    return Sighting(scene, found.place, is_alone)
        refusal = refusal or finder.refusal
    learner.light.contradictions.warn(NO_LOCK, refusal)
    return None


def _check_the_width(place: Point, image: Singles, ceiling: float, learner: Learner) -> None:
    if learner.settings.spot.gaussian is not None:
        for found in islice(Finder(image, ceiling, None).near(place, 1.0), 1):
            learner.light.contradictions.check_width(found.width)


def review(scene: FrameScene, cuttings: Cuttings, learner: Learner) -> FrameScene | None:
    return reviewed(scene, cuttings, learner.settings, learner.given_picture is not None, False)


def load_the_jobs() -> None:
    """Their kernels and libraries, so that the first frames need not wait for them."""
    scene = scene_of_counts(np.eye(2), 100.0, 1.0, 2)
    image = (scene.floor + scene.scale * scene.picture).astype(np.float32)
    for found in Finder(image, math.inf, None).anywhere():
        is_borne_out(found, image)
    places = np.zeros((1, 2))
    refitted(
        scene, Cuttings(image[None].astype(float), places.astype(int), places, np.arange(1), image)
    )


def review_shots(sights: Floats, exposure: float | None, learner: Learner) -> Shots:
    """`sights` are the loop's, in order. `exposure` is a share of the period, if it is given."""
    places = sights[:, SIGHT_X : SIGHT_X + learner.settings.detector.dims].T
    noise = float(np.mean(np.minimum(noises := sights[:, SIGHT_NOISE], 4 * np.median(noises))))
    shots = fit_shots(sights[:, SIGHT_T], places, noise, exposure)
    learner.motion.take_first_wander(shots.diffusion)
    return shots


def review_motion(alarms: Alarms, learner: Learner) -> None:
    learner.motion.review(alarms)


def _first_scene(found: Found, view: Look, ceiling: float, learner: Learner) -> FrameScene | None:
    grid, blob = found.grid, found.blob
    middle = np.add(found.middle, np.floor(blob.place)).astype(int)
    frames = [frame for frame in view.newest[::-1] if frame is not None]
    values = np.array([cells_of(frame, grid, tuple(middle)) for frame in frames])
    if len(frames) == 2 and np.array_equal(*values, equal_nan=True):
        values = values[1:]
    (x, y), (level, across, down), (xx, xy, yy) = blob.place, blob.plane, blob.bowl
    floor = level + (across + xx * x + xy * y) * x + (down + yy * y) * y
    tilt = (across + 2 * xx * x + xy * y) / blob.peak, (down + xy * x + 2 * yy * y) / blob.peak
    steps = np.abs(np.diff(values[-1])) / blob.peak
    variance = max(found.noise / blob.peak**2, float(np.nanmedian(np.append(steps, 0))) ** 2)
    units = Units(saturation=ceiling)
    noise = Noise(variance, variance**0.5)
    scene = FrameScene(grid, blob.spot, floor, blob.peak, tilt, noise, units, variance)
    scene = replace(scene, bowl=tuple(term / blob.peak for term in blob.bowl))
    if (picture := learner.given_picture) is not None:
        scene = _with_given_picture(scene, picture)
    values[values >= ceiling] = np.nan
    values = values[-1:] if _has_moved(values, scene) else values
    place, count = np.mod(blob.place, 1), len(values)
    pixels = some_pixels(view.pixels[np.isfinite(view.newest[0])])
    cuttings = Cuttings(
        values, np.tile(middle, (count, 1)), np.tile(place, (count, 1)), np.arange(count), pixels
    )
    return reviewed(scene.tabulated(), cuttings, learner.settings, picture is not None, True)


def _has_moved(values: Floats, scene: FrameScene) -> bool:
    """Whether the earlier of two patches lacks the later one's spot, though that is plain."""
    picture = scene.picture
    change = np.nansum((values[-1] - values[0]) * picture) / np.sum(picture**2) / scene.scale
    return bool(abs(change) > 0.3 + 6 * math.sqrt(scene.noise.floor / np.sum(picture**2)))


def _with_given_picture(scene: FrameScene, picture: Mixture) -> FrameScene:
    grid, (x, y) = scene.grid, scene.grid.offsets
    image = picture.blurred(1 / 12).density(x * grid.cell[0], y * grid.cell[1])
    smooth = gaussian(scene.spot, x, y)
    return replace(scene, detail=image * np.sum(smooth**2) / np.sum(image * smooth) - smooth)
