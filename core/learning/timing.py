"""Starts and checks the following of a beacon's pulses, and notices bursts of events."""

import math
from functools import partial

import numpy as np

from ..arrays import Flags, Ints
from ..events import SECOND
from ..evidence.pulses import Train
from ..state.loop_state import LoopState
from ..state.surroundings import follow_pulses, set_aside, set_pause_between_bursts, set_pulse_width
from ..stream.bursts import FEWEST_BURSTS, pause_between_bursts
from ..stream.history import Window
from .trains import FEWEST_PULSES, fit_train, propose, slips

PHOTONS_TO_TIME = 1000

_HARMONICS, _MOST_SLIPS = 16, 2000
# In nats, beyond what the number of trials explains.
_EVIDENCE = 15.0
_FAR_WIDER = 1.5
_EVENTS_FOR_BURSTS = 8192


class Timing:
    def __init__(self, state: LoopState) -> None:
        self._state, self._spot = state, state.settings.spot
        self._readers, self._history = state.readers, state.history

    def follow(self, train: Train, photons: float, events: int) -> None:
        """It was fitted to this many photons, among the last `events`."""
        history, times = self._history, self._history.whole(events).events["t"]
        is_first = not self._readers.pulses.width
        is_foreign = history.set_aside_lately(events) & is_first | ~train.passes(times)
        set_aside(self._state, history.count, is_foreign, partial(_is_between_pulses, train))
        seconds = max(int(times[-1] - times[0]), 1) / SECOND
        follow_pulses(self._state, train, max(photons, 1.0), seconds)

    def notice_bursts(self) -> None:
        """Pulses and frames have a period of their own, which already excuses their pauses."""
        lock = self._readers.lock
        times = self._history.whole(0 if lock.period else _EVENTS_FOR_BURSTS).events["t"]
        set_pause_between_bursts(self._state, int(pause_between_bursts(np.diff(times))))

    def events_to_show_a_rate(self) -> int:
        """Within one burst the light seems far brighter than it is. 0 if there are no bursts."""
        pause, newest = int(self._readers.lock.between_bursts), self._history.whole(1).events["t"]
        if not pause or not len(newest):
            return 0
        return self._history.count_since(int(newest[0]) - FEWEST_BURSTS * pause)

    def review(self, times: Ints) -> None:
        """From the recent events near the spot: find the pulses, or measure their width again."""
        spot, pulses = self._spot, self._readers.pulses
        times = times[slips(spot, 1.0) * (times[-1] - times) < _MOST_SLIPS * SECOND]
        seconds = int(times[-1] - times[0]) / SECOND
        if seconds * (self._state.pulse_rate or 0.0) < FEWEST_PULSES:
            return
        found = propose(times, (0 * times, 0 * times), spot, _HARMONICS)
        train, evidence, photons = fit_train(times, found.hertz, found.error, spot)
        trials = (1 + slips(spot, seconds) / train.width) / train.width
        if evidence < _EVIDENCE + math.log(trials):
            return
        # A gate that was far too narrow has let the phase drift about within the pulse.
        if train.width > _FAR_WIDER * pulses.width:
            self.follow(train, photons, self._history.count_since(int(times[0]) - 1))
        else:
            set_pulse_width(self._state, train.width)


def _is_between_pulses(train: Train, window: Window) -> Flags:
    return ~train.passes(window.events["t"])
