"""Warnings for given settings that the events plainly contradict."""

import math

import numpy as np

from ..model.scene import Scene
from ..state.loop_state import LoopState
from .advice import too_coarse
from .fit import DIFFUSION, RATE, TILT, WIDTH, Fit

# A wrong warning costs more trust than a late one.
_STANDARD_ERRORS, _ERRORS_TO_ADVISE = 4.0, 2.0
_PHOTONS_TO_JUDGE_RATES, _PHOTONS_TO_FIND_LINES, _PLAIN_MOTION = 300, 3000, 10.0


class Contradictions:
    """Warns, once for each setting, when a fit is far from what was given."""

    def __init__(self, state: LoopState) -> None:
        self._state, self._settings = state, state.settings

    def check(self, fit: Fit, seen_rate: float, background_rate: float, age: float) -> None:
        """`age` is the photons of the lock so far."""
        settings, dims = self._settings, self._settings.detector.dims
        self.check_pixels(fit.scene, fit.errors[WIDTH])
        if (shape := settings.spot.gaussian) is not None:
            name = "spot.sigma" if settings.spot.sigma else "spot.covariance"
            if math.isinf(fit.errors[TILT]):
                shape = np.diag(shape.diagonal())
            given, found = (_width(spot, dims) for spot in (shape, fit.scene.spot))
            self._compare(name, given, found, 2.0, fit.errors[WIDTH], "the spot's width")
            if name in self._state.warnings:
                return  # with the width wrong, the rest seems wrong too
        if (given := settings.background.rate) is not None:
            # A background that is negligible beside the signal may be given as anything small.
            larger = max(given, background_rate)
            if larger > 0.1 * seen_rate:
                error = 1 / math.sqrt(larger * fit.excerpt.seconds)
                self._compare("background.rate", given, background_rate, 5.0, error)
        is_wrong = "background.rate" in self._state.warnings
        if fit.run.photons >= _PHOTONS_TO_JUDGE_RATES and not is_wrong:
            if settings.spot.fading_time is None:
                self._compare("spot.rate", settings.spot.rate, seen_rate, 3.0, fit.errors[RATE])
            given, found = settings.motion.diffusion, fit.scene.diffusion
            # A spot that moves less than this looks still.
            unseen = _width(fit.scene.spot, dims) / math.sqrt(fit.run.photons * fit.excerpt.seconds)
            # A vibration looks like a livelier wander until its lines, given or found, are fitted.
            is_early = settings.motion.lines != () and age < _PHOTONS_TO_FIND_LINES
            may_vibrate = is_early and found > (given or 0.0)
            if given is not None and max(given, found) > _PLAIN_MOTION * unseen and not may_vibrate:
                self._compare("motion.diffusion", given, found, 4.0, fit.errors[DIFFUSION])

    def check_width(self, found: float) -> None:
        """For a fit to frames, which is good to well within the factor that is allowed."""
        if (shape := self._settings.spot.gaussian) is not None:
            name = "spot.sigma" if self._settings.spot.sigma else "spot.covariance"
            given = _width(shape + np.eye(2) / 12, self._settings.detector.dims)
            self._compare(name, given, found, 1.8, 0.0, "the spot's width")

    def check_pixels(self, scene: Scene, error: float = math.inf) -> None:
        """`error` is the standard error of ln(width), unless the width is given."""
        settings, given = self._settings, self._settings.spot.gaussian
        width = _width(scene.spot if given is None else given, settings.detector.dims)
        widest = width * math.exp(min(_ERRORS_TO_ADVISE * error, 100)) if given is None else width
        if too_coarse(settings, widest):
            self.warn("tracker.estimator", too_coarse(settings, width))

    def warn(self, name: str, warning: str | None) -> None:
        if warning:
            self._state.warnings.setdefault(name, warning)

    def _compare(
        self,
        name: str,
        given: float | None,
        found: float,
        factor: float,
        error: float,
        what: str = "it",
    ) -> None:
        if given is None:
            return
        margin = factor * math.exp(min(_STANDARD_ERRORS * error, 100))
        if found > given * margin or (given > found * margin):
            self.warn(
                name,
                f"{name} looks wrong: {what} is given as {given:.3g}, but the events show "
                f"{found:.3g}. Leave it out to have it learnt",
            )


def _width(spot: np.ndarray, dims: int) -> float:
    return float(np.linalg.det(spot[:dims, :dims]) ** (0.5 / dims))
