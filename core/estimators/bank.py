"""The bank's memory and model, as seen from Python."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..compiler.alignment import aligned_zeros
from ..compiler.jit import in_python
from ..model.design import Design
from ..model.dynamics import Dynamics, Line, SteadyFilter
from ..model.mixture import Mixture
from ..model.parameters import LEAST_WEIGHT, Model
from ..model.picture import Picture
from ..model.scene import PIXEL_VARIANCE, Scene, photon_variance
from ..plan import bank_settings
from ..settings import Settings, Tracking
from .filtering import read_moments, refresh, restart
from .gate_box import leading_position

# Whoever sets one of these gets the whole bank at every event.
_BANK = "estimator", "depth", "weights", "fold_above", "weight_floor"


class Tuning(NamedTuple):
    """A motion, worked out for the bank and the modes."""

    dynamics: Dynamics | None
    """None if the hypotheses carry all of it."""
    filters: tuple[SteadyFilter, ...]
    modes: int
    extra_diffusivity: Floats
    follows_frequencies: bool
    slow: Dynamics
    """The hypotheses' part."""
    frequencies_then: Floats
    relaxation_then: float


class Bank:
    def __init__(self, settings: Settings, watched: bool = False, fades: bool = False) -> None:
        motion, dims = settings.motion, settings.detector.dims
        tracking = bank_settings(settings.tracker)
        states = len(motion.F) if motion.F else dims * (2 if motion.model == "velocity" else 1)
        steps = "best-half" if tracking.estimator in ("full", "direct") else tracking.estimator
        is_default = all(getattr(tracking, name) == getattr(Tracking(), name) for name in _BANK)
        self.design = Design(
            dims,
            states,
            motion.model,
            tracking.depth,
            tracking.weights,
            steps,
            watched,
            fades,
            watched and is_default and motion.model != "linear",
        )
        self.memory = aligned_zeros(self.design.size, np.float64)
        self.models = Model.zeros()
        self.model = self.models[0]
        self.model.duty = 1.0
        self.model.fold_above = tracking.fold_above
        self.model.gate_odds = tracking.gate
        self.model.weight_floor = max(tracking.weight_floor, LEAST_WEIGHT)
        whole_pixels = settings.detector.whole_pixels is not False
        self.model.pixel_variance = PIXEL_VARIANCE * whole_pixels
        self._extra_diffusion = tracking.extra_diffusion
        self._upper = np.triu_indices(states)
        self._speed = motion.speed
        self._steady = None
        self._dynamics: Dynamics | None = None
        self.filters: tuple[SteadyFilter, ...] = ()
        """One for each axis, while any modes are being followed."""
        if self.design.is_linear:
            # SciPy is slow to import, and only this model needs it.
            from ..model.linear import LinearMotion

            linear = LinearMotion.of(motion, tracking.extra_diffusion)
            self.memory[self.design.table_at : self.design.recent_at] = linear.table().ravel()
            self._steady = linear.steady_covariance()

    @property
    def scene(self) -> Scene:
        model = self.model
        xx, xy, yy = model.optical_spot
        return Scene(
            float(model.signal_rate),
            float(model.background_density),
            np.array([[xx, xy], [xy, yy]]),
            math.sqrt(max(model.diffusivity - self._extra_diffusion**2, 0.0)),
            float(model.relaxation),
            tuple(model.centre.tolist()),
        )

    @scene.setter
    def scene(self, scene: Scene) -> None:
        model = self.model
        model.signal_rate = scene.signal_rate
        model.background_density = scene.background_density
        model.optical_spot[:] = scene.spot[0, 0], scene.spot[0, 1], scene.spot[1, 1]
        model.diffusivity = scene.diffusion**2 + self._extra_diffusion**2
        model.relaxation = scene.relaxation
        model.centre[:] = scene.centre
        refresh(self.design, self.models, self.memory)

    @property
    def gaussian(self) -> Mixture:
        """The scene's spot as the pixels show it, with a light of 1."""
        spot = Mixture.gaussian(1.0, (0.0, 0.0), self.scene.spot, self.design.dims)
        return spot.blurred(self.model.pixel_variance)

    @property
    def mixture(self) -> Mixture:
        """Likewise for its picture, if it has one."""
        return self.model.picture.mixture(self.design.dims) or self.gaussian

    @property
    def dynamics(self) -> Dynamics:
        """With each line's frequency as it has been followed."""
        scene, dynamics = self.scene, self._dynamics
        if dynamics is None:
            return Dynamics(
                scene.diffusion, scene.relaxation, scene.centre, self.design.is_velocity
            )
        if dynamics.is_smooth == self.design.is_velocity:
            # A jump ends a learnt relaxation.
            dynamics = replace(dynamics, relaxation=scene.relaxation)
        followed = zip(dynamics.lines, self.model.modes.frequency.tolist(), strict=False)
        return replace(dynamics, lines=tuple(Line(hertz, *line[1:]) for line, hertz in followed))

    @property
    def lines(self) -> list[Line]:
        """With their sizes as they have lately been, which may be long after the last fit."""
        sizes = np.sqrt(1 + self.model.modes.swell).tolist()
        return [
            line._replace(rms=(size * line.rms[0], size * line.rms[1]))
            for line, size in zip(self.dynamics.lines, sizes, strict=False)
        ]

    def tuning_for(self, dynamics: Dynamics, follows_frequencies: bool) -> Tuning:
        """What the hypotheses cannot carry goes to the modes. Set the light first."""
        model, is_wander = self.model, not self.design.is_velocity
        diffusion, relaxation = dynamics.diffusion, dynamics.relaxation
        count = len(dynamics.lines) + (dynamics.is_smooth and is_wander)
        filters, extra = (), np.zeros(2)
        if count:
            most = dynamics.most_information(float(model.frame_time))
            rates = [min(rate, most) for rate in self.information]
            filters = tuple(map(dynamics.steady_filter, rates, range(2)))
            joint = np.array([steady.variance for steady in filters])
            slow = replace(dynamics, lines=())
            alone = np.array([slow.steady_filter(rate, 0).variance for rate in rates])
            if dynamics.is_smooth and is_wander:
                diffusion, relaxation = float(np.mean(alone * np.sqrt(rates))), 0.0
            # This keeps the estimator's own variance, and so its gain, at the joint filter's.
            extra = (joint - alone).clip(0) * (
                np.multiply(rates, joint + alone) + 2 * relaxation * is_wander
            )
        slow = Dynamics(diffusion, relaxation, dynamics.centre)
        then = model.modes.frequency[: model.modes.count].copy(), float(model.relaxation)
        whole = dynamics if count else None
        return Tuning(whole, filters, count, extra, follows_frequencies, slow, *then)

    def tune(self, tuning: Tuning) -> None:
        self._dynamics, self.filters, slow = tuning.dynamics, tuning.filters, tuning.slow
        self.model.modes.tune(*tuning[1:5], tuning.frequencies_then)
        has_jumped_since = tuning.relaxation_then and not self.model.relaxation
        relaxation = 0.0 if has_jumped_since else slow.relaxation
        self.scene = replace(
            self.scene, diffusion=slow.diffusion, relaxation=relaxation, centre=slow.centre
        )

    def copied(self) -> tuple[Floats, Dynamics | None]:
        """All but the model, for `restore`. The settings fix the tables."""
        return self.memory[: self.design.table_at].copy(), self._dynamics

    def restore(self, copied: tuple[Floats, Dynamics | None]) -> None:
        self.memory[: self.design.table_at], self._dynamics = copied

    @property
    def leading_position(self) -> tuple[float, float]:
        x, y = in_python(leading_position)(self.design, self.memory)
        return float(x), float(y)

    @property
    def information(self) -> list[float]:
        """What the light says of the position along each axis, per px² and second."""
        model = self.model
        if model.measured_information:
            return [float(model.measured_information)] * 2
        contrast = math.inf if model.picture.count else model.peak_odds
        return [model.seen_rate / photon_variance(model.spot[at], contrast) for at in (0, 2)]

    @property
    def variance(self) -> float:
        """The estimate's, as a mean over the axes."""
        dims, states = self.design.dims, self.design.states
        return float(self.moments()[[1 + states, 1 + dims * states]].mean())

    def show_picture(self, picture: bytes) -> None:
        cast(Any, self.models)["picture"] = np.frombuffer(picture, Picture.DTYPE)
        refresh(self.design, self.models, self.memory)

    def collapse(self) -> None:
        """Merge the hypotheses into one."""
        self.resume(int(self.model.t), self.moments())

    def moments(self) -> Floats:
        moments = np.empty(self.design.rows)
        read_moments(self.design, self.memory, moments)
        return moments

    def start(self, t: int, position: tuple[float, float], cov: NDArray[np.float64]) -> None:
        self.resume(t, self.prior(position, cov))

    def prior(self, position: tuple[float, float], cov: NDArray[np.float64]) -> NDArray[np.float64]:
        """One hypothesis that knows the position this well, and nothing else."""
        states, dims = self.design.states, self.design.dims
        whole = np.zeros((states, states))
        whole[:dims, :dims] = cov[:dims, :dims]
        whole[dims:, dims:] = self.unseen_covariance()
        return np.concatenate([[1.0], position[:dims], np.zeros(states - dims), whole[self._upper]])

    def resume(self, t: int, moments: NDArray[np.float64]) -> None:
        """Go on from one hypothesis, laid out as a column of the bank."""
        self.model.modes.amplitude[:] = 0.0
        restart(self.design, self.models, self.memory, t, moments)

    def unseen_covariance(self) -> NDArray[np.float64]:
        """The prior on velocity, or on whatever else the position does not show."""
        dims, scene = self.design.dims, self.scene
        identity = np.eye(self.design.states - dims)
        if self._speed is not None:
            return self._speed**2 * identity
        if self._steady is not None:
            return self._steady[dims:, dims:]
        if scene.relaxation > 0:
            return scene.diffusion**2 / (2 * scene.relaxation) * identity
        return scene.spot[0, 0] * (scene.signal_rate / 10) ** 2 * identity
