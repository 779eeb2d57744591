"""The most probable scene for an excerpt, by Newton's method.

The curvature is the sum over events of the outer product of each one's score, which finite
differences give. Weak priors keep a fit to a few photons sensible. They are set in units of the
spot's width and the time between photons, so they assume no scale.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..events import EVENT
from ..model.given import with_given_relaxation
from ..model.mask import Mask
from ..model.modes import Modes
from ..model.scene import PIXEL_VARIANCE, Scene
from ..settings import Settings
from ..stream.history import NO_SHIFTS
from .excerpt import Excerpt
from .likelihood import Likelihood, Pass

# Each is a logarithm, but for TILT, which is the inverse tanh of the spot's correlation.
BACKGROUND, RATE, WIDTH, STRETCH, TILT, DIFFUSION, RELAXATION = range(7)

PRIOR_SPREADS = np.array([3.0, 1.5, 1.0, 0.25, 0.35, 1.5, 1.5])
# In the logarithms: the step of the finite differences, and the longest of Newton.
_DIFFERENCE = 0.02
_LONGEST_STEP = 0.8
# In nats, which is well within a standard error.
_CONVERGED = 0.3
# In standard errors.
_CAUTION = 0.3
# In pixels. Whole pixels cannot show less.
_NARROWEST = 0.3
# In nats, for a diffusion e times `Scene.liveliest`.
_COST_OF_LOOSENESS = 30.0
_PHOTONS_TO_LEARN_RELAXATION = 150
# Fitted about its own mean, a free random walk seems to relax a few times in any window.
_SPURIOUS_RELAXATIONS = 3.5

# Its longer σ over its shorter.
_LONGEST = 25.0


@dataclass(frozen=True)
class Fit:
    excerpt: Excerpt
    scene: Scene
    run: Pass
    errors: Floats
    """Standard errors of the parameters, infinite for those not fitted."""
    evidence: float
    """The log Bayes factor over background alone, by Laplace's approximation."""

    @property
    def cautious_scene(self) -> Scene:
        """Too little diffusion costs more than too much, and so does too much relaxation."""
        scene, is_fitted = self.scene, np.isfinite(self.errors)
        margin = math.exp(_CAUTION * min(self.errors[DIFFUSION], 1.0) * is_fitted[DIFFUSION])
        relaxation = (
            scene.relaxation - is_fitted[RELAXATION] * _SPURIOUS_RELAXATIONS / self.excerpt.seconds
        )
        return replace(scene, diffusion=scene.diffusion * margin, relaxation=max(relaxation, 0.0))


def _plausibility(run: Pass) -> float:
    """At an edge, a wider and brighter spot further out looks much the same: prefer the nearer."""
    return run.log_likelihood - 2 * math.log(run.visible) ** 2


def widest_spot(settings: Settings) -> float:
    """Any wider, and it could not be told from the background."""
    given = settings.spot.gaussian
    return max(max(settings.detector.size) / 6, 2.0, 0 if given is None else 2 * given.max() ** 0.5)


def could_be_a_spot(covariance: Floats, settings: Settings) -> bool:
    """And not a glow, or a line of pixels that is being read out."""
    dims = settings.detector.dims
    variances = np.linalg.eigvalsh(covariance[:dims, :dims])
    is_line = variances[-1] > _LONGEST**2 * (variances[0] + PIXEL_VARIANCE)
    is_given = settings.spot.gaussian is not None
    return variances[-1] <= widest_spot(settings) ** 2 and (is_given or not is_line)


def usual_diffusion(model: str, width: float, rate: float) -> float:
    """The prior's middle: motion that leaves an error of about a quarter of the spot's width."""
    if model == "velocity":
        return width * math.sqrt(1e-5 * rate**3)
    return width * math.sqrt(0.005 * rate)


class Fitter:
    """Fits even what is given, so that a wrong setting can be noticed."""

    def __init__(self, settings: Settings, mask: Mask) -> None:
        self._settings = settings
        self._likelihood = Likelihood(settings, mask)
        motion, given = settings.motion, settings.spot.gaussian
        self.learns_diffusion = motion.model != "linear" and motion.diffusion is None
        self._narrowest = _NARROWEST if given is None else min(_NARROWEST, given[0, 0] ** 0.5 / 2)
        self._spreads = PRIOR_SPREADS.copy()
        self._spreads[DIFFUSION] *= 1.7 if motion.model == "velocity" else 1.0

    def compile(self) -> None:
        excerpt = Excerpt(np.zeros(2, EVENT), NO_SHIFTS, 0, 1, 1.0, (0.0, 0.0), (0.0, 0.0))
        self._likelihood(excerpt, Scene(1.0, 1.0, np.eye(2), 1.0, 0.0, (0.0, 0.0)), 1.0)

    def follow(self, modes: Modes) -> None:
        """Fit with a copy of these from now on."""
        self._likelihood.follow(modes)

    def fit(
        self,
        excerpt: Excerpt,
        guess: Scene,
        start_variance: float,
        iterations: int = 8,
        hopeless_below: float = -math.inf,
        may_relax: bool = False,
    ) -> Fit:
        """It gives up early if the likelihood ratio stays under `hopeless_below`."""
        self._notice_pixels(excerpt)
        free = self._free_parameters(self._is_cornered(excerpt, guess))
        if may_relax and guess.signal_rate * excerpt.seconds > _PHOTONS_TO_LEARN_RELAXATION:
            free, guess = [*free, RELAXATION], replace(guess, centre=excerpt.middle)
        values = self._encode(guess, excerpt)
        values[TILT] *= TILT in free
        middles, precision = self._prior_middles(values, excerpt), 1 / self._spreads[free] ** 2
        null = len(excerpt.events) * (math.log(len(excerpt.events) / excerpt.volume) - 1)

        def run(values: Floats) -> Pass:
            scene = self._decode(values, free, guess)
            result = self._likelihood(excerpt, scene, start_variance)
            return replace(result, log_likelihood=result.log_likelihood - self._recklessness(scene))

        def posterior(values: Floats, result: Pass) -> float:
            return _plausibility(result) - 0.5 * float(precision @ (values - middles)[free] ** 2)

        best, curvature = run(values), np.diag(precision)
        for iteration in range(iterations):
            nudged = [run(values + nudge) for nudge in _DIFFERENCE * np.eye(len(values))[free]]
            scores = np.array([other.terms - best.terms for other in nudged]) / _DIFFERENCE
            slope = np.array([_plausibility(other) - _plausibility(best) for other in nudged])
            information = np.einsum("in,jn->ij", scores, scores)
            if not (np.isfinite(information).all() and np.isfinite(slope).all()):
                break
            # A forward difference gives the slope half a step on; this brings it back.
            slope = slope / _DIFFERENCE + 0.5 * _DIFFERENCE * information.diagonal()
            slope -= precision * (values - middles)[free]
            curvature = information + np.diag(precision)
            step = np.zeros(len(values))
            step[free] = np.linalg.solve(curvature, slope)
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
            before = posterior(values, best)
            for shrink in (1.0, 0.3, 0.1):
                trial = values + shrink * step
                trial[WIDTH] = max(trial[WIDTH], math.log(self._narrowest))
                result = run(trial)
                if posterior(trial, result) > before:
                    values, best = trial, result
                    break
            hopeless = iteration > 0 and best.log_likelihood - null < hopeless_below
            if hopeless or posterior(values, best) - before < _CONVERGED:
                break
        scene = self._decode(values, free, guess)
        if TILT in free and self._is_cornered(excerpt, scene):
            limits = iterations, hopeless_below, may_relax
            return self.fit(excerpt, scene, start_variance, *limits)
        errors = np.full(len(values), np.inf)
        errors[free] = np.sqrt(np.linalg.inv(curvature).diagonal())
        # The background is a parameter of both hypotheses, so it costs neither.
        occam = 0.5 * np.linalg.slogdet((curvature / precision)[1:, 1:])[1]
        evidence = posterior(values, best) - null - float(occam)
        return Fit(excerpt, scene, best, errors, evidence)

    def _recklessness(self, scene: Scene) -> float:
        if self._settings.motion.model != "wander" or self._settings.detector.dims == 1:
            return 0.0
        return _COST_OF_LOOSENESS * math.log(max(scene.diffusion / scene.liveliest(), 1.0)) ** 2

    def _notice_pixels(self, excerpt: Excerpt) -> None:
        if self._settings.detector.whole_pixels is None:
            whole = not (excerpt.events["x"][:64] % 1).any()
            self._likelihood.use_pixels(PIXEL_VARIANCE * whole)

    def _is_cornered(self, excerpt: Excerpt, scene: Scene) -> bool:
        """In a corner the visible share depends on the tilt, which `edges` leaves out."""
        place = np.add(excerpt.middle, excerpt.shifts[-1] if len(excerpt.shifts) else 0)
        to_edges = np.minimum(place, np.subtract(self._settings.detector.size, place + 1))
        return bool(np.all(to_edges < 2 * np.sqrt(scene.spot.diagonal())))

    def _free_parameters(self, is_cornered: bool) -> list[int]:
        free = [BACKGROUND, RATE, WIDTH]
        if self._settings.detector.dims == 2:
            free += [STRETCH] if is_cornered else [STRETCH, TILT]
        if self._settings.motion.model != "linear":
            free.append(DIFFUSION)
        return free

    def _encode(self, scene: Scene, excerpt: Excerpt) -> Floats:
        across, down = np.sqrt(scene.spot.diagonal())
        if self._settings.detector.dims == 1:
            down = across
        width = math.sqrt(across * down)
        usual = usual_diffusion(self._settings.motion.model, width, scene.signal_rate)
        values = np.log(
            [
                max(scene.background_density, 0.1 / excerpt.volume),
                scene.signal_rate,
                width,
                across / width,
                1.0,
                max(scene.diffusion, 1e-6 * usual),
                max(scene.relaxation, 1.4 * _SPURIOUS_RELAXATIONS / excerpt.seconds),
            ]
        )
        if self._settings.detector.dims == 2:
            values[TILT] = math.atanh(scene.spot[0, 1] / (across * down))
        return values

    def _prior_middles(self, guess: Floats, excerpt: Excerpt) -> Floats:
        middles = guess.copy()
        if self._settings.spot.gaussian is None:
            middles[[STRETCH, TILT]] = 0.0
        if self.learns_diffusion:
            width, rate = np.exp(guess[[WIDTH, RATE]])
            middles[DIFFUSION] = math.log(usual_diffusion(self._settings.motion.model, width, rate))
        middles[RELAXATION] = math.log(_SPURIOUS_RELAXATIONS / excerpt.seconds)
        return middles

    def _decode(self, values: Floats, free: list[int], guess: Scene) -> Scene:
        background, rate, width, stretch, _, diffusion, relaxation = np.exp(values).tolist()
        relaxation = relaxation if RELAXATION in free else guess.relaxation
        across, down = width * stretch, width / stretch
        tilted = 0.999 * math.tanh(values[TILT]) * across * down
        spot = np.array([[across**2, tilted], [tilted, down**2]])
        scene = Scene(rate, background, spot, diffusion, relaxation, guess.centre)
        return with_given_relaxation(scene, self._settings)
