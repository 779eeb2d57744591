"""Search and lock on a few large elements, where the ensemble is the estimator."""

import math
from dataclasses import replace

import numpy as np

from ..acquisition.elements import Search, Sighting
from ..arrays import Floats
from ..estimates import NEVER, Estimate
from ..estimators.bank import Bank
from ..estimators.particles import Cloud, Elements
from ..jobs.search import EVENTS_TO_DROP_A_START
from ..learning.fit import usual_diffusion
from ..loops.elements import EVENTS_PER_LOOK, Array, Tally
from ..model.given import with_given
from ..settings import Settings
from .supervisor import Supervisor


class Ensemble:
    """It answers the tracker as a `Supervisor` does. The bank's scene must hold what is given.

    The loop leaves the ensemble's mean and covariance in `bank`, where all else reads them.
    """

    def __init__(self, settings: Settings, bank: Bank, supervisor: Supervisor) -> None:
        self._supervisor, readers, shift = supervisor, supervisor.readers, supervisor.shift
        detector, tracking, spot = settings.detector, settings.tracker, settings.spot.gaussian
        assert spot is not None, "the plan refuses an ensemble with no width"
        elements = Elements.of(settings, spot)
        learns_dark = not detector.dark_rates and settings.background.rate is None
        self._settings, self._bank, self._readers, self._shift = settings, bank, readers, shift
        self._rng = np.random.default_rng(tracking.seed)
        learns = settings.spot.rate is None, learns_dark
        self.cloud = Cloud.of(
            bank.design, tracking.particles, len(elements.dark), learns, self._rng
        )
        self.array = Array(elements, Tally.zeros(), np.zeros(len(elements.dark)))
        self._search = Search(elements, settings.spot.rate, learns_dark, tracking.false_lock)
        self._tally, self._start = self.array.tallies[0], tracking.start
        bank.model.pixel_variance = elements.area / len(elements.dark) / 12
        readers.background.known = math.nan if learns_dark else elements.dark.sum()
        lock = readers.lock
        lock.coast_least = lock.coast_most = math.inf if tracking.bare else tracking.coast

    def begin(self, t: int, _previous: Estimate | None) -> None:
        """From `tracker.start` the first time, and after that by searching."""
        self.search(t)
        if self._start is None:
            return
        tracking, rate = self._settings.tracker, self._settings.spot.rate
        sigma, place = tracking.start_sigma, np.subtract(self._start, self._shift(t))
        spread = self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2)
        self._start = self._start if tracking.bare else None
        if rate is None or self._search.learns_dark:
            self._bank.start(t, (place[0], place[1]), spread)
            self._readers.lock.presumed = True
        else:
            self._set_rate(rate)
            self._lock(t, place + self._scatter(spread))

    def search(self, t: int) -> None:
        self._readers.lock.drop()
        self._readers.pace.size, self._readers.pace.count = 1, 0
        self._readers.lock.grain, self._tally.events, self._tally.began = NEVER, 0, t

    def answer(self, _t: int) -> None:
        lock, tally = self._readers.lock, self._tally
        lock.calling = False
        self._supervisor.review_motion()
        if not tally.events or tally.events % EVENTS_PER_LOOK:
            return
        lock.presumed &= tally.events < EVENTS_TO_DROP_A_START
        unsure_rate = self._bank.model.signal_rate * (self.cloud.dark_row >= 0)
        began, ended = int(tally.began), int(tally.ended)
        if sighting := self._search.look(self.array.counts, began, ended, unsure_rate):
            self._adopt(sighting, ended)

    def take_over(self) -> None:
        """Draw the particles afresh from what blocks have left in the bank."""
        bank, cloud, size = self._bank, self.cloud, self._bank.design.states
        moments, spread = bank.moments(), np.zeros((size, size))
        spread[np.triu_indices(size)] = moments[1 + size :]
        cloud.states[:size] = (
            moments[1 : 1 + size] + self._scatter(spread + np.triu(spread, 1).T)
        ).T
        signal, dark = float(bank.model.signal_rate), float(self.array.elements.dark.sum())
        rates = (
            (cloud.rate_row, signal + dark * (cloud.dark_row >= 0)),
            (cloud.dark_row, dark / signal),
        )
        for row, value in rates:
            if row >= 0:
                cloud.states[row] += math.log(value) - cloud.states[row].mean()
        self._tally.events, self._tally.began = 0, self._readers.lock.since

    def _adopt(self, sighting: Sighting, t: int) -> None:
        search, rng, count = self._search, self._rng, self._settings.tracker.particles
        picks = rng.choice(len(search.places), count, p=sighting.probabilities)
        self._set_rate(self._settings.spot.rate or float(sighting.rates[picks].mean()))
        # The counts show the spot's mean place over the window, and it has moved on since.
        wander = self._bank.scene.diffusion**2 * sighting.seconds / 3
        if self._settings.motion.model != "wander":
            wander = self._bank.scene.spot[0, 0] / 4
        places = search.places[picks] + self._scatter(np.diag(search.spacing**2 / 4 + wander))
        cloud, rates, darks = self.cloud, sighting.rates[picks], sighting.dark_rates[picks]
        error, draws = 2 / math.sqrt(max(sighting.photons, 4.0)), rng.standard_normal((2, count))
        if cloud.rate_row >= 0:
            total = rates + darks * (cloud.dark_row >= 0)
            cloud.states[cloud.rate_row] = np.log(total) + error * draws[0]
        if cloud.dark_row >= 0:
            error = min(math.hypot(error, sighting.dark_error), 1.0)
            cloud.states[cloud.dark_row] = np.log(darks / rates) + error * draws[1]
        search.learns_dark = False
        self._lock(t, places - self._shift(t))

    def _set_rate(self, rate: float) -> None:
        """Any diffusion that is to be learnt starts from what is usual at the first lock's rate."""
        bank, scene = self._bank, replace(self._bank.scene, signal_rate=rate)
        if not self._readers.lock.count:
            usual = usual_diffusion(self._settings.motion.model, math.sqrt(scene.spot[0, 0]), rate)
            scene = with_given(replace(scene, diffusion=usual), self._settings)
        bank.scene = scene

    def _lock(self, t: int, places: Floats) -> None:
        bank, states = self._bank, self.cloud.states
        dims, size = bank.design.dims, bank.design.states
        states[:dims] = places.T[:dims]
        if size > dims:
            states[dims:size] = self._scatter(bank.unseen_covariance()).T
        spread = np.atleast_2d(np.cov(states[:size]))[np.triu_indices(size)]
        bank.resume(t, np.concatenate([[1.0], states[:size].mean(axis=1), spread]))
        self._tally.events, self._tally.began = 0, t
        bank.model.seen_rate = bank.model.signal_rate * self.array.elements.best_share
        self._supervisor.begin_lock(t)

    def _scatter(self, covariance: Floats) -> Floats:
        count = self._settings.tracker.particles
        draws = self._rng.multivariate_normal(np.zeros(len(covariance)), covariance, count)
        return draws - draws.mean(axis=0)
