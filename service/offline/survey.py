"""What a pass over a recording finds out about it."""

import copy
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Ints
from ...core.compiler.jit import in_python
from ...core.estimates import State
from ...core.events import SECOND
from ...core.evidence.lock import shortest_silence
from ...core.learning.fit import Fit, at_once
from ...core.learning.learner import PHOTONS_PER_FIT
from ...core.learning.spectrum import Spectrum
from ...core.learning.whittle import MotionFit
from ...core.tracker import Tracker
from ...hardware.opening import open_source, quietly
from ...hardware.source import Batch
from ...hardware.wire.recording import follows_gap, play_notes
from ..settings import ServiceSettings
from .trial import Stretch, Yardstick

_EVENTS_PER_LOOK = 4096
_EVENTS_TO_FIND_A_RATE = 2**21
_GROWTH_PER_LOOK, _ITERATIONS = 1.25, 15
_SETTLED_PHOTONS, _PHOTONS_OF_A_SILENCE = 300, 40
# Of the spot's peak, so that no one stray event decides a trial.
_LEAST_DENSITY = 1e-4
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
    look: "Look | None"
    """At the longest lock, near its end."""
    stretch: Stretch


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
        tracker, history, is_after_gap = self.tracker, self.tracker.supervisor.history, False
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
                    yield estimate
            while len(events):
                # Pieces grow with the count, so that a short recording is sampled finely too.
                size = min(max(tracker.processed // 16, 1), _EVENTS_PER_LOOK)
                before, count = tracker.newest, history.count
                piece, events = events[:size], events[size:]
                tracker.feed(piece)
                if (estimate := tracker.estimate()) is not None:
                    self.first = int(estimate["t"]) if self.first is None else self.first
                    if history.count > count:
                        times = tracker.recent(history.count - count)["t"]
                        self._spend(times, None if is_after_gap else before, estimate)
                        is_after_gap = False
                    yield estimate
        tracker.finish()

    def _spend(self, times: Ints, before: int | None, estimate: Any) -> None:
        gaps = np.diff(times, prepend=times[0] if before is None else before).clip(0)
        # The lock may be back by the end of the piece, but it did not last through a silence.
        grain = int(in_python(shortest_silence)(self.tracker.supervisor.lock))
        longest = _PHOTONS_OF_A_SILENCE * SECOND / (estimate["signal_rate"] or np.nan) + 2 * grain
        silent = int(gaps[gaps > longest].sum())
        self.spent[State.COASTING] += silent
        self.spent[int(estimate["state"])] += int(gaps.sum()) - silent


def survey(batches: Iterable[Batch], settings: ServiceSettings) -> Survey:
    walk, first_lock = _Walk(settings.updated(tracker={"bare": False})), None
    supervisor, look, stretch = walk.tracker.supervisor, None, Stretch()
    for estimate in walk.through(stretch.keeping(batches)):
        if estimate["state"] == State.LOCKED and supervisor.lock.following:
            first_lock, stretch.has_lock = estimate if first_lock is None else first_lock, True
            if look is None or supervisor.learner.age > _GROWTH_PER_LOOK * look.age:
                look = Look(walk.tracker)
    if look and supervisor.lock.following and supervisor.learner.age > look.age:
        look = Look(walk.tracker)
    supervisor.mask_hot_pixels(np.iinfo(np.int32).max)
    share = walk.spent[State.LOCKED] / max(walk.spent.total(), 1)
    return Survey(walk.tracker, walk.first, walk.seconds, share, first_lock, look, stretch)


class Look:
    """What is needed to fit the present lock, which may soon be over."""

    def __init__(self, tracker: Tracker) -> None:
        self._learner = learner = tracker.supervisor.learner
        bank, readers = tracker.bank, tracker.supervisor.readers
        self.age, self._scene = float(learner.age), learner.seen_scene()
        self._modes = copy.copy(bank.model.modes)
        # The ensemble is too slow to be run again, but has learnt the rates as it went.
        self._excerpt = None if tracker.stepper.ensemble else learner.excerpt(1.2 * PHOTONS_PER_FIT)
        self.spot, self.train = (
            bank.mixture.with_light(self._scene.signal_rate),
            readers.pulses.train,
        )
        self.duty, self.neighbours = float(bank.model.duty), int(readers.others.count)
        self.is_mapped = bool(readers.background.is_mapped)
        self.yardstick = Yardstick(
            self.spot.blurred(bank.variance),
            max(self._scene.background_density / self.duty, _LEAST_DENSITY * self.spot.peak),
            max(bank.information),
        )
        self.motions, self.dynamics = list[MotionFit](), bank.dynamics
        """The most probable first."""
        if spectrum := Spectrum.of(learner.motion.recent(), tracker.settings.detector.dims):
            self.motions = at_once(learner.motion.fit(spectrum))
            self.dynamics = learner.motion.dynamics_of(self.motions)

    @cached_property
    def light(self) -> Fit | None:
        """The spot as a Gaussian."""
        if self._excerpt is None:
            return None
        fitter, scene = self._learner.fitter, self._scene
        guess = replace(scene, background_density=max(scene.background_density, 1e-300))
        fitter.follow(self._modes)
        fit = at_once(fitter.steps(self._excerpt, guess, float(scene.spot[0, 0]), _ITERATIONS))
        return fit if self._learner.is_a_spot(fit) else None


def first_rate(name: str, settings: ServiceSettings) -> float:
    """The signal rate early in a recording."""
    walk, rate = _Walk(settings.updated(tracker={"bare": False})), None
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
