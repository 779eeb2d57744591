"""Starts, checks and ends the following of a beacon's pulses, and notices bursts of events."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Ints
from ..estimators.bank import Bank
from ..events import SECOND
from ..evidence.pulses import GATE_WIDTHS, Train
from ..evidence.readers import Readers
from ..settings import Spot
from ..stream.bursts import FEWEST_BURSTS, pause_between_bursts
from ..stream.history import History
from .trains import FEWEST_PULSES, fit_train, propose, slips

PHOTONS_TO_TIME = 1000

_HARMONICS, _MOST_SLIPS = 16, 2000
# In nats, beyond what the number of trials explains.
_EVIDENCE = 15.0
_FAR_WIDER = 1.5
_EVENTS_FOR_BURSTS = 8192


class Timing:
    def __init__(self, spot: Spot, bank: Bank, readers: Readers, history: History) -> None:
        self._spot, self._bank, self._readers, self._history = spot, bank, readers, history
        readers.lock.period = int(min(SECOND / spot.pulse_rate, 1e18)) if spot.pulse_rate else 0

    def follow(self, train: Train, photons: float, events: int) -> None:
        """It was fitted to this many photons, among the last `events`."""
        history, times = self._history, self._history.whole(events).events["t"]
        is_first = not self._readers.pulses.width
        self._readers.pulses.follow(
            train, max(photons, 1.0), max(int(times[-1] - times[0]), 1) / SECOND
        )
        history.set_aside(history.set_aside_lately(events) & is_first | ~train.passes(times))
        self._set_duty(GATE_WIDTHS * train.width)

    def notice_bursts(self) -> None:
        """Pulses and frames have a period of their own, which already excuses their pauses."""
        lock = self._readers.lock
        times = self._history.whole(0 if lock.period else _EVENTS_FOR_BURSTS).events["t"]
        lock.between_bursts = int(pause_between_bursts(np.diff(times)))

    def events_to_show_a_rate(self) -> int:
        """Within one burst the light seems far brighter than it is. 0 if there are no bursts."""
        pause, newest = int(self._readers.lock.between_bursts), self._history.whole(1).events["t"]
        if not pause or not len(newest):
            return 0
        return self._history.count_since(int(newest[0]) - FEWEST_BURSTS * pause)

    def stop(self) -> None:
        if self._readers.pulses.width:
            self._readers.pulses.width = 0.0
            self._history.set_aside(np.zeros(0, bool))
            self._set_duty(1.0)

    def review(self, times: Ints) -> Iterator[None]:
        """From the recent events near the spot: find the pulses, or measure their width again."""
        spot, pulses = self._spot, self._readers.pulses
        times = times[slips(spot, 1.0) * (times[-1] - times) < _MOST_SLIPS * SECOND]
        seconds = int(times[-1] - times[0]) / SECOND
        if seconds * (spot.pulse_rate or 0.0) < FEWEST_PULSES:
            return
        found = yield from propose(times, (0 * times, 0 * times), spot, _HARMONICS)
        train, evidence, photons = fit_train(times, found.hertz, found.error, spot)
        trials = (1 + slips(spot, seconds) / train.width) / train.width
        if evidence < _EVIDENCE + math.log(trials):
            return
        # A gate that was far too narrow has let the phase drift about within the pulse.
        if train.width > _FAR_WIDER * pulses.width:
            self.follow(train, photons, self._history.count_since(int(times[0]) - 1))
        else:
            pulses.width = train.width
            self._set_duty(GATE_WIDTHS * train.width)

    def _set_duty(self, duty: float) -> None:
        """The background that counts is what comes through the gate."""
        model, readers = self._bank.model, self._readers
        factor, model.duty = duty / model.duty, duty
        model.background_density *= factor
        readers.rates.local_noise *= factor
        readers.review.density *= factor
        readers.window.surround = round(readers.window.surround * min(factor, 1.0))
        self._bank.scene = self._bank.scene
