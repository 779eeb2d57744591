"""Takes every way of finding a spot in turn, until one of them does."""

from typing import NamedTuple

import numpy as np

from ..acquisition.finder import Finder, Spot
from ..acquisition.narrow_spot import narrow_spot_warning
from ..acquisition.pulse_search import Beacon, PulseSearch
from ..acquisition.reacquisition import LastSeen, Reacquisition
from ..acquisition.schedule import Schedule
from ..learning.light import LightLearner
from ..state.light import drop_the_start
from ..state.loop_state import LoopState
from ..state.surroundings import forget_others

EVENTS_FOR_STRIPES = 512, 4096
# The name of the warning that says why there is none. It stands only until there is one.
NO_LOCK = "lock"

# With a start but no brightness, this many events without a sign of the spot count against it.
EVENTS_TO_DROP_A_START = 20_000
# After a lock is given up, the search favours a spot like it for this long.
_EVENTS_OF_REACQUISITION = 20_000
# Once our spot is given up, something else must have shone for this long to be taken instead.
_PHOTONS_TO_DEFECT = 1000
_EVENTS_FOR_A_NARROW_SPOT = 4096, 2**17


class Quest(NamedTuple):
    """Which search a job belongs to."""

    number: int
    began: int
    """The history's count."""
    last_seen: LastSeen | None = None
    head_start: int = 0
    """How many events from before it began may be searched too."""
    shortest: int = 0
    """At first, no fewer events are looked at together."""


class Found(NamedTuple):
    spot: Spot
    is_same_spot: bool = False
    beacon: Beacon | None = None


class Search:
    """The maps that it keeps from look to look only save time. If they are lost, it starts over."""

    def __init__(self, quest: Quest, state: LoopState, finder: Finder, light: LightLearner) -> None:
        self.quest, self._state, self._finder, self._light = quest, state, finder, light
        self._history, self._schedule = state.history, Schedule(quest.head_start)
        spot = state.settings.spot.model_copy(update={"pulse_rate": state.pulse_rate})
        self._pulses = PulseSearch(spot, state.mask, state.history)
        self._checks_at, seen = _EVENTS_FOR_A_NARROW_SPOT[0], quest.last_seen
        self._reacquisition = seen and Reacquisition(finder, state.history, state.mask, seen)
        self._due = quest.began + self._schedule.next_wait()
        finder.sweep.forget()
        finder.refusal = None

    def look(self) -> Found | int:
        """A spot, or else the history's count at which to look again."""
        state, finder, quest, schedule = self._state, self._finder, self.quest, self._schedule
        # A frame brings many events at once, and is searched once, and whole.
        late = max(self._history.count - self._due, 0)
        searched = schedule.searched = schedule.searched + late
        is_young = searched < quest.head_start + _EVENTS_OF_REACQUISITION
        reacquisition, start = self._reacquisition if is_young else None, state.start
        if reacquisition is None:
            forget_others(state)
        self._light.surroundings.measure_floor(EVENTS_FOR_STRIPES[0])
        fewest = max(quest.shortest * is_young, late, self._light.timing.events_to_show_a_rate())
        lengths = sorted(length for length in set(schedule.windows()) if length >= fewest)
        if lengths and self._light.surroundings.map_stripes(lengths[-1]):
            finder.sweep.forget()
        found = (self._find(length, reacquisition) for length in lengths)
        spot = next(filter(None, found), None)
        beacon = None if spot else self._pulses.look()
        if beacon and (pulsed := finder.find(beacon.window, start, trials=beacon.trials)):
            return Found(pulsed, beacon=beacon)
        if spot is None and state.readers.lock.presumed and start is not None:
            spot = finder.find_at_start(self._history.last(searched), start)
            if searched >= EVENTS_TO_DROP_A_START:
                drop_the_start(state)
        elif spot is None and reacquisition is None:
            spot = finder.find_restless(start)
        # What spills from a masked pixel can pass for a spot.
        if (spot.width < 1 and state.mask.hot) if spot else searched >= self._checks_at:
            self._checks_at *= 2
            self._check_for_a_narrow_spot(searched)
        if spot is not None:
            return Found(spot, reacquisition is not None and reacquisition.is_like(spot))
        self._light.contradictions.warn(NO_LOCK, finder.refusal)
        self._due = self._history.count + schedule.next_wait()
        return self._due

    def _find(self, length: int, reacquisition: Reacquisition | None) -> Spot | None:
        window = self._history.last(length)
        spot = reacquisition and reacquisition.find(window)
        if spot is None:
            spot = self._finder.find(window, self._state.start, patient=True)
            if spot and reacquisition and spot.fit.run.photons < _PHOTONS_TO_DEFECT:
                return None
        return unless_another(spot, self._state)

    def _check_for_a_narrow_spot(self, searched: int) -> None:
        if self._finder.finds_hot_pixels:
            events = self._history.last(min(searched, _EVENTS_FOR_A_NARROW_SPOT[1])).events
            warning = narrow_spot_warning(events, self._state.mask.dims)
            self._light.contradictions.warn("detector.find_hot_pixels", warning)


def unless_another(spot: Spot | None, state: LoopState) -> Spot | None:
    """What another spot's model leaves unexplained is not ours."""
    if spot is None or not state.readers.others.count:
        return spot
    x, y = np.subtract(spot.place, state.shift(spot.fit.excerpt.ended))
    return None if state.readers.others.covers((x, y)) else spot
