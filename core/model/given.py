"""Given settings beside learnt values. The given always win."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..settings import Settings
from .dynamics import Dynamics, lines_of
from .scene import Scene

Moving = TypeVar("Moving", Scene, Dynamics)


def with_given_relaxation(moving: Moving, settings: Settings) -> Moving:
    motion = settings.motion
    if motion.tau is not None or motion.diffusion is not None or motion.model == "linear":
        relaxation = 1 / motion.tau if motion.tau else 0.0
        moving = replace(moving, relaxation=relaxation, centre=settings.detector.middle)
    return replace(moving, centre=motion.centre or moving.centre)


def _with_given_slow_motion(moving: Moving, settings: Settings) -> Moving:
    moving, given = with_given_relaxation(moving, settings), settings.motion.diffusion
    return moving if given is None else replace(moving, diffusion=given)


def given_dynamics(dynamics: Dynamics, settings: Settings) -> Dynamics:
    dynamics, lines = _with_given_slow_motion(dynamics, settings), settings.motion.lines
    return dynamics if lines is None else replace(dynamics, lines=lines_of(lines))


def with_given(scene: Scene, settings: Settings) -> Scene:
    spot, background = settings.spot, settings.background.rate
    area = math.prod(settings.detector.size)
    return replace(
        _with_given_slow_motion(scene, settings),
        signal_rate=spot.rate or scene.signal_rate,
        background_density=scene.background_density if background is None else background / area,
        spot=scene.spot if (shape := spot.gaussian) is None else shape,
    )


def with_learnt(
    settings: Settings,
    known: tuple[Scene, Dynamics] | None,
    background_rate: float,
    has_picture: bool,
) -> Settings:
    """The settings with what they leave out filled in, as far as it is known."""
    learnt: dict[str, dict[str, object]] = {"spot": {}, "background": {}}
    if math.isfinite(background_rate):
        learnt["background"]["rate"] = background_rate
    if known is not None:
        scene, dynamics = known
        learnt["spot"]["rate"], learnt["motion"] = (
            scene.signal_rate,
            learnt_motion(settings, dynamics),
        )
        if settings.spot.gaussian is None and not (has_picture or settings.spot.picture):
            sigma = np.sqrt(scene.spot.diagonal()).tolist()
            learnt["spot"] |= {"sigma": sigma, "covariance": scene.spot.tolist()}
    return settings.updated(**learnt)


def learnt_motion(settings: Settings, dynamics: Dynamics) -> dict[str, object]:
    """The keys of `[motion]` that describe `dynamics`."""
    motion, learnt = settings.motion, dict[str, object]()
    if motion.model != "linear" and motion.diffusion is None:
        learnt["model"] = "velocity" if dynamics.is_smooth else "wander"
        learnt["diffusion"] = dynamics.diffusion
    if dynamics.relaxation:
        learnt["tau"] = motion.tau or 1 / dynamics.relaxation
        if not dynamics.is_smooth:
            learnt["centre"] = list(dynamics.centre)
    if motion.lines is None and dynamics.lines:
        dims = settings.detector.dims
        learnt["lines"] = [
            [one.frequency, one.rms_over(dims), one.damping] for one in dynamics.lines
        ]
    return learnt
