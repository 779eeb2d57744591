"""Chooses the size of a block for `tracker.block = "auto"`, from what has been learnt."""

import math

from .estimators.bank import Bank
from .estimators.particles import Elements, information_at
from .events import SECOND
from .evidence.readers import Readers
from .learning.advice import MAX_BLOCK, block_seconds
from .plan import Plan

# Any longer would save no time worth having, and would delay the response to a jump.
_LONGEST_SECONDS = 0.002
_SHARE_OF_THE_MEMORY, _SPAN_OVER_USUAL = 0.7, 1.3
# With fewer photons, or a looser estimate than they give, one verdict does affect the next.
_FEWEST_PHOTONS = 16
_RATE_CHANGE = 1.5
_PHOTONS_TO_TRY_AGAIN = 1024


class Pacer:
    """`elements` are the ensemble's, if that is the estimator."""

    def __init__(self, plan: Plan, bank: Bank, readers: Readers, elements: Elements | None) -> None:
        self._bank, self._readers, self._elements = bank, readers, elements
        self._given = given = plan.block
        readers.pace.fix(1 if given == "auto" or elements else given)
        readers.pace.reads_open_blocks = given == "auto" or elements is not None
        self.chooses = given == "auto" or bool(elements and given > 1)

    def choose(self) -> None:
        """Call only at points that the events themselves fix."""
        readers, pace, model = self._readers, self._readers.pace, self._bank.model
        age, rate = float(readers.window.age), float(model.seen_rate)
        is_ready = readers.lock.is_calm
        was_single, pace.size = pace.size == 1, 1
        pace.due = age + max(age * is_ready, _PHOTONS_TO_TRY_AGAIN)
        pace.least_rate, pace.most_rate = rate / _RATE_CHANGE, rate * _RATE_CHANGE
        if is_ready and self._given != "auto":
            pace.size = int(self._given)
        elif is_ready and (seconds := self._seconds()):
            events = rate * model.visible + self._background() * model.duty
            pace.size = int(min(seconds * events, MAX_BLOCK))
            pace.span = round(_SPAN_OVER_USUAL * seconds * SECOND)
        if was_single and pace.size > 1 and not pace.count:
            readers.track.stride = readers.track.left = 1
            self._bank.collapse()

    def _seconds(self) -> float:
        """Those of a block, or 0 if there should be none."""
        bank, model = self._bank, self._bank.model
        information = max(bank.information[: bank.design.dims])
        if self._elements:
            place = bank.leading_position + self._readers.response.absorbed
            information = information_at(self._elements, float(model.signal_rate), place)
        if not information > 0:
            return 0.0
        seconds = _SHARE_OF_THE_MEMORY * block_seconds(information, bank.dynamics)
        seconds = min(seconds, _LONGEST_SECONDS)
        # Blocks know only a Gaussian on a level floor, and a pulse would be cut in two.
        readers = self._readers
        is_plain = not (model.picture.count or readers.background.is_sloped or readers.lock.period)
        is_bright = seconds * information * model.spot[0] >= _FEWEST_PHOTONS
        return seconds if is_plain and is_bright else 0.0

    def _background(self) -> float:
        background = self._readers.background
        known = float(background.known)
        return background.measured(int(self._readers.lock.since)) if math.isnan(known) else known
