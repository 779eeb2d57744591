"""Choosing the motion model by its evidence."""

from dataclasses import replace

from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from .excerpt import Excerpt
from .fit import Fit, Fitter, usual_diffusion

_DIFFUSION_FACTORS = (0.003, 0.03, 0.2, 1.0, 5.0)
_ITERATIONS = 15


def fit_each_model(
    settings: Settings, mask: Mask, excerpt: Excerpt, guess: Scene
) -> dict[str, Fit]:
    """The best fit of each model that the settings leave open, the most probable first."""
    motion = settings.motion
    is_open = not motion.model_fields_set & {"model", "diffusion"}
    models = ("wander", "velocity") if is_open else (motion.model,)
    fits = {
        model: _best_fit(settings.updated(motion={"model": model}), mask, excerpt, guess)
        for model in models
    }
    return dict(sorted(fits.items(), key=lambda item: -item[1].evidence))


def _best_fit(settings: Settings, mask: Mask, excerpt: Excerpt, guess: Scene) -> Fit:
    fitter, variance = Fitter(settings, mask), float(guess.spot[0, 0])
    usual = usual_diffusion(settings, variance**0.5, guess.signal_rate)
    starts = [
        replace(guess, diffusion=usual * factor, relaxation=0.0) for factor in _DIFFUSION_FACTORS
    ]
    start = max(starts, key=lambda scene: fitter.rerun(excerpt, scene).log_likelihood)
    free = fitter.fit(excerpt, start, variance, iterations=_ITERATIONS, may_relax=False)
    relaxing = fitter.fit(excerpt, free.scene, variance, iterations=_ITERATIONS)
    is_better = relaxing.evidence > free.evidence and not relaxing.has_doubtful_relaxation
    return relaxing if is_better else free
