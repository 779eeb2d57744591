"""Takes every way of finding a spot in turn, until one of them does."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ..acquisition.finder import Finder, Spot
from ..acquisition.narrow_spot import narrow_spot_warning
from ..acquisition.pulse_search import Beacon, PulseSearch
from ..acquisition.reacquisition import Reacquisition
from ..acquisition.schedule import Schedule
from ..arrays import Point
from ..evidence.readers import Readers
from ..learning.learner import Learner
from ..model.mask import Mask
from ..settings import Settings
from ..stream.history import History

EVENTS_FOR_LINES = 512, 4096

# With a start but no brightness, this many events without a sign of the spot count against it.
EVENTS_TO_DOUBT_A_START = 20_000
# After a lock is given up, the search favours a spot like it for this long.
_EVENTS_OF_REACQUISITION = 20_000
# Once our spot is given up, something else must have shone for this long to be taken instead.
_PHOTONS_TO_DEFECT = 1000
_EVENTS_FOR_A_NARROW_SPOT = 4096, 2**17
# A narrower source is looked for inside a spot of at least this σ, with this share of it or less.
_WIDE, _NARROWER, _MOST_EVENTS_TO_NARROW = 3.0, 1 / 3, 2**18


class Found(NamedTuple):
    spot: Spot
    is_same_spot: bool = False
    beacon: Beacon | None = None


class Search:
    """`shift(t)` gives the mirror's shift."""

    def __init__(
        self,
        settings: Settings,
        learner: Learner,
        readers: Readers,
        history: History,
        mask: Mask,
        shift: Callable[[int], Point],
    ) -> None:
        self.finder = Finder(settings, mask, history)
        # There is nowhere to search on a quadrant cell.
        tiny = max(settings.detector.size) <= 3
        self.start = settings.tracker.start or (settings.detector.middle if tiny else None)
        self._pulses = PulseSearch(settings.spot, mask, history)
        self._spot, self._learner, self._readers = settings.spot, learner, readers
        self._history, self._mask, self._shift = history, mask, shift

    def steps(
        self, reacquisition: Reacquisition | None, head_start: int, shortest: int
    ) -> Generator[int, None, Found]:
        """Yields how many events to wait for."""
        finder, surroundings, lock = self.finder, self._learner.surroundings, self._readers.lock
        schedule, checks_at = Schedule(head_start), _EVENTS_FOR_A_NARROW_SPOT[0]
        finder.sweep.forget()
        beacons = self._pulses.looks() if self._spot.pulse_rate else iter(())
        late = 0
        while True:
            if reacquisition is None:
                surroundings.forget_others()
            surroundings.measure_floor(EVENTS_FOR_LINES[0])
            wait = schedule.next_wait()
            due = self._history.count + wait
            yield wait + late
            # A frame brings many events at once, and is searched once, and whole.
            late = max(self._history.count - due, 0)
            searched = schedule.searched = schedule.searched + late
            if searched >= head_start + _EVENTS_OF_REACQUISITION:
                reacquisition, shortest = None, 0
            fewest = max(shortest, late, self._learner.timing.events_to_show_a_rate())
            lengths = sorted(n for n in set(schedule.windows()) if n >= fewest)
            if lengths and surroundings.map_lines(lengths[-1]):
                finder.sweep.forget()
            found = (self._find(length, reacquisition, searched) for length in lengths)
            spot = next(filter(None, found), None)
            beacon = None if spot else next(beacons, None)
            if beacon and (pulsed := finder.find(beacon.window, self.start, trials=beacon.trials)):
                return Found(pulsed, beacon=beacon)
            if spot is None and lock.presumed and self.start is not None:
                spot = finder.find_at_start(self._history.last(searched), self.start)
                lock.presumed = searched < EVENTS_TO_DOUBT_A_START
            elif spot is None and reacquisition is None:
                spot = finder.find_restless(self.start)
            # What spills from a masked pixel can pass for a spot.
            if (spot.width < 1 and self._mask.hot) if spot else searched >= checks_at:
                checks_at *= 2
                self._check_for_a_narrow_spot(searched)
            if spot is not None:
                return Found(spot, reacquisition is not None and reacquisition.is_like(spot))
            self._readers.background.forget_old(self._mask, self._history)

    def unless_another(self, spot: Spot | None) -> Spot | None:
        """What another spot's model leaves unexplained is not ours."""
        if spot is None or not self._readers.others.count:
            return spot
        x, y = np.subtract(spot.place, self._shift(spot.fit.excerpt.ended))
        return None if self._readers.others.covers((x, y)) else spot

    def narrower_source(self, events: int, width: float, information: float) -> Spot | None:
        """A glow is found before a source in it, which has fewer photons but says more."""
        if self.start is not None or self._spot.gaussian is not None or width < _WIDE:
            return None
        window = self._history.last(min(events, _MOST_EVENTS_TO_NARROW))
        spot = self.finder.find(window, is_wanted=lambda peak: peak.cell < 2 * _NARROWER * width)
        if spot is None or spot.width > _NARROWER * width:
            return None
        scene = spot.fit.scene
        return spot if scene.signal_rate / scene.photon_variance() > information else None

    def _find(self, length: int, reacquisition: Reacquisition | None, searched: int) -> Spot | None:
        window = self._history.last(length)
        spot = reacquisition and reacquisition.find(window)
        if spot is None:
            spot = self.finder.find(window, self.start, patient=True, searched=searched)
            if spot and reacquisition and spot.fit.run.photons < _PHOTONS_TO_DEFECT:
                return None
        return self.unless_another(spot)

    def _check_for_a_narrow_spot(self, searched: int) -> None:
        if self.finder.finds_hot_pixels:
            events = self._history.last(min(searched, _EVENTS_FOR_A_NARROW_SPOT[1])).events
            warning = narrow_spot_warning(events, self._mask.dims)
            self._learner.contradictions.warn("detector.find_hot_pixels", warning)
