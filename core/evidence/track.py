"""A long record of where the photons put the spot, whatever its motion was thought to be.

The prediction plus the innovation is the true place plus white noise. So the motion can be read
from the two, and one record serves every estimator and every model.
"""

from typing import Annotated

import numpy as np

from ..arrays import Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimators.evidence import Evidence

ENTRIES = 2**16
# An entry's columns. PRIOR and SCORE are followed by those of the second axis.
SECONDS, PRIOR, SCORE, INFORMATION, LEAP, COLUMNS = 0, 1, 3, 5, 6, 8

# At least this many, and so about two: enough for lines up to a tenth of the photon rate.
_PHOTONS_PER_ENTRY = 1.5
_ENTRIES_OF_A_LEAP = 32


class Track(Record):
    count: int
    began: int
    # Sums over the entry that is still open.
    photons: float
    score: Annotated[Floats, 2]
    information: float
    entries: Annotated[Floats, (ENTRIES, COLUMNS)]

    def since(self, first: int) -> Floats:
        """A copy of those that are left from number `first` on. LEAP is 1 during one, else 0."""
        numbers = np.arange(max(first, self.count - ENTRIES + _ENTRIES_OF_A_LEAP + 1), self.count)
        entries = self.entries.take(numbers, axis=0, mode="wrap")
        entries[:, LEAP] = entries[:, LEAP] == numbers + 1
        return entries


@inlined
def add_to_track(track: Track, evidence: Evidence, t: int) -> None:
    entries, row = track.entries, np.uint64(track.count) % np.uint64(ENTRIES)
    photons = track.photons + evidence.photons
    # Whether the entry is full is too random to branch on.
    is_full = photons >= _PHOTONS_PER_ENTRY
    kept = 1.0 - is_full
    entries[row, SECONDS] = (t - track.began) * 1e-9
    for axis in range(2):
        score = track.score[axis] + evidence.score[axis]
        entries[row, PRIOR + axis], entries[row, SCORE + axis] = evidence.prior[axis], score
        track.score[axis] = kept * score
    information = entries[row, INFORMATION] = track.information + evidence.information
    track.photons, track.information = kept * photons, kept * information
    track.count += is_full


@inlined
def mark_leap(track: Track) -> None:
    """The estimate is about to make a jump that says nothing of the usual motion."""
    for number in range(track.count, track.count + _ENTRIES_OF_A_LEAP):
        track.entries[number % ENTRIES, LEAP] = number + 1
