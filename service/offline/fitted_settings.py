"""What `inspect` prints: a summary, and settings."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...core.events import SECOND
from ...core.learning.advice import suggested_block
from ...core.learning.examination import Examination
from ...core.learning.fit import STRETCH, TILT, Fit
from ...core.model.given import given_dynamics, learnt_motion
from ..settings import ServiceSettings
from .survey import Survey
from .toml_text import rounded
from .trial import Trial, Yardstick

_UNEVEN, _FEWEST_OF_A_FIELD = 2.0, 2
# Below that many events a second, updating on each takes under a thousandth of a core.
_BLOCK_WORTH_A_MENTION, _RATE_WORTH_A_MENTION = 32, 20_000
_RETREATS = ("", ()), ("the motion", ("motion",)), ("the light", ("spot", "background"))
_WORSE = "The whole fit tracked worse than no settings, so {} is left to be learnt"

Sections = dict[str, dict[str, Any]]


def report(
    name: str, settings: ServiceSettings, found: Survey, hot_pixels: str, picture: Path | None
) -> tuple[list[str], Sections]:
    """`picture` is where the spot's has been saved."""
    tracker, look = found.tracker, found.look
    values = settings.model_dump(mode="json", exclude_unset=True)
    unit = "frames" if tracker.grids.is_by_frame else "events"
    lines = [f"{name}: {tracker.processed + tracker.dropped['masked']:,} {unit}"]
    if found.first is not None:
        lines[0] += f" over {found.seconds:.6g} s, from t = {found.first / SECOND:.3f} s"
    if found.seconds and unit == "events":
        lines.append(f"{tracker.processed / found.seconds:,.5g} events/s on unmasked pixels")
    lines += [hot_pixels] * bool(unit == "events" or tracker.hot_pixels)
    if tracker.hot_pixels:
        values["detector"]["mask"] = [*settings.detector.mask, *sorted(tracker.hot_pixels)]
    fitted: Sections = {}
    if look and unit == "frames":
        row, fitted["input"] = found.last_lock, _camera(found, lines)
        lines += [_about_the_lock(found), *_about_the_motion(settings, look)]
        light = "photons/s" if "gain" in fitted["input"] else "of the camera's units a second"
        lines.append(
            f"Its σ is {look.spot.width:.3g} px, with {row['signal_rate']:,.4g} {light}. "
            "The light and the motion are left to be learnt"
        )
    elif look and (fit := look.light):
        lines += [_about_the_lock(found), *_about_the_light(look, fit, picture)]
        lines += _about_the_motion(settings, look)
        fitted = {"spot": _spot(settings, look, fit, picture), "motion": _motion(settings, look)}
        fitted["background"] = _background(settings, found, look, fit, lines)
        if not settings.tracker.bare:
            fitted = _tried(
                values, fitted, Trial(found.stretch, Yardstick.of(look), settings), lines
            )
        block = suggested_block(ServiceSettings.parse(_merged(values, fitted)))
        is_costly = tracker.processed > _RATE_WORTH_A_MENTION * found.seconds
        if block >= _BLOCK_WORTH_A_MENTION and is_costly and settings.tracker.block == 1:
            lines.append('The light is bright: tracker.block = "auto" is faster, and as accurate')
    elif look and tracker.plan.estimator == "ensemble":
        lines += [_about_the_lock(found), "The rates are those that the ensemble ended with"]
        lines += _about_the_motion(settings, look)
        fitted["motion"] = _motion(settings, look)
        learnt = tracker.settings_in_force.model_dump(mode="json", exclude_unset=True)
        for name in ("spot", "background"):
            given = values.get(name, {})
            fitted[name] = {k: rounded(v, 3) for k, v in learnt[name].items() if k not in given}
    else:
        lines.append("No spot was found")
    if found.others >= _FEWEST_OF_A_FIELD and not settings.spot.field:
        lines.append(
            f"It looks like a field: {found.others:,} other sources are in view. If they move with "
            "the spot, spot.field = true follows them all, for a smaller error"
        )
    return lines, _merged(values, fitted)


def _camera(found: Survey, lines: list[str]) -> dict[str, Any]:
    """Without the gain, the offset cannot be told from the light on the floor."""
    camera = found.camera
    if camera.gain is None:
        lines.append("The frames do not show the camera's gain")
        return {}
    if (camera.offset, camera.gain, camera.read_noise) == (0, 1, 0):
        lines.append("The values count photons")
    else:
        lines.append(
            f"The gain is {camera.gain:.3g}, the offset {camera.offset:.5g} and the read noise "
            f"{camera.read_noise:.2g}"
        )
    digits = {"offset": 6, "gain": 3, "read_noise": 3}
    return {name: rounded(getattr(camera, name), count) for name, count in digits.items()}


def _merged(given: Sections, fitted: Sections) -> Sections:
    return {key: fitted.get(key, {}) | given.get(key, {}) for key in ServiceSettings.model_fields}


def _tried(given: Sections, fitted: Sections, trial: Trial, lines: list[str]) -> Sections:
    """As much of `fitted` as tracks no worse than none of it."""
    for what, left_out in _RETREATS:
        kept = {key: values for key, values in fitted.items() if key not in left_out}
        if not trial.is_worse(ServiceSettings.parse(_merged(given, kept))):
            lines += [_WORSE.format(what)] if what else []
            return kept
    lines.append(_WORSE.format("everything"))
    return {}


def _about_the_light(look: Examination, fit: Fit, picture: Path | None) -> list[str]:
    lines = [
        f"The spot is fitted to {fit.run.photons:,.0f} photons over {fit.excerpt.seconds:.5g} s"
    ]
    if len(look.spot) > 1:
        kept = f"is in {picture.name}" if picture else "is left to be learnt, or --picture saves it"
        lines.append(f"It is no Gaussian: its picture {kept}")
    if train := look.train:
        lines.append(
            f"It comes in pulses at {train.hertz:.9g} Hz, for {train.width:.2%} of the time"
        )
    if look.neighbours:
        lines.append(f"Other spots near it: {look.neighbours}")
    return lines


def _background(
    settings: ServiceSettings, found: Survey, look: Examination, fit: Fit, lines: list[str]
) -> dict[str, Any]:
    overall = max(float(found.tracker.estimate()["background_rate"]), 0.0)
    density = Yardstick.of(look).background_density * look.duty
    density = density if len(look.spot) > 1 else fit.scene.background_density
    local = density / look.duty * math.prod(settings.detector.size)
    if look.is_mapped or look.neighbours:
        cause = "some of it is from noisy pixels or other spots"
    elif density * fit.excerpt.volume < 20 or overall / _UNEVEN < local < overall * _UNEVEN:
        return {"rate": rounded(overall)}
    else:
        cause = f"{local / overall:.2g} times as dense at the spot as overall"
    if settings.background.rate is None:
        lines.append(
            f"The background is {overall:,.4g} events/s, but {cause}, so it is left to be learnt"
        )
    return {}


def _about_the_lock(found: Survey) -> str:
    lock = found.first_lock
    return (
        f"A spot was at ({lock['x']:.1f}, {lock['y']:.1f}) at t = {lock['t'] / SECOND:.3f} s, "
        f"and locked for {found.locked_share:.0%} of the time"
    )


def _about_the_motion(settings: ServiceSettings, look: Examination) -> list[str]:
    best: dict[str, float] = {}
    for fit in look.motions:
        best.setdefault("velocity" if fit.dynamics.is_smooth else "wander", fit.evidence)
    lines = [
        f"The {model} model beats {other} by a log-likelihood of {best[model] - best[other]:.1f}"
        for model, other in itertools.pairwise(best)
    ]
    for line in look.dynamics.lines:
        sizes = [f"{rms:.2g} px in {axis}" for axis, rms in zip("xy", line.rms, strict=True)]
        lines.append(
            f"It vibrates at {line.frequency:.4g} Hz, by an RMS of "
            + " and ".join(sizes[: settings.detector.dims])
        )
    return lines


def _spot(
    settings: ServiceSettings, look: Examination, fit: Fit, picture: Path | None
) -> dict[str, Any]:
    has_picture, spot = len(look.spot) > 1, fit.scene.spot
    rate: dict[str, Any] = {
        "rate": rounded(look.spot.light if has_picture else fit.scene.signal_rate)
    }
    if look.train:
        rate["pulse_width"] = rounded(min(look.train.width, 0.49) / look.train.hertz, 3)
    if settings.spot.gaussian is not None or settings.spot.picture:
        return rate
    if has_picture:
        return ({"shape": str(picture.absolute())} if picture else {}) | rate
    across, down = np.sqrt(spot.diagonal()).tolist()
    if abs(math.atanh(spot[0, 1] / (across * down))) > 3 * fit.errors[TILT]:
        return {"covariance": rounded(spot.tolist(), 6)} | rate
    if abs(math.log(across / down)) / 2 > 3 * fit.errors[STRETCH]:
        return {"sigma": rounded([across, down], 3)} | rate
    return {"sigma": rounded(math.sqrt(across * down), 3)} | rate


def _motion(settings: ServiceSettings, look: Examination) -> dict[str, Any]:
    motion: dict[str, Any] = learnt_motion(settings, given_dynamics(look.dynamics, settings))
    for key, digits in (("diffusion", 3), ("tau", 3), ("lines", 4)):
        if key in motion:
            motion[key] = rounded(motion[key], digits)
    if "centre" in motion:
        motion["centre"] = [round(place, 2) for place in motion["centre"]]
    return motion
