"""Bringing back a bank that may have slipped off a dim, restless spot.

When the spot's peak is little above the background and the error is near its width, a run of bad
luck can leave the bank a few widths away. Its Gaussians have no tails there, so the spot's photons
cannot pull it back. Once the light seems to falter, an odds map goes over the recent events, and
steers the bank until it is plainly on the spot again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..acquisition.odds_map import STEP_VARIANCE, OddsMap
from ..arrays import Floats, Point
from ..estimators.bank import Bank
from ..events import EVENT, SECOND
from ..evidence.lock import CUSUM_TO_COAST, Lock
from ..learning.learner import Learner
from ..model.mask import Mask
from ..model.scene import PIXEL_VARIANCE, Scene
from ..plan import plan
from ..settings import Settings
from ..stream.history import History, Window
from .neighbours import may_be_a_neighbour

# Far short of a coast, since a slip is easiest to mend while it is fresh.
_CUSUM_TO_BEGIN, _CUSUM_TO_END = 1.0, 0.3
# The map starts this long before the doubt did, and gives up on a backlog of the last.
_PHOTONS_BEFORE, _PHOTONS_PER_STEP, _MOST_PHOTONS_AT_ONCE = 40, 8, 400
# Above this peak, a few photons are enough to pull the bank back by themselves.
_BRIGHTEST_PEAK = 12.0
# As `Scene.looseness`. From safe to risky, ever less doubt begins a rescue.
_SAFE, _RISKY, _MOST_LOOSE = 0.26, 0.36, 0.55
# A spot is found when it happens to be bright and still, so a young lock flatters it.
_MOTION_MARGIN, _YOUNG_PHOTONS = 2.0, 400
# The background can hardly refute a spot that might be anywhere, but that is no lock.
_VAGUE_WIDTHS, _CUSUM_OF_A_VAGUE_STEP = 1.7, 0.5
# The map's own pixels to a width of the spot, and along a side.
_WIDTH, _SIDE = 4, 128
_MIDDLE = (_SIDE - 1) / 2
# Out of sight, a spot would explain any lack of light.
_LEAST_VISIBLE = 0.4
# In nats: a relaxation that was learnt wrongly must not hold the map back from the spot.
_MOST_ASTRAY = 8.0


class LocalMap:
    """An odds map about `place`, on axes that make the spot round. `shift` is the mirror's."""

    def __init__(self, scene: Scene, mask: Mask, place: Point, shift: Point) -> None:
        spot = scene.spot + PIXEL_VARIANCE * np.eye(2)
        self._mask, self._axes = mask, np.linalg.cholesky(spot) / _WIDTH
        self._corner = place - self._axes.sum(axis=1) * _MIDDLE
        pixels = self._placed(np.indices((_SIDE, _SIDE), np.float64).reshape(2, -1).T) + shift
        live = mask.is_live(*np.rint(pixels).astype(int).T).reshape(_SIDE, _SIDE)
        seconds = STEP_VARIANCE * math.sqrt(np.linalg.det(spot)) / scene.diffusion**2
        self._map = OddsMap(live, _WIDTH, scene.contrast(), scene.signal_rate * seconds)
        self._map.start_at((_MIDDLE, _MIDDLE))
        self._map.skip_half_a_step()
        self.places = self._placed(self._map.places())
        # By Girsanov's theorem, a relaxing wander is a free one that is weighed all the way.
        astray = scene.relaxation * np.square(self.places - scene.centre).sum(axis=1)
        astray = np.minimum(astray / (2 * scene.diffusion**2), _MOST_ASTRAY)
        self._map.silence *= np.exp(-scene.relaxation * seconds * astray).reshape(
            self._map.odds.shape
        )
        is_in_sight = self._map.light > _LEAST_VISIBLE * self._map.light.max()
        self._map.silence *= is_in_sight
        self._weights = np.exp(-astray) * is_in_sight.ravel()

    def take_in(self, window: Window) -> Floats:
        """Returns the probability of each of `places`."""
        pixels = np.linalg.inv(self._axes) @ (window.places() - self._corner[:, None])
        is_near = np.flatnonzero(np.abs(pixels - _MIDDLE).max(axis=0) < _SIDE / 2)
        is_near = is_near[self._mask.passes(window.events[is_near])]
        events, odds = np.zeros(len(is_near), EVENT), self._map.odds
        events["x"], events["y"] = pixels[:, is_near]
        self._map.take_in(events)
        odds /= odds.sum() + 1e-300
        chances = odds.ravel() * self._weights
        return chances / (chances.sum() + 1e-300)

    def _placed(self, pixels: Floats) -> Floats:
        return self._corner + pixels @ self._axes.T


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
        self._bank, self._lock = bank, lock
        self._history, self._mask, self._learner = history, mask, learner
        self._steps: Iterator[bool] | None = None
        self._is_possible = plan(settings).rescue
        self._lock.cusum_to_rescue = CUSUM_TO_COAST

    def stand_by(self) -> None:
        """End any rescue, and set the doubt that begins the next."""
        risk = min(max((self._feared().looseness() - _SAFE) / (_RISKY - _SAFE), 0.0), 1.0)
        risk *= self._is_possible and self._bank.model.peak_odds < _BRIGHTEST_PEAK
        risk *= not (self._bank.model.modes.count or self._bank.model.picture.count)
        self._lock.cusum_to_rescue = CUSUM_TO_COAST + risk * (_CUSUM_TO_BEGIN - CUSUM_TO_COAST)
        self._steps = None

    def reconsider(self) -> None:
        """Call when the scene has changed."""
        if self._steps is None:
            self.stand_by()

    def step(self, shift: Point) -> None:
        """Call when the loop stops with `lock.wants_rescue` set. `shift` is the mirror's."""
        self._lock.wants_rescue, self._lock.cusum_to_rescue = False, -math.inf
        self._steps = self._steps or self._steering(shift)
        has_steered = next(self._steps, False)
        if not has_steered or self._lock.cusum <= _CUSUM_TO_END:
            self.stand_by()
        wait = _PHOTONS_PER_STEP if has_steered else _PHOTONS_BEFORE
        self._lock.rescue_after = int(self._lock.since) + self._time_for(wait)

    def _feared(self) -> Scene:
        """The scene as the bank runs it, but as lively as it may really be."""
        scene = replace(self._bank.scene, diffusion=math.sqrt(self._bank.model.diffusivity) + 1e-30)
        # A fit never pins down a slight motion, but an old lock has seen that it is slight.
        youth = math.sqrt(_YOUNG_PHOTONS / max(self._learner.age, _YOUNG_PHOTONS))
        margin = math.exp(_MOTION_MARGIN * min(self._learner.motion.diffusion_error, youth) ** 2)
        margin = max(min(margin, _MOST_LOOSE / scene.looseness()), 1.0)
        return replace(scene, diffusion=margin * scene.diffusion)

    def _steering(self, shift: Point) -> Iterator[bool]:
        history, bank, scene = self._history, self._bank, self._feared()
        waypoints, origin = self._learner.waypoints(), bank.leading_position
        began = int(self._lock.lit) - self._time_for(_PHOTONS_BEFORE)
        waypoints = waypoints[: max(waypoints["t"].searchsorted(began, "right"), 1)]
        t, x, y, _ = waypoints[-1].item()
        grid = LocalMap(scene, self._mask, (x, y), shift)
        seen, squares = history.count - history.count_since(t), np.square(grid.places - origin)
        while bank.model.t - t < self._time_for(_MOST_PHOTONS_AT_ONCE):
            chances = grid.take_in(history.last(history.count - seen))
            seen, t = history.count, int(bank.model.t)
            lure = tuple(grid.places[np.argmax(chances * squares.sum(axis=1))])
            if not chances.any() or may_be_a_neighbour(
                history, self._mask, scene, waypoints, origin, lure
            ):
                return
            mean = chances @ grid.places
            spread = (chances * (grid.places - mean).T) @ (grid.places - mean)
            bank.start(t, tuple(mean), spread)
            if np.trace(spread) > 2 * (_VAGUE_WIDTHS * scene.width(2)) ** 2:
                self._lock.cusum += _CUSUM_OF_A_VAGUE_STEP
            yield True

    def _time_for(self, photons: float) -> int:
        return int(min(photons * SECOND / self._bank.model.seen_rate, 1e18))
