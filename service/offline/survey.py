"""What a pass over a recording finds out about it."""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.estimates import State
from ...core.events import SECOND
from ...core.learning.choice import fit_each_model
from ...core.learning.excerpt import Excerpt
from ...core.learning.fit import Fit
from ...core.learning.learner import PHOTONS_PER_FIT
from ...core.model.scene import Scene
from ...core.tracker import Tracker
from ...hardware.opening import open_source, quietly
from ...hardware.source import Batch
from ...hardware.wire.recording import play_notes
from ..settings import ServiceSettings

_EVENTS_PER_LOOK = 4096
_EVENTS_TO_FIND_A_RATE = 2**21
_SETTLED_PHOTONS = 300
# With no spot there are no signal events to count, so rows are about a thousand events apart.
_NOTIONAL_SIGNAL_SHARE = 0.01


@dataclass(frozen=True)
class Survey:
    tracker: Tracker
    first: int | None
    seconds: float
    """The time covered, summed over the clock's epochs."""
    locked_share: float
    first_lock: Any
    """The estimate soon after the spot was found, if it was."""
    fits: dict[str, Fit]


class _Walk:
    """Feeds a tracker in small pieces, noting how much time passes in each state."""

    def __init__(self, settings: ServiceSettings) -> None:
        self.tracker = Tracker(settings, every=None)
        self.first: int | None = None
        self.spent: Counter[int] = Counter()

    @property
    def seconds(self) -> float:
        return self.spent.total() / SECOND

    def through(self, batches: Iterable[Batch]) -> Iterable[Any]:
        tracker = self.tracker
        for batch in batches:
            play_notes(tracker, batch.notes)
            if batch.lost:
                tracker.note_gap()
            events = batch.events
            while len(events):
                # Pieces grow with the count, so that a short recording is sampled finely too.
                size = min(max(tracker.processed // 16, 1), _EVENTS_PER_LOOK)
                before, piece, events = tracker.newest, events[:size], events[size:]
                tracker.feed(piece)
                if (estimate := tracker.estimate()) is not None:
                    now = int(estimate["t"])
                    self.first = now if self.first is None else self.first
                    self.spent[int(estimate["state"])] += (
                        0 if before is None else max(now - before, 0)
                    )
                    yield estimate
        tracker.finish()


def survey(batches: Iterable[Batch], settings: ServiceSettings) -> Survey:
    """The scene is fitted to the first few thousand photons of the longest lock."""
    walk, first_lock = (
        _Walk(settings.updated(tracker={"bare": False})),
        None,
    )
    supervisor = walk.tracker.supervisor
    best: tuple[float, Excerpt, Scene] | None = None
    for estimate in walk.through(batches):
        if estimate["state"] == State.LOCKED and supervisor.lock.following:
            first_lock = estimate if first_lock is None else first_lock
            if walk.tracker.stepper.ensemble:
                continue  # it is too slow to be fitted, but has learnt as it went
            age = float(supervisor.learner.age)
            wanted = best is None or (best[0] < PHOTONS_PER_FIT * 1.2 and age > 1.05 * best[0])
            if wanted and (excerpt := supervisor.learner.excerpt(PHOTONS_PER_FIT * 1.2)):
                best = age, excerpt, supervisor.learner.seen_scene()
    supervisor.mask_hot_pixels(np.iinfo(np.int32).max)
    fits = {}
    if best is not None:
        guess = replace(best[2], background_density=max(best[2].background_density, 1e-300))
        fits = fit_each_model(settings, supervisor.mask, best[1], guess)
        fits = {model: fit for model, fit in fits.items() if fit.evidence > 0}
    share = walk.spent[State.LOCKED] / max(walk.spent.total(), 1)
    return Survey(walk.tracker, walk.first, walk.seconds, share, first_lock, fits)


def first_rate(name: str, settings: ServiceSettings) -> float:
    """The signal rate early in a recording."""
    walk, rate = _Walk(settings), None
    with quietly(), closing(open_source(name, settings)) as source:
        for estimate in walk.through(source.batches()):
            supervisor = walk.tracker.supervisor
            if supervisor.lock.following:
                rate = float(estimate["signal_rate"]) if estimate["state"] == State.LOCKED else rate
            if (
                supervisor.learner.age > _SETTLED_PHOTONS
                or walk.tracker.processed > _EVENTS_TO_FIND_A_RATE
            ):
                break
    overall = walk.tracker.processed / walk.seconds if walk.seconds else 0.0
    return rate or _NOTIONAL_SIGNAL_SHARE * overall or 1.0
