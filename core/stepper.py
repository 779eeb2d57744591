"""Chooses the compiled loop that the settings call for, and passes on what it reports."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .compiler.jit import bound
from .errors import PhotonlockError
from .estimates import Grids
from .estimators.bank import Bank
from .estimators.knocks import KNOCKS, Knock
from .events import Events
from .evidence.journal import UPDATE
from .lock.supervisor import Supervisor
from .loops.events import advance
from .settings import Settings
from .stream.history import EVENTS_PER_PASS


class Stepper:
    """What is switched off is passed to the loop as None, so that it is not even compiled."""

    def __init__(
        self, settings: Settings, bank: Bank, supervisor: Supervisor, grids: Grids
    ) -> None:
        _refuse_mixtures(settings)
        self.on_knock: Callable[[Knock], None] | None = None
        self.on_updates: Callable[[Any], None] | None = None
        self.knocks = 0
        self._supervisor, self._grids = supervisor, grids
        self.parts = bank.design, bank.models, bank.memory, supervisor.watches
        is_bare = settings.tracker.bare and settings.tracker.block == 1
        self._trail = None if is_bare else supervisor.learner.trail
        self._fades = True if settings.spot.fading_time else None
        self._knocks = self._journal = self._block = self.ensemble = None
        self._locks = 0
        self._loop = bound(advance, *self.parts)
        if settings.motion.knock_rate:
            self._knocks = np.zeros(1, KNOCKS)
            self._knocks["rate"] = settings.motion.knock_rate
            self._knocks["variance"] = settings.motion.knock_size**2
        if settings.tracker.block > 1:
            from .loops.blocks import advance_in_blocks

            self._loop = bound(advance_in_blocks, *self.parts)
            self._block = np.zeros((2, settings.tracker.block), np.float32)
        if settings.tracker.estimator == "ensemble":
            from .lock.ensemble import Ensemble

            self.ensemble = Ensemble(settings, bank, supervisor.watches)

    def step(self, events: Events, shifts: Any) -> int:
        """Take in some of `events`, and return how many."""
        supervisor, grids = self._supervisor, self._grids
        mask, schedule, rows = supervisor.mask, grids.schedule, grids.rows
        if self.ensemble is not None:
            return self.ensemble.advance(events, shifts, mask.bits, schedule, rows)
        arguments: Any = (
            self._trail,
            mask.bits,
            mask.rectangles,
            events,
            shifts,
            schedule,
            rows,
        )
        if self._block is not None:
            return self._loop(*arguments, self._block)
        if self._knocks is None and self.on_updates is None:
            return self._loop(*arguments, None, self._fades, None)
        return self._step_and_report(arguments)

    def _step_and_report(self, arguments: tuple[Any, ...]) -> int:
        watch, knocks = self._supervisor.watch, self._knocks
        if self.on_updates is not None and self._journal is None:
            self._journal = np.zeros(EVENTS_PER_PASS, UPDATE)
        if knocks is not None and self._locks != self._supervisor.locks:
            self._locks = self._supervisor.locks
            knocks["weight"], knocks["broad"], knocks["t"] = 0.0, 0.0, watch["since"]
        watch["logged"] = 0
        everything: Any = *self.parts, *arguments, knocks, self._fades, self._journal
        taken = advance(*everything)
        if self.on_updates is not None and self._journal is not None and watch["logged"]:
            self.on_updates(self._journal[: watch["logged"]])
        if knocks is not None and knocks[0]["is_news"]:
            knocks["is_news"], self.knocks = False, self.knocks + 1
            if self.on_knock is not None:
                self.on_knock(Knock(*knocks[["at", "dx", "dy"]].item()))
        return taken


def _refuse_mixtures(settings: Settings) -> None:
    tracking = settings.tracker
    extras = {
        "motion.knock_rate": settings.motion.knock_rate,
        "spot.fading_time": settings.spot.fading_time,
        "tracker.block": tracking.block > 1,
    }
    chosen = [name for name, value in extras.items() if value]
    if tracking.block > 1 and len(chosen) > 1:
        raise PhotonlockError(f"{chosen[0]} works event by event, so tracker.block must be 1")
    if chosen and tracking.estimator != "best-half":
        raise PhotonlockError(f'{chosen[0]} needs tracker.estimator = "best-half"')
