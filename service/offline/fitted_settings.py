"""The text that `inspect` prints: a summary as comments, then settings."""

import itertools
import math
from typing import Any

import numpy as np

from ...core.events import SECOND
from ...core.learning.advice import suggested_block
from ...core.learning.fit import STRETCH, TILT, Fit
from ...core.learning.given import given_dynamics, learnt_motion
from ..settings import ServiceSettings
from .survey import Survey
from .toml_text import comment, rounded, toml_text

_UNEVEN = 2.0
_BLOCK_WORTH_A_MENTION = 32


def report(name: str, settings: ServiceSettings, found: Survey, hot_pixels: str) -> str:
    tracker, values = found.tracker, settings.model_dump(mode="json", exclude_unset=True)
    lines = [f"{name}: {tracker.processed + tracker.dropped['masked']:,} events"]
    if found.first is not None:
        lines[0] += f" over {found.seconds:.6g} s, from t = {found.first / SECOND:.3f} s"
    if found.seconds:
        lines.append(f"{tracker.processed / found.seconds:,.5g} events/s on unmasked pixels")
    lines.append(hot_pixels)
    if tracker.hot_pixels:
        values["detector"]["mask"] = [*settings.detector.mask, *sorted(tracker.hot_pixels)]
    fitted: dict[str, dict[str, Any]] = {}
    if fit := found.light:
        lines.append(_about_the_lock(found))
        lines.append(
            f"The spot is fitted to {fit.run.photons:,.0f} photons over {fit.excerpt.seconds:.5g} s"
        )
        lines += _about_the_motion(settings, found)
        fitted = {"spot": _spot(settings, fit), "motion": _motion(settings, found)}
        overall = max(float(tracker.estimate()["background_rate"]), 0.0)
        local = fit.scene.background_density * math.prod(settings.detector.size)
        few = fit.scene.background_density * fit.excerpt.volume < 20
        if few or overall / _UNEVEN < local < overall * _UNEVEN:
            fitted["background"] = {"rate": rounded(overall)}
        elif settings.background.rate is None:
            lines.append(
                f"The background is {overall:,.4g} events/s, but {local / overall:.2g} times as "
                "dense at the spot as overall, so it is left to be learnt"
            )
        block = suggested_block(settings.updated(**fitted))
        if block >= _BLOCK_WORTH_A_MENTION and settings.tracker.block == 1:
            lines.append(f"The light is bright: tracker.block = {block} is faster, and as accurate")
    elif tracker.stepper.ensemble and found.first_lock is not None:
        lines += [_about_the_lock(found), "The rates are those that the ensemble ended with"]
        lines += _about_the_motion(settings, found)
        fitted["motion"] = _motion(settings, found)
        learnt = tracker.settings_in_force.model_dump(mode="json", exclude_unset=True)
        for name in ("spot", "background"):
            given = values.get(name, {})
            fitted[name] = {k: rounded(v, 3) for k, v in learnt[name].items() if k not in given}
    else:
        lines.append("No spot was found")
    sections = {
        key: fitted.get(key, {}) | values.get(key, {}) for key in type(settings).model_fields
    }
    return "".join(map(comment, lines)) + "\n" + toml_text(sections)


def _about_the_lock(found: Survey) -> str:
    lock = found.first_lock
    return (
        f"A spot was at ({lock['x']:.1f}, {lock['y']:.1f}) at t = {lock['t'] / SECOND:.3f} s, "
        f"and locked for {found.locked_share:.0%} of the time"
    )


def _about_the_motion(settings: ServiceSettings, found: Survey) -> list[str]:
    best: dict[str, float] = {}
    for fit in found.motions:
        best.setdefault("velocity" if fit.dynamics.is_smooth else "wander", fit.evidence)
    lines = [
        f"The {model} model beats {other} by a log-likelihood of {best[model] - best[other]:.1f}"
        for model, other in itertools.pairwise(best)
    ]
    for line in found.dynamics.lines if found.dynamics else ():
        sizes = [f"{rms:.2g} px in {axis}" for axis, rms in zip("xy", line.rms, strict=True)]
        lines.append(
            f"It vibrates at {line.frequency:.4g} Hz, by an RMS of "
            + " and ".join(sizes[: settings.detector.dims])
        )
    return lines


def _spot(settings: ServiceSettings, fit: Fit) -> dict[str, Any]:
    spot, rate = fit.scene.spot, {"rate": rounded(fit.scene.signal_rate)}
    if settings.spot.gaussian is not None:
        return rate
    across, down = np.sqrt(spot.diagonal()).tolist()
    if abs(math.atanh(spot[0, 1] / (across * down))) > 3 * fit.errors[TILT]:
        return {"covariance": rounded(spot.tolist(), 6)} | rate
    if abs(math.log(across / down)) / 2 > 3 * fit.errors[STRETCH]:
        return {"sigma": rounded([across, down], 3)} | rate
    return {"sigma": rounded(math.sqrt(across * down), 3)} | rate


def _motion(settings: ServiceSettings, found: Survey) -> dict[str, Any]:
    motion: dict[str, Any] = {}
    if found.dynamics is not None:
        motion = learnt_motion(settings, given_dynamics(found.dynamics, settings))
    for key, digits in (("diffusion", 3), ("tau", 3), ("lines", 4)):
        if key in motion:
            motion[key] = rounded(motion[key], digits)
    if "centre" in motion:
        motion["centre"] = [round(place, 2) for place in motion["centre"]]
    return motion
