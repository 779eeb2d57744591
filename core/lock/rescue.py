"""Bringing back a bank that may have slipped off a dim, restless spot.

When the spot's peak is little above the background and the error is near its width, a run of bad
luck can leave the bank a few widths away. Its Gaussians have no tails there, so the spot's photons
cannot pull it back. Once the light seems to falter, point masses go over the recent events, and
steer the bank until it is plainly on the spot again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ..arrays import Point
from ..estimators.bank import Bank
from ..events import SECOND
from ..evidence.lock import CUSUM_TO_COAST, Lock
from ..learning.learner import Learner
from ..model.mask import Mask
from ..model.scene import Scene
from ..settings import Settings
from ..stream.history import History
from .neighbours import Neighbours
from .point_masses import PointMasses

_CUSUM_TO_BEGIN, _CUSUM_TO_END = 2.0, 1.0
_PHOTONS_BEFORE, _PHOTONS_PER_STEP, _MOST_PHOTONS_AT_ONCE = 40, 8, 400
# Above this peak, a few photons are enough to pull the bank back by themselves.
_BRIGHTEST_PEAK = 12.0
# As `Scene.looseness`. From safe to risky, ever less doubt begins a rescue.
_SAFE, _RISKY, _MOST_LOOSE = 0.26, 0.36, 0.55
# A spot is found when it happens to be bright and still, so a young lock flatters it.
_MOTION_MARGIN, _RATE_MARGIN = 2.0, 3.0
_YOUNG_PHOTONS = 400
# Before this, a learnt relaxation may only be holding the bank back from a spot that has left.
_PHOTONS_TO_TRUST_RELAXATION = 1000
_LIVELINESS_TO_TRY, _EVIDENCE_FOR_LIVELIER = 1.3, 2.5
# The background can hardly refute a spot that might be anywhere, but that is no lock.
_VAGUE_WIDTHS, _CUSUM_OF_A_VAGUE_STEP = 1.7, 0.5


class _Outcome(Enum):
    IN_DOUBT = auto()
    SURE = auto()
    GAVE_UP = auto()


class Rescue:
    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        lock: Lock,
        history: History,
        mask: Mask,
        learner: Learner,
    ) -> None:
        self._settings, self._bank, self._lock = settings, bank, lock
        self._history, self._mask, self._learner = history, mask, learner
        self._steps: Iterator[_Outcome] | None = None
        self._grids = PointMasses(mask), PointMasses(mask)
        tracking, motion = settings.tracker, settings.motion
        self._is_possible = (
            tracking.rescue
            and (motion.model, tracking.estimator, mask.dims) == ("wander", "best-half", 2)
            and not (tracking.block > 1 or motion.knock_rate or settings.spot.fading_time)
        )
        self._lock.cusum_to_rescue = self._cusum_to_begin = CUSUM_TO_COAST

    def compile(self) -> None:
        if self._is_possible:
            scene, place = Scene(1.0, 1.0, np.eye(2), 1.0, 0.0, (0.0, 0.0)), (0.0, 0.0)
            self._grids[0].start(scene, 0, place, place)
            self._grids[0].take_in(self._history.last(0))
            self._grids[0].conclude(place)
            Neighbours(self._history, self._mask, scene, self._learner.path, place).compile()

    def stand_by(self) -> None:
        """End any rescue, and set the doubt that begins the next."""
        self._size_up()
        self._end()

    def reconsider(self) -> None:
        """Call when the scene has changed."""
        self._size_up()
        if self._steps is None:
            self._end()

    def step(self, shift: Point) -> None:
        """Call when the loop stops with `lock.wants_rescue` set. `shift` is the mirror's."""
        self._lock.wants_rescue, self._lock.cusum_to_rescue = False, -math.inf
        self._steps = self._steps or self._steering(shift)
        outcome = next(self._steps, _Outcome.GAVE_UP)
        if outcome is not _Outcome.IN_DOUBT:
            self._end()
        wait = _PHOTONS_BEFORE if outcome is _Outcome.GAVE_UP else _PHOTONS_PER_STEP
        self._lock.rescue_after = int(self._lock.since) + self._time_for(wait)

    def _end(self) -> None:
        self._steps, self._lock.cusum_to_rescue = None, self._cusum_to_begin

    def _size_up(self) -> tuple[Scene, float]:
        """Work out the doubt that begins a rescue.

        Returns the scene as the bank runs it, and how many times livelier it may really be.
        """
        model, scene = self._bank.model, self._bank.scene
        scene = replace(scene, diffusion=math.sqrt(model.diffusivity))
        # A refit never pins down a slight motion, but an old lock has seen that it is slight.
        youth = math.sqrt(_YOUNG_PHOTONS / max(self._learner.age, _YOUNG_PHOTONS))
        looseness, error = scene.looseness(), min(self._learner.diffusion_error, youth)
        feared = max(looseness, min(looseness * math.exp(_MOTION_MARGIN * error**2), _MOST_LOOSE))
        risk = min(max((feared - _SAFE) / (_RISKY - _SAFE), 0.0), 1.0)
        risk *= self._is_possible and model.peak_odds < _BRIGHTEST_PEAK
        self._cusum_to_begin = CUSUM_TO_COAST + risk * (_CUSUM_TO_BEGIN - CUSUM_TO_COAST)
        return scene, feared / looseness if looseness else 1.0

    def _scenes(self, scene: Scene, liveliness: float) -> list[Scene]:
        """A livelier one comes first, if the motion in force may be much too slight."""
        if self._settings.spot.rate is None:
            error = max(self._learner.age, 50) ** -0.5
            scene = replace(scene, signal_rate=scene.signal_rate * (1 - _RATE_MARGIN * error))
        if self._bank.model.learns_relaxation and self._learner.age < _PHOTONS_TO_TRUST_RELAXATION:
            scene = replace(scene, relaxation=0.0)
        if liveliness <= _LIVELINESS_TO_TRY:
            return [scene]
        return [replace(scene, diffusion=liveliness * scene.diffusion, relaxation=0.0), scene]

    def _steering(self, shift: Point) -> Iterator[_Outcome]:
        history, bank = self._history, self._bank
        waypoints, origin = self._learner.waypoints(), bank.leading_position
        began = int(self._lock.lit) - self._time_for(_PHOTONS_BEFORE)
        waypoints = waypoints[: max(waypoints["t"].searchsorted(began, "right"), 1)]
        t, x, y, _ = waypoints[-1].item()
        in_force, liveliness = self._size_up()
        neighbours = Neighbours(history, self._mask, in_force, waypoints, origin)
        scenes = self._scenes(in_force, liveliness)
        grids = self._grids[: len(scenes)]
        for grid, scene in zip(grids, scenes, strict=True):
            grid.start(scene, t, (x, y), shift)
        seen = history.count - history.count_since(t)
        while bank.model.t - t < self._time_for(_MOST_PHOTONS_AT_ONCE):
            window = history.last(history.count - seen)
            evidence, *rivals = [grid.take_in(window) for grid in grids]
            seen, t = history.count, int(bank.model.t)
            if all(evidence > rival + _EVIDENCE_FOR_LIVELIER for rival in rivals):
                place = grids[0].conclude(origin)
                if place is None or neighbours.may_be_at(place):
                    return
                bank.resume(t, moments := grids[0].moments)
                if moments[3] + moments[5] > 2 * (_VAGUE_WIDTHS * in_force.width(2)) ** 2:
                    self._lock.cusum += _CUSUM_OF_A_VAGUE_STEP
            yield _Outcome.IN_DOUBT if self._lock.cusum > _CUSUM_TO_END else _Outcome.SURE

    def _time_for(self, photons: float) -> int:
        return int(min(photons * SECOND / self._bank.model.seen_rate, 1e18))
