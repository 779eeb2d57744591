"""A thorough look at a lock, for `inspect`."""

import copy
from dataclasses import replace
from functools import cached_property

from ..arrays import Floats
from ..model.mixture import Mixture
from ..state.loop_state import LoopState
from .fit import Fit
from .light import PHOTONS_PER_FIT, LightLearner
from .picture import mixture_of
from .spectrum import Spectrum
from .whittle import MotionFit

_ITERATIONS = 15


class Examination:
    """It copies what it needs, since the lock may soon be over."""

    def __init__(self, state: LoopState, learner: LightLearner, picture: Floats | None) -> None:
        """`picture` is the spot's, if it was learnt from frames."""
        bank, readers, self._learner = state.bank, state.readers, learner
        self.age, self.scene, self._modes = state.age, state.seen_scene, copy.copy(bank.model.modes)
        # The ensemble is too slow to be run again, but has learnt the rates as it went.
        is_ensemble = state.settings.tracker.estimator == "ensemble"
        has_events = not (is_ensemble or readers.shot.is_in_use)
        self._excerpt = learner.excerpt(1.2 * PHOTONS_PER_FIT) if has_events else None
        self._mixture, self._picture, self.train = bank.mixture, picture, readers.pulses.train
        self.duty, self.neighbours = float(bank.model.duty), int(readers.others.count)
        self.is_mapped = bool(readers.background.is_mapped)
        self.variance, self.information = bank.variance, max(bank.information)
        self.motions, self.dynamics = list[MotionFit](), bank.dynamics
        """The most probable first."""
        if spectrum := Spectrum.of(learner.motion.recent(), state.mask.dims):
            self.motions = learner.motion.fit(spectrum)
            self.dynamics = learner.motion.dynamics_of(self.motions)

    @cached_property
    def spot(self) -> Mixture:
        spot, picture = self._mixture, self._picture
        spot = spot if picture is None else mixture_of(picture, spot.dims)
        return spot.with_light(self.scene.signal_rate)

    @cached_property
    def light(self) -> Fit | None:
        """The spot as a Gaussian."""
        if self._excerpt is None:
            return None
        fitter, scene = self._learner.fitter, self.scene
        guess = replace(scene, background_density=max(scene.background_density, 1e-300))
        fitter.follow(self._modes)
        fit = fitter.fit(self._excerpt, guess, float(scene.spot[0, 0]), _ITERATIONS)
        return fit if self._learner.is_a_spot(fit) else None
