"""Bringing back a bank that may have slipped off a dim, restless spot.

When the spot's peak is little above the background and the error is near its width, a run of bad
luck can leave the bank a few widths away. Its Gaussians have no tails there, so the spot's photons
cannot pull it back. Once the light seems to falter, point masses go over the recent events, and
steer the bank until it is plainly on the spot again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..bank.bank import Bank
from ..events import SECOND
from ..history import History
from ..learning.excerpt import cut_excerpt
from ..learning.learner import Learner
from ..scene import Scene
from ..settings import Settings
from .finder import Point
from .mask import Mask
from .point_masses import PointMasses
from .watch import DOUBT_TO_COAST

_DOUBT_TO_BEGIN, _DOUBT_TO_END = 2.0, 1.0
_PHOTONS_BEFORE, _PHOTONS_PER_STEP, _MOST_PHOTONS_AT_ONCE = 40, 8, 400
# Above this peak, a few photons are enough to pull the bank back by themselves.
_BRIGHTEST_PEAK = 12.0
# As `Scene.looseness`. Across the risky range, ever less doubt begins a rescue.
_RISKY, _MOST_LOOSE = (0.26, 0.36), 0.55
# A spot is found when it happens to be bright and still, so a young lock flatters it.
_LIVELIER, _DIMMER = 2.0, 3.0
_YOUNG_PHOTONS = 400
_WIDTHS_TO_A_NEIGHBOUR = 3.0
_PHOTONS_TO_SEE_A_NEIGHBOUR = 256
_EVIDENCE_FOR_LIVELIER = 2.5


class Rescue:
    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        watch: Any,
        history: History,
        mask: Mask,
        learner: Learner,
    ) -> None:
        self._settings, self._bank, self._watch = settings, bank, watch
        self._history, self._mask, self._learner = history, mask, learner
        self._steps: Iterator[bool] | None = None
        tracking, motion = settings.tracker, settings.motion
        self._is_possible = (
            tracking.rescue
            and (motion.model, tracking.estimator, mask.dims) == ("wander", "best-half", 2)
            and not (tracking.block > 1 or motion.knock_rate or settings.spot.fading_time)
        )
        watch["doubt_to_rescue"] = DOUBT_TO_COAST

    def compile(self) -> None:
        if self._is_possible:
            scene, place = Scene(1.0, 1.0, np.eye(2), 1.0, 0.0, (0.0, 0.0)), (0.0, 0.0)
            PointMasses(scene, self._mask, 0, place, place).take_in(self._history.last(0))

    def stand_by(self) -> None:
        """End any rescue, and set the doubt that begins the next."""
        self._steps, self._watch["doubt_to_rescue"] = None, DOUBT_TO_COAST
        if self._is_possible and self._bank.model["peak_odds"] < _BRIGHTEST_PEAK:
            doubts = DOUBT_TO_COAST, _DOUBT_TO_BEGIN
            self._watch["doubt_to_rescue"] = np.interp(self._feared_looseness(), _RISKY, doubts)

    def reconsider(self) -> None:
        """Call when the scene has changed."""
        if self._steps is None:
            self.stand_by()

    def step(self, shift: Point) -> None:
        """Call when the loop stops with `watch.wants_rescue` set. `shift` is the mirror's."""
        watch = self._watch
        watch["wants_rescue"], watch["doubt_to_rescue"] = False, -math.inf
        self._steps = self._steps or self._steering(shift)
        goes_on = next(self._steps, None)
        if not goes_on:
            self.stand_by()
        wait = _PHOTONS_BEFORE if goes_on is None else _PHOTONS_PER_STEP
        watch["rescue_after"] = int(watch["since"]) + self._time_for(wait)

    def _scene(self) -> Scene:
        """As the bank runs it, with any extra diffusion."""
        return replace(self._bank.scene, diffusion=math.sqrt(self._bank.model["diffusivity"]))

    def _feared_looseness(self) -> float:
        # A refit never pins down a slight motion, but an old lock has seen that it is slight.
        youth = math.sqrt(_YOUNG_PHOTONS / max(self._watch["age"], _YOUNG_PHOTONS))
        looseness, error = self._scene().looseness(), min(self._learner.diffusion_error, youth)
        return max(looseness, min(looseness * math.exp(_LIVELIER * error**2), _MOST_LOOSE))

    def _scenes(self) -> list[Scene]:
        """A livelier one comes first, if the motion in force may be much too slight."""
        scene = self._scene()
        factor = self._feared_looseness() / scene.looseness()
        if self._settings.spot.rate is None:
            error = max(self._watch["age"], 50) ** -0.5
            scene = replace(scene, signal_rate=scene.signal_rate * (1 - _DIMMER * error))
        livelier = replace(scene, diffusion=factor * scene.diffusion, relaxation=0.0)
        return [livelier, scene] if factor > 1.3 else [scene]

    def _steering(self, shift: Point) -> Iterator[bool]:
        """Yields whether to go on. It just ends if it has to give up."""
        watch, history, bank = self._watch, self._history, self._bank
        crumbs, origin = self._learner.crumbs(), bank.leading_position
        began = int(watch["lit"]) - self._time_for(_PHOTONS_BEFORE)
        crumbs = crumbs[: max(np.searchsorted(crumbs["t"], began, "right"), 1)]
        t, x, y, _ = crumbs[-1].item()
        grids = [PointMasses(scene, self._mask, t, (x, y), shift) for scene in self._scenes()]
        seen = history.count - history.count_since(t)
        while bank.model["t"] - t < self._time_for(_MOST_PHOTONS_AT_ONCE):
            for grid in grids:
                grid.take_in(history.last(history.count - seen))
            seen, t = history.count, int(bank.model["t"])
            if all(
                grids[0].evidence > rival.evidence + _EVIDENCE_FOR_LIVELIER for rival in grids[1:]
            ):
                moments, place = grids[0].moments(), grids[0].strongest_pull(origin)
                if moments is None or self._is_a_neighbour(crumbs, origin, place):
                    return
                bank.start(t, *moments)
            yield bool(watch["doubt"] > _DOUBT_TO_END)

    def _is_a_neighbour(self, crumbs: np.ndarray, origin: Point, place: Point) -> bool:
        """Whether light may have come from `place`, still or in step, while ours left `crumbs`."""
        history, scene = self._history, self._bank.scene
        width = scene.width(2)
        if math.dist(origin, place) < _WIDTHS_TO_A_NEIGHBOUR * width:
            return False
        ended = int(crumbs["t"][-1])
        later = history.count_since(ended)
        count = history.count_since(ended - self._time_for(_PHOTONS_TO_SEE_A_NEIGHBOUR)) - later
        still, moving = crumbs[-1:].copy(), crumbs.copy()
        for axis, there, here in zip("xy", place, origin, strict=True):
            still[axis], moving[axis] = there, moving[axis] + there - here
        for path in (still, moving):
            excerpt = cut_excerpt(history.last(count, later), path, 1.5 * width, self._mask)
            if (
                excerpt is None
                or (photons := scene.signal_rate * excerpt.seconds) < _PHOTONS_BEFORE
            ):
                return True
            noise = scene.background_density * excerpt.volume
            if len(excerpt.events) - noise > max(0.3 * photons, 3.5 * math.sqrt(noise)):
                return True
        return False

    def _time_for(self, photons: float) -> int:
        return int(min(photons * SECOND / self._watch["seen_rate"], 1e18))
