"""What a pass over a recording finds out about it."""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Ints
from ...core.estimates import State
from ...core.events import SECOND
from ...core.field.steadied import Pose, Steadied
from ...core.frames.sums import image_of
from ...core.learning.examination import Examination
from ...core.settings import Camera
from ...core.tracker import Tracker
from ...hardware.opening import open_source
from ...hardware.quiet import quietly
from ...hardware.source import Batch
from ...hardware.wire.recording import follows_gap, play_notes
from ..settings import ServiceSettings
from .trial import Stretch

_EVENTS_PER_LOOK = 4096
_EVENTS_TO_FIND_A_RATE = 2**21
_GROWTH_PER_LOOK = 1.25
_FRAMES_TO_GATHER = 256
_SETTLED_PHOTONS, _SETTLED_PHOTONS_OF_A_FIELD, _PHOTONS_OF_A_SILENCE = 300, 3000, 40
# With no spot there are no signal events to count, so rows are about a thousand events apart.
_NOTIONAL_SIGNAL_SHARE = 0.01


@dataclass(frozen=True)
class Survey:
    tracker: Tracker
    first: int | None
    seconds: float
    """The time covered, summed over the clock's epochs, less any known gaps."""
    locked_share: float
    first_lock: Any
    """The estimate soon after the spot was found, if it was."""
    last_lock: Any
    camera: Camera
    look: Examination | None
    """These three are from the longest lock, near its end."""
    stretch: Stretch
    others: int
    """The other sources that were in view."""


class _Walk:
    """Feeds a tracker in small pieces, noting how much time passes in each state."""

    def __init__(self, settings: ServiceSettings) -> None:
        self.tracker = Tracker(settings, every=None)
        self.first: int | None = None
        self.spent: Counter[int] = Counter()
        self.frames: Steadied | None = None
        """The first frames of the newest lock, with the spot's motion taken out."""
        self._gathered = self._locks = 0

    def _gather(self, pixels: Any, estimate: Any) -> None:
        if self._locks != self.tracker.locks:
            self.frames, self._gathered, self._locks = None, 0, self.tracker.locks
        if estimate["state"] == State.LOCKED and self._gathered < _FRAMES_TO_GATHER:
            pose, self._gathered = Pose(estimate["x"], estimate["y"], 0.0), self._gathered + 1
            self.frames = self.frames or Steadied(pose, self.tracker.settings.detector.size)
            self.frames.add_frame(image_of(pixels), pose)

    @property
    def seconds(self) -> float:
        return self.spent.total() / SECOND

    def through(self, batches: Iterable[Batch]) -> Iterable[Any]:
        tracker, is_after_gap = self.tracker, False
        for batch in batches:
            play_notes(tracker, batch.notes)
            if batch.lost:
                tracker.note_gap()
            events, is_after_gap = batch.events, is_after_gap or follows_gap(batch)
            if batch.frame:
                before = tracker.newest
                tracker.take_frame(*batch.frame)
                if (estimate := tracker.estimate()) is not None:
                    self.first = int(estimate["t"]) if self.first is None else self.first
                    if before is not None and not is_after_gap:
                        self.spent[int(estimate["state"])] += max(int(estimate["t"]) - before, 0)
                    is_after_gap = False
                    self._gather(batch.frame.pixels, estimate)
                    yield estimate
            while len(events):
                # Pieces grow with the count, so that a short recording is sampled finely too.
                size = min(max(tracker.processed // 16, 1), _EVENTS_PER_LOOK)
                before, count = tracker.newest, tracker.passed
                piece, events = events[:size], events[size:]
                tracker.feed(piece)
                if (estimate := tracker.estimate()) is not None:
                    self.first = int(estimate["t"]) if self.first is None else self.first
                    if tracker.passed > count:
                        times = tracker.recent(tracker.passed - count)["t"]
                        self._spend(times, None if is_after_gap else before, estimate)
                        is_after_gap = False
                    yield estimate
        before = tracker.newest
        tracker.finish()
        # A lone frame has been waiting for a second.
        if before is None and (estimate := tracker.estimate()) is not None:
            self.first = int(estimate["t"])
            yield estimate

    def _spend(self, times: Ints, before: int | None, estimate: Any) -> None:
        gaps = np.diff(times, prepend=times[0] if before is None else before).clip(0)
        # The lock may be back by the end of the piece, but it did not last through a silence.
        grain = self.tracker.shortest_silence
        longest = _PHOTONS_OF_A_SILENCE * SECOND / (estimate["signal_rate"] or np.nan) + 2 * grain
        silent = int(gaps[gaps > longest].sum())
        self.spent[State.COASTING] += silent
        self.spent[int(estimate["state"])] += int(gaps.sum()) - silent


def survey(batches: Iterable[Batch], settings: ServiceSettings) -> Survey:
    # The fits are to one spot, which in a field is its first source.
    walk = _Walk(settings.updated(tracker={"bare": False}, spot={"field": False}))
    first_lock = None
    tracker, look, stretch = walk.tracker, None, Stretch()
    last_lock, camera = None, settings.input
    for estimate in walk.through(stretch.keeping(batches)):
        if estimate["state"] == State.LOCKED and tracker.locks:
            first_lock, stretch.has_lock = estimate if first_lock is None else first_lock, True
            if look is None or tracker.age > _GROWTH_PER_LOOK * look.age:
                look, last_lock, camera = (
                    tracker.examine(),
                    estimate,
                    tracker.settings_in_force.input,
                )
    if look and tracker.is_following and tracker.age > look.age:
        look, camera = tracker.examine(), tracker.settings_in_force.input
    tracker.find_hot_pixels()
    share = walk.spent[State.LOCKED] / max(walk.spent.total(), 1)
    return Survey(
        tracker,
        walk.first,
        walk.seconds,
        share,
        first_lock,
        last_lock,
        camera,
        look,
        stretch,
        tracker.count_other_sources(walk.frames) if tracker.is_following else 0,
    )


def first_rate(name: str, settings: ServiceSettings) -> float:
    """The signal rate early in a recording."""
    walk, rate = _Walk(settings.updated(tracker={"bare": False})), None
    settled = _SETTLED_PHOTONS_OF_A_FIELD if settings.spot.field else _SETTLED_PHOTONS
    with quietly(), closing(open_source(name, settings)) as source:
        for estimate in walk.through(source.batches()):
            tracker = walk.tracker
            if tracker.is_following:
                rate = float(estimate["signal_rate"]) if estimate["state"] == State.LOCKED else rate
            if tracker.age > settled or walk.tracker.processed > _EVENTS_TO_FIND_A_RATE:
                break
    overall = walk.tracker.processed / walk.seconds if walk.seconds else 0.0
    return rate or _NOTIONAL_SIGNAL_SHARE * overall or 1.0
