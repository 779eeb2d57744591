"""A coarse stage, which takes over from the fast mirrors what they have held for a while."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..events import SECOND
from ..settings import Control
from ..tracker import Tracker
from .faults import Fault
from .layout import Layout

# As a share of half a fast mirror's range. Inside this the stage rests, so it seldom reverses.
_DEAD_BAND = 0.15
# The stage's time constant, over its own delays and at the least. It shortens towards a limit.
_GENTLE, _SHORTEST, _URGENCY = 1.0, 0.3, 2.0
# The fast mirrors' place is averaged over this share of that time, to leave vibration out.
_AVERAGED = 0.25
# A steady drift is learnt in this many time constants, and forgotten in the second.
_TO_LEARN, _TO_FORGET = 4.0, 8.0
# In halves of a fast mirror's range. After so much travel, this share of it must have told.
_NEAR_A_LIMIT, _TRAVEL_TO_JUDGE, _LEAST_RELIEF = 0.9, 4.0, 0.1
_NO_RELIEF = Fault(
    "no_response",
    "this coarse stage has been sent a long way, and the fast mirror is still at its limit. The "
    "stage may be dead or inverted, or slower than the drift. Check its wiring and its slew, and "
    "run calibrate",
    0.0,
)


class Offload:
    def __init__(self, layout: Layout, name: str, control: Control) -> None:
        self._is_fast, self._part = ~layout.is_coarse, list(layout.drives).index(name)
        self._clock, self._step = layout.watched_by[name], control.step or 0.0
        fast, coarse = layout.matrix[:, self._is_fast], layout.matrix[:, layout.is_coarse]
        row = int(layout.is_coarse[: 2 * self._part].sum())
        self._from_pixels = np.linalg.pinv(fast)
        self._from_fast = (np.linalg.pinv(coarse) @ fast)[row : row + 2]
        self._to_fast = self._from_pixels @ layout.columns(name)
        period = 1 / control.rate if control.rate else 0.0
        self._seconds = max(_GENTLE * (control.delay + control.slowness + period), _SHORTEST)
        self.begin()

    def begin(self) -> None:
        self._mean, self._drift, self._travel, self._stuck_at = np.zeros((4, len(self._to_fast)))
        self._half = np.ones(len(self._to_fast))
        self._owed, self._at = np.zeros(2), None

    def move(
        self, places: Floats, ends: Floats, nows: Mapping[str, int], trackers: Mapping[str, Tracker]
    ) -> Floats:
        """`places` are where every mirror is wanted, and `ends` their least and greatest."""
        now, (least, most) = nows[self._clock], ends[:, self._is_fast]
        elapsed, self._at = min(abs(now - (self._at or now)) / SECOND, self._seconds), now
        # What the stage has been sent and has yet to do will relieve them too.
        coming = np.concatenate(
            [each.mirror.still_to_come(nows[beam], self._part) for beam, each in trackers.items()]
        )
        half = (most - least) / 2
        share, offset = elapsed / self._seconds, (places[self._is_fast] - least) / half - 1
        self._mean += (offset - self._mean) * min(share / _AVERAGED, 1.0)
        beyond = _beyond_the_band(self._mean - self._from_pixels @ coming / half)
        gain = np.minimum(share * (1 + _URGENCY * np.abs(beyond).clip(0, 1)), 0.8)
        self._drift += share * (
            _beyond_the_band(self._mean).clip(-1, 1) / _TO_LEARN - self._drift / _TO_FORGET
        )
        self._owed += self._from_fast @ ((gain * beyond + share * self._drift) * half)
        # A stepper is sent whole steps, and the rest waits.
        move = np.trunc(self._owed / self._step) * self._step if self._step else self._owed.copy()
        self._owed -= move
        self._half = half
        return move

    def check(self, moved: Floats) -> Fault | None:
        """It has just been sent so far. A probe would take too long, so it is judged by results."""
        if np.abs(self._mean).max() < _NEAR_A_LIMIT or not self._travel.any():
            self._travel[:], self._stuck_at = 0.0, self._mean.copy()
        self._travel += self._to_fast @ moved / self._half
        if (square := self._travel @ self._travel) < _TRAVEL_TO_JUDGE**2:
            return None
        relief, self._travel[:] = (self._stuck_at - self._mean) @ self._travel / square, 0.0
        return None if relief > _LEAST_RELIEF else _NO_RELIEF


def _beyond_the_band(offsets: Floats) -> Floats:
    return offsets - offsets.clip(-_DEAD_BAND, _DEAD_BAND)
