"""What is kept of a lock's frames, and when the learner is asked to review them."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..jobs.runner import Job
from .learning.jobs import review, review_shots, some_pixels
from .learning.residuals import Cuttings
from .observer import Observer
from .scene import FrameScene

Ask = Callable[[Job, Callable[[Any], Any]], None]

_FEWEST_CELLS, _USUAL_PATCHES, _MOST_CELLS = 2**16, 128, 2**18
_FIRST_REVIEW, _GROWTH, _LONGEST_WAIT = 4, 3, 2**14
_FIRST_SHOTS, _GROWTH_OF_SHOTS, _SHOTS_AFTER_AN_ALARM = 3, 1.7, 16
# A change of the scatter or of the light by these factors begins the learning again.
CHANGE_OF_SCATTER, _CHANGE_OF_LIGHT, _FRAMES_PER_CHECK = 1.5, 3.0, 32


class Reviews:
    """Its times are counts of the lock's frames in which the spot was seen.

    Patches are kept in pairs, which show the noise, spread over the wait, which shows the motion.
    """

    def __init__(self, observer: Observer, ask: Ask) -> None:
        self.seen = self.next = 0
        """`attend` is due once `seen` reaches `next`."""
        self._observer, self._ask = observer, ask
        self._shots_from, self._shots_at, self._is_waiting = 0, _FIRST_SHOTS, False
        self._alarms = self._check_at = 0
        self._begin_again()

    def attend(self, frame: Any, number: int) -> None:
        """`number` counts all frames."""
        if self.seen >= self._check_at and not self._is_waiting:
            self._check()
        if self.seen >= self._keep_at:
            self._keep(number)
        if self.seen >= self._review_at and not self._is_waiting:
            self._review(frame)
        self.attend_to_the_motion()
        self.next = min(self._check_at, self._keep_at, self._review_at, self.next)

    def attend_to_the_motion(self) -> None:
        """For a field, which learns its own light, this is all."""
        if self.seen >= self._shots_at:
            observer, count = self._observer, self.seen - self._shots_from
            wait = min(math.ceil((_GROWTH_OF_SHOTS - 1) * count), _LONGEST_WAIT)
            job = partial(review_shots, observer.sights(count), observer.given_exposure)
            self._shots_at = self.seen + wait
            self._ask(job, lambda shots: shots and observer.take_shots(shots))
        self.next = self._shots_at

    def note_new_motion(self) -> None:
        self._shots_from, self._shots_at = self.seen, self.seen + _SHOTS_AFTER_AN_ALARM
        self.next = min(self.next, self._shots_at)

    def _begin_again(self) -> None:
        assert self._observer.scene is not None
        cells = math.prod(self._observer.scene.grid.shape)
        self._most = max(min(_MOST_CELLS // cells, _USUAL_PATCHES), _FEWEST_CELLS // cells)
        self._kept: deque[tuple[Floats, Any, Floats, int]] = deque(maxlen=self._most)
        self._calm: tuple[float, float] | None = None
        self._began, self._stride, self.next = self.seen, 2, 0
        self._keep_at, self._review_at = self.seen + 1, self.seen + _FIRST_REVIEW

    def _check(self) -> None:
        """Each alarm puts the next off for twice as long, or flicker would never let it settle."""
        usual, self._check_at = self._observer.usual, self.seen + _FRAMES_PER_CHECK
        now = float(usual.scatter) + 0.5, float(usual.light)
        self._calm = self._calm or now
        scatter, light = (max(a / b, b / a) for a, b in zip(now, self._calm, strict=True))
        if scatter > CHANGE_OF_SCATTER or light > _CHANGE_OF_LIGHT:
            self._alarms += 1
            self._check_at = self.seen + min(_FRAMES_PER_CHECK << self._alarms, _LONGEST_WAIT)
            self._begin_again()

    def _keep(self, number: int) -> None:
        """A frame that only repeats the last says nothing new."""
        cutting = self._observer.cutting()
        if not (self._kept and np.array_equal(cutting[0], self._kept[-1][0], equal_nan=True)):
            self._kept.append((*cutting, number))
        self._keep_at = self.seen + (1 if (self.seen - self._began) % 2 else self._stride - 1)

    def _review(self, frame: Any) -> None:
        wait = min((_GROWTH - 1) * (self.seen - self._began), _LONGEST_WAIT)
        self._review_at, self._stride = self.seen + wait, 2 * math.ceil(wait / self._most)
        scene, region, masked = self._observer.scene, self._observer.region, self._observer.masked
        if scene and len(self._kept) > 1:
            pixels = frame[region] if masked is None else frame[region][~masked[region]]
            values, middles, places, numbers = map(np.array, zip(*self._kept, strict=True))
            self._is_waiting = True
            cuttings = Cuttings(values, middles, places, numbers, some_pixels(pixels))
            self._ask(partial(review, scene, cuttings), partial(self._reviewed, scene))

    def _reviewed(self, before: FrameScene, scene: FrameScene | None) -> None:
        self._observer.use(scene := scene or before)
        self._is_waiting, self._calm = False, None
        self._check_at = max(self._check_at, self.seen + _FRAMES_PER_CHECK)
        if scene.grid != before.grid:
            self._begin_again()
