"""Following before finding: a search for spots too dim and restless for any one place to stand out.

A map for each width sums the odds over every path that a spot could have taken, from every moment
at which it could have lit up (the Shiryaev-Roberts rule). Each event adds a little prior odds, so
an even background makes the sum pass 1 no more often than that little says.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..events import Events
from ..model.mask import Mask
from ..plan import plan
from ..settings import Settings
from ..stream.history import DEPTH, History
from .odds_map import OddsMap
from .sighting import Sighting
from .unevenness import uneven_evidence

# Any σ between them is within 30% of one, which loses little evidence.
_WIDTHS = 0.8 * 1.7 ** np.arange(5)
# With fewer cells across, a spot is not to be told from an uneven background.
_FEWEST_CELLS_ACROSS = 12
# With more, a spot's first photons would have left the history by the time that it shows.
_MOST_CELLS = 2**15
# The scan has the rest.
_SHARE_OF_FALSE_LOCKS = 0.5
# A spot is most often there from the first, so a search begins with this many events' odds.
_EVENTS_OF_HEAD_START, _MOST_HEAD_START = 1_000_000, 1e-4
_MOST_STEPS_REDONE, _STEPS_TO_JUDGE_THE_BACKGROUND = 40, 160
# The spot's own smear is unevenness too.
_UNEVENNESS_ALLOWED = 5.0
# Odds that are spread farther than this are those of a ridge, unless they trail by these nats.
_RIVAL_WIDTHS, _EXCESS_OVER_A_RIVAL = 6.0, 4.0
# Odds that have grown this far and still give no lock are those of a lasting feature.
_HOPELESS = 40.0
# A rest is this many times as long as the trouble has lasted.
_REST, _STEPS_OF_A_FIRST_REST = 4, 30


@dataclass
class _Level:
    odds: OddsMap
    seen: int = 0
    """The history's count, as far as the map has got. Ahead of it, the map is resting."""
    woke: int = 0
    """The history's count when the map was last started."""
    judged_from: int = 0
    """And when the background may have become as it is now."""
    margin: float = -math.inf
    """The logarithm of the odds."""
    bar: float = 0.0
    """The margin at which to look into it next."""


class Sweep:
    def __init__(self, settings: Settings, mask: Mask, history: History) -> None:
        self._mask, self._history = mask, history
        self._widths, self._levels = _widths(settings, mask), list[_Level]()
        share = _SHARE_OF_FALSE_LOCKS / max(len(self._widths), 1)
        false_lock = settings.tracker.false_lock
        self._inflow = share * false_lock
        self._head_start = share * min(_EVENTS_OF_HEAD_START * false_lock, _MOST_HEAD_START)
        self._began = 0
        self._rectangles = 0
        """How many the mask had when the maps were started, or 0 if they are yet to be."""

    def forget(self) -> None:
        """Begin afresh at the next `look`."""
        self._rectangles = 0

    def look(self) -> Sighting | None:
        """Take in the new events. A spot that is passed over is sighted again later."""
        count = self._history.count
        began = self._began = self._began if self._rectangles else count
        # What has been masked since may have passed for a spot.
        if self._widths and self._rectangles != len(self._mask.rectangles):
            self._rectangles, live = len(self._mask.rectangles), self._mask.live_pixels()
            self._levels = [_Level(OddsMap(live, width)) for width in self._widths]
            for level in self._levels:
                level.judged_from = began
                is_young = count - began < _MOST_STEPS_REDONE * level.odds.events_per_step
                self._restart(level, began if is_young else count, is_young)
        for level in self._levels:
            if count - level.seen >= level.odds.events_per_step:
                level.margin = level.odds.take_in(self._history.last(count - level.seen).events)
                level.seen = count
        due = [level for level in self._levels if level.margin > level.bar]
        if not due:
            return None
        return self._look_into(max(due, key=lambda level: level.margin))

    def _look_into(self, level: _Level) -> Sighting | None:
        odds, margin, place = level.odds, level.margin, level.odds.likeliest()
        length = min(_STEPS_TO_JUDGE_THE_BACKGROUND * odds.events_per_step, DEPTH)
        events, share_kept = self._last_live(length, self._history.count - level.judged_from)
        unevenness = uneven_evidence(events, self._mask, odds.width) / share_kept
        shortfall = unevenness - _UNEVENNESS_ALLOWED - margin
        level.bar = margin + max(1 + margin / 8, shortfall / 2)
        is_alone = margin - odds.beyond(place, _RIVAL_WIDTHS) > _EXCESS_OVER_A_RIVAL
        if level.bar > _HOPELESS:
            self._rest(level)
        is_sighted = is_alone and shortfall < 0 and len(events) > 0
        return Sighting(odds.width, place, events) if is_sighted else None

    def _last_live(self, count: int, searched: int) -> tuple[Events, float]:
        """Up to `count` unmasked events of the last `searched`, and the share of them kept."""
        length = count
        while True:
            events = self._history.last(min(length, searched)).events
            live = events.compress(self._mask.passes(events))[-count:]
            if len(live) == count or len(events) < length:
                return live, max(len(live) / count, len(events) / searched)
            length *= 2

    def _rest(self, level: _Level) -> None:
        count, step = self._history.count, level.odds.events_per_step
        if count - level.woke > _STEPS_TO_JUDGE_THE_BACKGROUND * step:
            # Trouble after a long calm may be passing light.
            wakes = level.judged_from = count + _STEPS_OF_A_FIRST_REST * step
        else:
            wakes = count + _REST * (count - level.judged_from)
        self._restart(level, wakes, False)

    def _restart(self, level: _Level, at: int, has_head_start: bool) -> None:
        level.odds.start(has_head_start * self._head_start, self._inflow)
        level.seen, level.woke, level.margin, level.bar = at, at, -math.inf, 0.0


def _widths(settings: Settings, mask: Mask) -> list[float]:
    if not plan(settings).sweep:
        return []
    widest = min(mask.width, mask.height) / _FEWEST_CELLS_ACROSS
    narrowest = math.sqrt(mask.width * mask.height / _MOST_CELLS)
    return [width for width in _WIDTHS.tolist() if narrowest <= width <= widest]
