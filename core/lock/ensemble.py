"""The ensemble filter, as seen from the tracker."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..acquisition.elements import Search, Sighting
from ..arrays import Floats
from ..errors import PhotonlockError
from ..estimates import NEVER
from ..estimators.bank import Bank
from ..estimators.particles import Cloud
from ..events import Events
from ..loops.elements import TALLY, Elements, advance
from ..model.lookup import packed_outlines
from ..model.mask import Mask
from ..model.shares import share_table
from ..settings import Settings
from ..settings.layout import layout_of

_EVENTS_TO_DOUBT_A_START = 20_000


class Ensemble:
    """Leaves its mean and covariance in `bank`, where rows and the controller read them.

    The bank's scene must already hold what the settings give.
    """

    def __init__(self, settings: Settings, bank: Bank, watches: Any) -> None:
        detector, tracking, spot = settings.detector, settings.tracker, _require_known(settings)
        mask = Mask(detector)
        try:
            layout = layout_of(detector)
        except ValueError as error:
            raise PhotonlockError(f'tracker.estimator = "ensemble": {error}') from None
        is_masked = mask.covers(*(layout.centres + 0.5).astype(np.int64).T)
        by_area = (settings.background.rate or 0.0) * layout.areas / layout.areas.sum()
        dark = np.array(detector.dark_rates or by_area) * ~is_masked
        table = share_table(layout, spot, detector.dims)
        efficiencies = np.array(detector.efficiencies or 1.0) * ~is_masked
        self._table = table = table._replace(shares=table.shares * efficiencies)
        best_share = float(table.shares.sum(axis=2).max())
        if best_share == 0:
            raise PhotonlockError("the layout is empty: every element is masked or blind")
        outlines = packed_outlines(layout)
        self._elements = Elements(outlines, layout.centres, dark, is_masked, best_share)
        self._settings, self._bank, self._watch = settings, bank, watches[0]
        self._parts = bank.design, bank.models, bank.memory, watches
        self._rng = np.random.default_rng(tracking.seed)
        learns = settings.spot.rate is None
        self._cloud = Cloud.of(bank.design, tracking.particles, len(dark), learns, self._rng)
        self._search = Search(table, dark, settings.spot.rate, tracking.false_lock)
        self._tallies, self._counts = np.zeros(1, TALLY), np.zeros(len(dark))
        self._tally: Any = self._tallies[0]
        self._start, self._is_starting = tracking.start, False
        bank.model["pixel_variance"] = layout.areas.mean() / 12
        watch = self._watch
        watch["given_background"], watch["brightness"], watch["poll_at"] = dark.sum(), 1.0, NEVER
        watch["coast_least"] = watch["coast_most"] = math.inf if tracking.bare else tracking.coast

    def begin(self, t: int) -> None:
        """Start afresh at `t`: from `tracker.start` the first time, and after that by searching."""
        watch = self._watch
        watch["following"] = watch["presumed"] = watch["coasting"] = False
        watch["grain"], self._tally["events"], self._tally["began"] = NEVER, 0, t
        self._is_starting = self._start is not None

    def advance(
        self, events: Events, shifts: Any, mask_bits: Any, grids_schedule: Any, grid_rows: Any
    ) -> int:
        """Take in some of `events`, and return how many."""
        if self._is_starting and len(events):
            self._take_start(_shift_at(shifts, 0))
        tally, array = self._tally, (self._table, self._elements, self._tallies, self._counts)
        stream = events, shifts, mask_bits, grids_schedule, grid_rows
        taken = advance(*self._parts, self._cloud, *array, *stream)
        if tally["is_due"]:
            tally["is_due"], t = False, int(events[taken - 1]["t"])
            self._watch["presumed"] &= tally["events"] < _EVENTS_TO_DOUBT_A_START
            if sighting := self._search.look(self._counts, int(tally["began"]), t):
                self._adopt(sighting, t, _shift_at(shifts, taken - 1))
        return taken

    def _take_start(self, shift: Floats) -> None:
        tracking, rate, t = self._settings.tracker, self._settings.spot.rate, self._tally["began"]
        sigma, place = tracking.start_sigma, np.array(self._start) - shift
        spread = self._bank.scene.spot if sigma is None else sigma**2 * np.eye(2)
        self._start, self._is_starting = self._start if tracking.bare else None, False
        if rate is None:
            self._bank.start(int(t), (place[0], place[1]), spread)
            self._watch["presumed"] = True
        else:
            self._lock(int(t), place + self._scatter(spread), np.full(1, rate), shift)

    def _adopt(self, sighting: Sighting, t: int, shift: Floats) -> None:
        search, rng, count = self._search, self._rng, self._settings.tracker.particles
        picks = rng.choice(len(search.places), count, p=sighting.probabilities)
        # The counts show the spot's mean place over the window, and it has moved on since.
        wander = self._bank.scene.diffusion**2 * sighting.seconds / 3
        if self._settings.motion.model != "wander":
            wander = self._bank.scene.spot[0, 0] / 4
        places = search.places[picks] + self._scatter(np.diag(search.spacing**2 / 4 + wander))
        doubt = 2 / math.sqrt(max(sighting.photons, 4.0))
        rates = sighting.rates[picks] * np.exp(doubt * rng.standard_normal(count))
        self._lock(t, places - shift, rates, shift)

    def _lock(self, t: int, places: Floats, rates: Floats, shift: Floats) -> None:
        bank, watch, states = self._bank, self._watch, self._cloud.states
        dims, size = bank.design.dims, bank.design.states
        rate = self._settings.spot.rate or float(rates.mean())
        bank.scene = replace(bank.scene, signal_rate=rate)
        states[:dims], states[size:] = places.T[:dims], np.log(rates)
        if size > dims:
            states[dims:size] = self._scatter(bank.unseen_covariance()).T
        spread = np.atleast_2d(np.cov(states[:size]))[np.triu_indices(size)]
        bank.resume(t, np.concatenate([[1.0], states[:size].mean(axis=1), spread]))
        watch["following"], watch["presumed"], watch["coasting"] = True, False, False
        watch["since"] = watch["lit"] = self._tally["began"] = t
        watch["doubt"] = watch["dim_evidence"] = self._tally["events"] = 0
        watch["seen_rate"] = rate * self._elements.best_share
        watch["visible"], watch["absorbed"] = 1.0, shift

    def _scatter(self, covariance: Floats) -> Floats:
        count = self._settings.tracker.particles
        draws = self._rng.multivariate_normal(np.zeros(len(covariance)), covariance, count)
        return draws - draws.mean(axis=0)


def _shift_at(shifts: Any, index: int) -> Floats:
    return np.array(shifts[index]) if len(shifts) else np.zeros(2)


def _require_known(settings: Settings) -> Floats:
    """Returns the spot's shape."""
    shape = settings.spot.shape
    needed = {
        "spot.sigma": shape,
        "background.rate (or detector.dark_rates)": (
            settings.detector.dark_rates or settings.background.rate
        ),
        "motion.diffusion": settings.motion.F or settings.motion.diffusion,
    }
    if settings.tracker.bare:
        needed |= {"spot.rate": settings.spot.rate, "tracker.start": settings.tracker.start}
    missing = [name for name, value in needed.items() if value is None]
    if missing or shape is None:
        learns = "nothing with tracker.bare" if settings.tracker.bare else "only spot.rate"
        raise PhotonlockError(
            f'tracker.estimator = "ensemble" learns {learns}, so it needs {", ".join(missing)}'
        )
    return shape
