"""What passes between the loop and the learner: a snapshot one way, and a proposal the other."""

from dataclasses import replace
from typing import Any, NamedTuple

from ..arrays import Floats, Point, Singles
from ..evidence.readers import Readers
from ..evidence.track import ENTRIES, Track
from ..model.dynamics import Dynamics
from ..stream.history import Extent
from .loop_state import Change, LoopState, Notes


def _offset(record: Any, name: str) -> int:
    return record.DTYPE.fields[name][1]


# The readers, less the mirror's response, which no job reads, and the track's entries.
_TRACK = _offset(Readers, "track")
_COPIED = slice(_offset(Readers, "response")), slice(_TRACK, _TRACK + _offset(Track, "entries"))


class Snapshot(NamedTuple):
    """A few kilobytes. The events themselves are read from the history's ring."""

    model: bytes
    bank: tuple[Floats, Dynamics | None]
    readers: list[bytes]
    entries: Floats
    """The track's newest: those that the learner has not had yet."""
    waypoints: bytes
    history: Extent
    newest: int
    hot: list[tuple[int, int]]
    stripes: Singles
    shift: Point
    """The mirror's, at the newest event."""
    notes: Notes
    warnings: dict[str, str]

    @classmethod
    def of(cls, state: LoopState, entries_had: int) -> "Snapshot":
        track, (events, shifts) = state.readers.track, state.history.whole(1)
        return cls(
            state.model_bytes.tobytes(),
            state.bank.copied(),
            [state.reader_bytes[part].tobytes() for part in _COPIED],
            track.rows(min(track.count - entries_had, ENTRIES)),
            state.waypoint_bytes.tobytes(),
            state.history.extent,
            events.item(0)[0] if len(events) else 0,
            state.mask.hot.copy(),
            state.noise.stripes.copy(),
            (shifts[0, 0], shifts[0, 1]) if len(shifts) else (0.0, 0.0),
            replace(state.notes),
            state.warnings.copy(),
        )

    def load_into(self, state: LoopState) -> None:
        state.model_bytes[:] = self.model
        state.bank.restore(self.bank)
        for part, data in zip(_COPIED, self.readers, strict=True):
            state.reader_bytes[part] = data
        if len(self.entries):
            state.readers.track.restore_rows(self.entries)
        state.waypoint_bytes[:] = self.waypoints
        state.mask.set_hot(self.hot)
        state.noise.stripes[:] = self.stripes
        state.shift = lambda _: self.shift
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
