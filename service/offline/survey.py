"""What a pass over a recording finds out about it."""

import copy
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.estimates import State
from ...core.events import SECOND
from ...core.learning.fit import Fit, at_once
from ...core.learning.learner import PHOTONS_PER_FIT
from ...core.learning.spectrum import Spectrum
from ...core.learning.whittle import MotionFit
from ...core.model.dynamics import Dynamics
from ...core.tracker import Tracker
from ...hardware.opening import open_source, quietly
from ...hardware.source import Batch
from ...hardware.wire.recording import play_notes
from ..settings import ServiceSettings

_EVENTS_PER_LOOK = 4096
_EVENTS_TO_FIND_A_RATE = 2**21
_GROWTH_PER_LOOK, _ITERATIONS = 1.25, 15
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
    light: Fit | None
    motions: list[MotionFit]
    """The most probable first."""
    dynamics: Dynamics | None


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
    """The scene is fitted to the longest lock, near its end."""
    walk, first_lock = _Walk(settings.updated(tracker={"bare": False})), None
    supervisor, look = walk.tracker.supervisor, None
    for estimate in walk.through(batches):
        if estimate["state"] == State.LOCKED and supervisor.lock.following:
            first_lock = estimate if first_lock is None else first_lock
            if look is None or supervisor.learner.age > _GROWTH_PER_LOOK * look.age:
                look = _Look(walk.tracker)
    if look and supervisor.lock.following and supervisor.learner.age > look.age:
        look = _Look(walk.tracker)
    supervisor.mask_hot_pixels(np.iinfo(np.int32).max)
    share = walk.spent[State.LOCKED] / max(walk.spent.total(), 1)
    fitted = (look.light(), look.motions, look.dynamics) if look else (None, [], None)
    return Survey(walk.tracker, walk.first, walk.seconds, share, first_lock, *fitted)


class _Look:
    """What is needed to fit the present lock, which may soon be over."""

    def __init__(self, tracker: Tracker) -> None:
        self._learner = learner = tracker.supervisor.learner
        self.age, self._scene = float(learner.age), learner.seen_scene()
        self._modes = copy.copy(tracker.bank.model.modes)
        # The ensemble is too slow to be run again, but has learnt the rates as it went.
        self._excerpt = None if tracker.stepper.ensemble else learner.excerpt(1.2 * PHOTONS_PER_FIT)
        self.motions, self.dynamics = list[MotionFit](), tracker.bank.dynamics
        if spectrum := Spectrum.of(learner.motion.recent(), tracker.settings.detector.dims):
            self.motions = at_once(learner.motion.fit(spectrum))
            self.dynamics = learner.motion.dynamics_of(self.motions)

    def light(self) -> Fit | None:
        if self._excerpt is None:
            return None
        fitter, scene = self._learner.fitter, self._scene
        guess = replace(scene, background_density=max(scene.background_density, 1e-300))
        fitter.follow(self._modes)
        fit = at_once(fitter.steps(self._excerpt, guess, float(scene.spot[0, 0]), _ITERATIONS))
        return fit if fit.evidence > 0 else None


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
