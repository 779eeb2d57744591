"""Ties between a detector's clock and the time of day."""

import math
import struct
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from .packets import encode_other

TIE_TAG = b"PLU1"

_TIE = struct.Struct("<qqd")
# A tie is written this often, and at once if the last one proves to be so far off.
_TIE_EVERY, _STEP = SECOND, SECOND // 20


class Tie(NamedTuple):
    """It holds until the next one."""

    t: int
    utc: int
    """In nanoseconds since 1970."""
    pace: float
    """The detector's seconds in one of the host's."""

    @classmethod
    def read(cls, body: bytes) -> "Tie":
        if len(body) != _TIE.size or not 1e-9 <= (tie := cls(*_TIE.unpack(body))).pace <= 1e12:
            raise PhotonlockError("a time of day in the recording is damaged")
        return tie

    def packet(self) -> bytes:
        return encode_other(TIE_TAG, _TIE.pack(*self))

    def seconds_of_day(self, t: Any) -> Any:
        """Seconds since 1970, for a time or an array of them."""
        return self.utc / SECOND + (t - self.t) / (self.pace * SECOND)

    def clock_at(self, utc: int) -> int:
        return self.t + round((utc - self.utc) * self.pace)


class TieKeeper:
    def __init__(self, pace: float) -> None:
        self.tie: Tie | None = None
        self._pace, self._has_just_stepped = pace, False

    def renewed(self, t: int, utc: int) -> Tie | None:
        """A new tie, if one is needed now that the detector's clock reads `t`."""
        if last := self.tie:
            passed = utc - last.utc
            has_stepped = abs((t - last.t) / last.pace - passed) > _STEP
            if not has_stepped and passed < _TIE_EVERY:
                return None
            # One surprise is a step of either clock. Two in a row are another pace.
            pace = (t - last.t) / passed if passed > 0 else math.nan
            if has_stepped and self._has_just_stepped and 1e-9 <= pace <= 1e12:
                self._pace = pace
            self._has_just_stepped = has_stepped
        self.tie = Tie(t, utc, self._pace)
        return self.tie


def local_time(seconds: float) -> datetime:
    return datetime.fromtimestamp(min(max(seconds, 86_400), 2e10), UTC).astimezone()
