"""A thorough look at a lock, for `inspect`."""

import copy
from dataclasses import replace
from functools import cached_property

from ..state.loop_state import LoopState
from .fit import Fit
from .light import PHOTONS_PER_FIT, LightLearner
from .spectrum import Spectrum
from .whittle import MotionFit

_ITERATIONS = 15


class Examination:
    """It copies what it needs, since the lock may soon be over."""

    def __init__(self, state: LoopState, learner: LightLearner) -> None:
        bank, readers, self._learner = state.bank, state.readers, learner
        self.age, self.scene, self._modes = state.age, state.seen_scene, copy.copy(bank.model.modes)
        # The ensemble is too slow to be run again, but has learnt the rates as it went.
        is_ensemble = state.settings.tracker.estimator == "ensemble"
        self._excerpt = None if is_ensemble else learner.excerpt(1.2 * PHOTONS_PER_FIT)
        self.spot, self.train = (
            bank.mixture.with_light(self.scene.signal_rate),
            readers.pulses.train,
        )
        self.duty, self.neighbours = float(bank.model.duty), int(readers.others.count)
        self.is_mapped = bool(readers.background.is_mapped)
        self.variance, self.information = bank.variance, max(bank.information)
        self.motions, self.dynamics = list[MotionFit](), bank.dynamics
        """The most probable first."""
        if spectrum := Spectrum.of(learner.motion.recent(), state.mask.dims):
            self.motions = learner.motion.fit(spectrum)
            self.dynamics = learner.motion.dynamics_of(self.motions)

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
