"""A long record of where the photons put the spot, whatever its motion was thought to be.

The prediction plus the innovation is the true place plus white noise. So the motion can be read
from the two, and one record serves every estimator and every model.
"""

from typing import Annotated

import numpy as np

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimators.evidence import Evidence
from .window import Scores

# A line of any damping is then followed to within a few percent, and a fit takes some 30 ms.
ENTRIES = 2**16
# An entry's columns. PRIOR and SCORE are followed by those of the second axis.
SECONDS, PRIOR, SCORE, INFORMATION, LEAP, COLUMNS = 0, 1, 3, 5, 6, 8

# Few enough for lines up to a tenth of the photon rate.
_PHOTONS_PER_ENTRY = 3.0
# A filter that remembers only a few photons needs finer ones, while there are few to learn from.
_PHOTONS_PER_YOUNG_ENTRY, _YOUNG_PHOTONS = 1.6, 8192
# The estimate has caught up with a jump by then.
_ENTRIES_OF_A_LEAP = 24


class Track(Record):
    count: int
    first: int
    """The number of this lock's first."""
    began: int
    open: Scores
    stride: int
    """The events or blocks to an entry."""
    left: int
    counted: int
    entries: Annotated[Floats, (ENTRIES, COLUMNS)]

    def begin(self, t: int, stride: int) -> None:
        self.first = self.count
        self.began, self.counted, self.stride, self.left = t, self.count, stride, stride

    def rows(self, count: int) -> Floats:
        """A copy of the newest, as they lie."""
        return self.entries.take(np.arange(self.count - count, self.count), axis=0, mode="wrap")

    def restore_rows(self, rows: Floats) -> None:
        self.entries[np.arange(self.count - len(rows), self.count) % ENTRIES] = rows

    def since(self, first: int) -> Floats:
        """A copy of those that are left from number `first` on. LEAP is 1 during one, else 0."""
        numbers = np.arange(max(first, self.count - ENTRIES + _ENTRIES_OF_A_LEAP + 1), self.count)
        entries = self.entries.take(numbers, axis=0, mode="wrap")
        entries[:, LEAP] = entries[:, LEAP] == numbers + 1
        return entries


@inlined
def add_to_entry(track: Track, evidence: Evidence) -> bool:
    """True if it is full. That goes by events, since photons are too random to branch on."""
    entry = track.open
    entry.score[0] += evidence.score[0]
    entry.score[1] += evidence.score[1]
    entry.chance += evidence.squares
    entry.information += evidence.information
    track.left -= 1
    return track.left <= 0


@inlined
def close_entry(track: Track, t: int, prior: Point) -> None:
    entry, entries, row = track.open, track.entries, np.uint64(track.count) % np.uint64(ENTRIES)
    entries[row, SECONDS], entries[row, INFORMATION] = (t - track.began) * 1e-9, entry.information
    for axis in range(2):
        entries[row, PRIOR + axis], entries[row, SCORE + axis] = prior[axis], entry.score[axis]
    entry.score[0] = entry.score[1] = entry.chance = entry.information = 0.0
    track.count, track.left = track.count + 1, track.stride


@inlined
def add_measurement(track: Track, t: int, place: Point, miss: Point) -> None:
    """An entry for a whole frame, which put the spot `miss` away from its estimated `place`."""
    track.open.score[0], track.open.score[1], track.open.information = miss[0], miss[1], 1.0
    close_entry(track, t, place)
    # Its time is that of the exposure's start, which for uneven frames may precede the last entry.
    if track.count - track.first > 1:
        entry, before = (track.count - 1) % ENTRIES, (track.count - 2) % ENTRIES
        seconds = track.entries[:, SECONDS]
        seconds[entry] = max(seconds[entry], seconds[before])


@inlined
def set_stride(track: Track, photons: float, age: float) -> None:
    """There have been this many since the last call, and `age` in the whole lock."""
    wanted = _PHOTONS_PER_ENTRY if age > _YOUNG_PHOTONS else _PHOTONS_PER_YOUNG_ENTRY
    events, track.counted = (track.count - track.counted) * track.stride, track.count
    track.stride = min(int(wanted * events / photons + 0.5), 16 * track.stride) or 1


@inlined
def mark_leap(track: Track) -> None:
    """The estimate is about to make a jump that says nothing of the usual motion."""
    for number in range(track.count, track.count + _ENTRIES_OF_A_LEAP):
        track.entries[number % ENTRIES, LEAP] = number + 1
