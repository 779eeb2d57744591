"""Decides which features are on. What cannot work is refused, and what is off has a reason."""

from dataclasses import dataclass
from typing import Any, Literal

from .errors import PhotonlockError
from .settings import Settings, Tracking

FULL_DEPTH = 16
# The dissertation's other estimators are the same bank with some settings fixed.
_FIXED: dict[str, dict[str, Any]] = {
    "full": {"depth": FULL_DEPTH, "fold_above": 0.0, "gate": 0.0},
    "snyder-fishman": {"depth": 1, "fold_above": 0.0, "gate": 0.0},
    "direct": {"depth": 1, "fold_above": 0.0, "weights": "exact"},
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`off` has a sentence for each feature, or given setting, that another setting switches off.

    `unmet` holds those of the sentences that are about something which the user asked for by name.
    """

    estimator: str
    block: int | Literal["auto"]
    knocks: bool
    fading: bool
    learnt_picture: bool
    learnt_slow_motion: bool
    learnt_vibrations: bool
    hot_pixels: bool
    noisy_rows_and_columns: bool
    rescue: bool
    sweep: bool
    closed_loop: bool
    fitted_frames: bool
    field: bool
    off: dict[str, str]
    unmet: tuple[str, ...]


def plan(settings: Settings, has_frames: bool = False) -> Plan:
    """Raises `PhotonlockError` for a combination that cannot work."""
    detector, spot, motion = settings.detector, settings.spot, settings.motion
    tracking, off, unmet = settings.tracker, dict[str, str](), list[str]()
    given = {
        f"{name}.{key}" for name, part in settings.tables.items() for key in part.model_fields_set
    }

    def on(feature: str, is_wanted: object, *causes: object, by: str = "") -> bool:
        """Each of `causes` is false, or else the words for what stands in the way."""
        if is_wanted and (cause := next(filter(None, causes), None)):
            off[feature] = f"{feature} is {'ignored' if '.' in feature else 'off'} because {cause}"
            unmet.extend([off[feature]] * ((by or feature) in given))
        return bool(is_wanted) and feature not in off

    knocks = motion.knock_rate and "motion.knock_rate needs an update at every event"
    fading = spot.fading_time and "spot.fading_time follows the brightness event by event"
    no_width = spot.gaussian is None and "spot.sigma is not given"
    is_open = detector.layout == "quadrant" and "tracker.estimator" not in given
    name = "ensemble" if on("ensemble", is_open, knocks, fading, no_width) else tracking.estimator
    _refuse(settings, name, has_frames)

    def unless(*estimators: str) -> object:
        return name not in estimators and f'tracker.estimator is "{name}"'

    bare, ensemble = tracking.bare and "tracker.bare is set", name == "ensemble" and unless()
    blocks = tracking.has_fixed_blocks and f"tracker.block is {tracking.block}"
    unusual = motion.model != "wander" and f'motion.model is "{motion.model}"'
    linear, frames = motion.F and unusual, has_frames and "the source sends frames, not events"
    array = "detector.layout" if detector.layout else "detector.channels"
    channels = detector.channels and f"{array} is set"
    narrow = spot.gaussian is not None and spot.gaussian[0, 0] < 0.25 and "spot.sigma is under 0.5"
    width = not no_width and "spot.sigma or spot.covariance gives the spot's shape"
    picture = spot.picture and "spot.shape is a picture, and blocks know only a Gaussian"

    def thinner(pixels: int) -> object:
        return min(detector.size) < pixels and f"detector.width or height is under {pixels}"

    a_line = detector.dims == 1 and "detector.height is 1"
    pulsed = spot.pulse_rate and not has_frames and "spot.pulse_rate is set"
    no_field = bare, unless("best-half"), blocks, knocks, fading, pulsed, a_line, channels
    field = on("field", spot.field, *no_field, by="spot.field")
    sources = field and "spot.field weighs each event against the sources near it"
    no_blocks = unless("best-half", "ensemble"), knocks, fading, linear, picture, frames, sources
    on("auto_blocks", tracking.block == "auto", *no_blocks, by="tracker.block")
    on("fixed_blocks", blocks and ensemble, frames, by="tracker.block")
    block = 1 if "auto_blocks" in off or "fixed_blocks" in off else tracking.block
    pulses = spot.pulse_rate and "a block would cut a pulse of spot.pulse_rate in two"
    on("auto_blocks_on_pulses", block == "auto", pulses, by="tracker.block")
    in_force = bank_settings(tracking.model_copy(update={"estimator": name}))
    keys = "depth", "weights", "fold_above", "gate"
    fixed = [f"tracker.{key}" for key in keys if getattr(in_force, key) != getattr(tracking, key)]
    unused = {
        " ".join(fixed): ensemble or blocks or unless(),
        "tracker.particles tracker.seed": unless("ensemble"),
        "detector.efficiencies detector.dark_rates": unless("ensemble"),
        "tracker.depth tracker.weights tracker.fold_above tracker.weight_floor": ensemble,
        "tracker.coast tracker.false_lock": bare,
        "motion.knock_size": not knocks and "motion.knock_rate is 0",
        "spot.pulse_tolerance": not pulses and "spot.pulse_rate is not given",
        "spot.pulse_rate": frames,
        "motion.turning": not spot.field and "spot.field is not set",
    }
    for names, cause in unused.items():
        for setting in names.split():
            on(setting, setting in given and setting not in off, cause)
    finds, by = detector.find_hot_pixels, "detector.find_hot_pixels"
    hot_pixels = on("hot_pixels", finds, bare, channels, narrow, by=by)
    on("hot_pixels_while_tracking", hot_pixels, ensemble, by=by)
    no_picture = bare, unless("best-half", "direct"), blocks, width
    no_rescue = bare, unless("best-half"), unusual, blocks, knocks, fading
    tiny = max(detector.size) <= 3 and "the detector is at most 3 pixels across"
    return Plan(
        estimator=name,
        block=block,
        knocks=bool(knocks),
        fading=bool(fading),
        learnt_picture=on("learnt_picture", spot.shape == "auto", *no_picture, by="spot.shape"),
        learnt_slow_motion=on("learnt_slow_motion", motion.diffusion is None, bare, linear),
        learnt_vibrations=on("learnt_vibrations", motion.lines is None, bare, linear),
        hot_pixels=hot_pixels,
        noisy_rows_and_columns=on(
            "noisy_rows_and_columns", finds, bare, ensemble, channels, thinner(16)
        ),
        rescue=on("rescue", tracking.rescue, *no_rescue, a_line, by="tracker.rescue"),
        sweep=on("sweep", True, bare, ensemble, unusual, thinner(10)),
        closed_loop=on("closed_loop", True, bare),
        fitted_frames=on("fitted_frames", has_frames, bare, ensemble, tiny),
        field=field,
        off=off,
        unmet=tuple(unmet),
    )


def may_change(settings: Settings) -> set[str]:
    """The tracker's settings that can be changed while it runs."""
    tracking = settings.tracker
    if tracking.bare or tracking.estimator == "ensemble" or settings.detector.layout == "quadrant":
        return set()
    motion = ("diffusion", "tau", "centre", "lines") * (settings.motion.model != "linear")
    return {"detector.mask", *(f"motion.{key}" for key in motion)}


def bank_settings(tracking: Tracking) -> Tracking:
    """With the values that the estimator fixes. Blocks and the ensemble keep one hypothesis."""
    is_single = tracking.has_fixed_blocks or tracking.estimator == "ensemble"
    estimator = "direct" if is_single else tracking.estimator
    return tracking.model_copy(update={"estimator": estimator, **_FIXED.get(estimator, {})})


def _refuse(settings: Settings, estimator: str, has_frames: bool) -> None:
    spot, motion, tracking = settings.spot, settings.motion, settings.tracker
    needed = {
        "spot.sigma": spot.gaussian,
        "spot.rate": spot.rate,
        "background.rate": settings.detector.dark_rates or settings.background.rate,
        "motion.diffusion": motion.F or motion.diffusion,
        "tracker.start": tracking.start,
    }
    missing = ", ".join(name for name, value in needed.items() if value is None)
    light = "background.dark" if settings.background.dark else spot.pulse_rate and "spot.pulse_rate"
    each = "motion.knock_rate" if motion.knock_rate else spot.fading_time and "spot.fading_time"
    bare, blocks, is_ensemble = tracking.bare, tracking.has_fixed_blocks, estimator == "ensemble"
    extra = each or (blocks and not is_ensemble and "tracker.block")
    if bare and missing:
        raise PhotonlockError(f"tracker.bare learns nothing, so it needs {missing}")
    if light and (bare or is_ensemble):
        raise PhotonlockError(f"{light} works neither with tracker.bare nor with the ensemble")
    if spot.picture and (bare or blocks or estimator not in ("best-half", "direct")):
        needs = 'tracker.estimator = "best-half" and tracker.block = 1, without tracker.bare'
        raise PhotonlockError(f"a picture in spot.shape needs {needs}")
    if each and blocks:
        raise PhotonlockError(f"{each} works event by event, so tracker.block must be 1")
    if extra and estimator != "best-half":
        raise PhotonlockError(f'{extra} needs tracker.estimator = "best-half"')
    if is_ensemble and spot.gaussian is None:
        cause = "cannot learn the width, so it needs spot.sigma"
        raise PhotonlockError(f'tracker.estimator = "ensemble" {cause}')
    if has_frames and estimator == "full":
        raise PhotonlockError('"full" takes no frames')
