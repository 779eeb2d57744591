"""What passes between the loop and the learner: a snapshot one way, and a proposal the other."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Point, Singles
from ..evidence.readers import Readers
from ..evidence.track import ENTRIES, Track
from ..evidence.window import Waypoints
from ..stream.history import Extent
from .loop_state import Change, LoopState, Notes


def _offset(record: Any, name: str) -> int:
    return record.DTYPE.fields[name][1]


# The readers, less the mirror's response, which no job reads, and the track's entries.
_TRACK = _offset(Readers, "track")
_COPIED = slice(_offset(Readers, "response")), slice(_TRACK, _TRACK + _offset(Track, "entries"))


def _bytes_of(records: Any) -> Any:
    return records.view(np.uint8)


class Snapshot(NamedTuple):
    """A few kilobytes. The events themselves are read from the history's ring."""

    bank: Any
    readers: list[bytes]
    entries: Floats
    """The track's newest: those that the learner has not had yet."""
    waypoints: Waypoints
    history: Extent
    newest: int
    hot: list[tuple[int, int]]
    stripes: Singles
    shift: Point
    """The mirror's, at the newest event."""
    largest_cell: float
    notes: Notes
    warnings: dict[str, str]

    @classmethod
    def of(cls, state: LoopState, entries_had: int) -> "Snapshot":
        track, shifts = state.readers.track, state.history.whole(1).shifts
        return cls(
            state.bank.copied(),
            [_bytes_of(state.all_readers)[part].tobytes() for part in _COPIED],
            track.rows(min(track.count - entries_had, ENTRIES)),
            state.waypoint_ring.copy(),
            state.history.extent,
            state.newest(0),
            state.mask.hot.copy(),
            state.noise.stripes.copy(),
            (shifts[0, 0], shifts[0, 1]) if len(shifts) else (0.0, 0.0),
            state.largest_cell,
            replace(state.notes),
            state.warnings.copy(),
        )

    def load_into(self, state: LoopState) -> None:
        state.bank.restore(self.bank)
        for part, data in zip(_COPIED, self.readers, strict=True):
            _bytes_of(state.all_readers)[part] = np.frombuffer(data, np.uint8)
        state.readers.track.restore_rows(self.entries)
        state.waypoint_ring[:] = self.waypoints
        state.mask.set_hot(self.hot)
        state.noise.weigh(float(state.bank.model.weight))
        state.noise.stripes[:] = self.stripes
        state.shift, state.largest_cell = lambda _: self.shift, self.largest_cell
        state.notes, state.warnings, state.proposed = self.notes, self.warnings, []


class Proposal(NamedTuple):
    result: Any
    """What the job returned."""
    changes: list[Change]
    hot: list[tuple[int, int]]
    """The hot pixels that it found."""
    notes: Notes
    warnings: dict[str, str]

    @classmethod
    def of(cls, result: Any, state: LoopState, snapshot: Snapshot) -> "Proposal":
        hot = state.mask.hot[len(snapshot.hot) :]
        return cls(result, state.proposed or [], hot, state.notes, state.warnings)

    def put_in_force(self, state: LoopState) -> None:
        """All of it, between two events."""
        if self.hot:
            state.mask.add_hot(self.hot)
            state.readers.edges.clear_reach = 0.0
        for make, arguments, named in self.changes:
            make(state, *arguments, **named)
        state.notes, state.warnings = self.notes, state.warnings | self.warnings
