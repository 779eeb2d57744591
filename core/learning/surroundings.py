"""Learns what else shines near the spot: a slope, stripes, and other spots."""

import math
from functools import partial

import numpy as np

from ..arrays import Flags, Floats, Point, Singles
from ..compiler.jit import in_python
from ..events import EVENT, SECOND, Events
from ..evidence.lock import shortest_silence
from ..evidence.rates import SURROUND_WIDTHS
from ..evidence.track import PRIOR, SECONDS
from ..model.mask import pixels_of
from ..model.mixture import Mixture
from ..plan import plan
from ..state import surroundings
from ..state.loop_state import LoopState
from ..stream.history import NO_SHIFTS, Window
from .decomposition import Decomposer, Decomposition
from .sources import Sources
from .speckle import speckle_in
from .stripes import map_stripes
from .survey import VIEW_WIDTHS, WIDEST_WIDTHS, Survey
from .view import Path, View

# In the spot's widths.
_FORGOTTEN_WIDTHS = 16.0
_PHOTONS_OF_A_GAP = 60.0
_FEWEST_ENTRIES = 4
# The least variance of a blob, over that by which speckle moves the light. A finer one would follow
# single speckles.
_FINEST_IN_SPECKLE = 60.0
# Of the estimate's error. A slope that would pull it by less is not worth the loop's time.
_SLIGHT_PULL = 0.1


class Surroundings:
    def __init__(self, state: LoopState) -> None:
        self._state, self._bank, self._readers = state, state.bank, state.readers
        self._history, self._mask, self._noise = state.history, state.mask, state.noise
        self._finds_stripes = plan(state.settings).noisy_rows_and_columns

    def compile(self) -> None:
        events, mask = np.zeros(64, EVENT), self._mask
        events["t"] = np.arange(len(events))
        map_stripes(events, mask, self._noise)
        path = Path(events["t"].copy(), np.zeros((len(events), 2)), 1)
        if view := View.of(Window(events, NO_SHIFTS), path, 8.0, mask, 0.0):
            Decomposer(view, 0.0).fit(Mixture.gaussian(len(events), (0, 0), np.eye(2), mask.dims))

    @property
    def reach(self) -> float:
        """How far from the spot any view, or other spot, may lie."""
        others, own = (
            self._readers.others,
            VIEW_WIDTHS / SURROUND_WIDTHS * self._readers.window.surround_reach,
        )
        widest = self._state.notes.widest_blob
        return max(own, WIDEST_WIDTHS * widest, others.reach if others.count else 0.0) + 2

    def map_stripes(self, count: int) -> bool:
        """Look for them among the last `count` events. True if the map has changed much."""
        state, history, noise = self._state, self._history, self._noise
        events, before = history.whole(count).events, noise.stripes.copy()
        has_changed = self._finds_stripes and map_stripes(events, self._mask, noise)
        if not np.array_equal(noise.stripes, before):
            surroundings.map_stripes(state, noise.stripes.copy())
        if has_changed:
            self.measure_floor(count)
            floor = float(self._readers.background.floor)
            is_noise = _by_chance(noise.at(events), floor + self._own_density(count))
            is_noise |= history.set_aside_lately(count)
            judge = partial(_is_noise, noise.stripes.copy(), floor)
            surroundings.set_aside(state, history.count, is_noise, judge)
        return has_changed

    def measure_floor(self, count: int) -> None:
        """The flat background, from the pixels that the map leaves quietest."""
        events, mask = self._history.whole(count).events, self._mask
        if self._readers.background.is_mapped and len(events) > 1:
            seconds = max(int(events[-1]["t"] - events[0]["t"]), 1) / SECOND
            density = self._noise.at(events.compress(mask.passes(events)))
            surroundings.set_floor(self._state, self._noise.floor_under(density, seconds))

    def recount(self, events: Events, signal_rate: float) -> None:
        """Measure the background afresh, now that part of it is known to be something else."""
        began, ended = int(events[0]["t"]), int(events[-1]["t"])
        count = int(self._mask.passes(events).sum()) - signal_rate * (ended - began) / SECOND
        surroundings.recount_background(self._state, began, ended, max(count, 0.0))

    def _own_density(self, count: int) -> Floats | float:
        if not self._readers.lock.following or (path := self._path(math.inf)) is None:
            return 0.0
        offsets = path.offsets(self._history.whole(count))
        return self.expected(float(self._bank.model.seen_rate)).density(*offsets)

    def expected(self, light: float, is_plain: bool = False) -> Mixture:
        """Our spot as a view would show it, or its Gaussian if it `is_plain`."""
        bank = self._bank
        spot = bank.gaussian if is_plain else bank.mixture
        return spot.with_light(light).blurred(bank.variance + bank.model.pixel_variance)

    @property
    def blur(self) -> float:
        """The variance by which a view is wider than the spot."""
        return self._bank.variance + float(self._bank.model.pixel_variance)

    def look(self, photons: float, afresh: bool) -> Survey | None:
        """At the time of the last `photons`. If not `afresh`, it begins from the picture."""
        model, notes = self._bank.model, self._state.notes
        if (path := self._path(photons)) is None:
            return None
        window = self._history.last(self._history.count_since(int(path.times[0])))
        spot, pixels = self.expected(float(model.seen_rate), afresh), float(model.pixel_variance)
        blur = max(self.blur, _FINEST_IN_SPECKLE * notes.speckle)
        seen = Survey.of(
            window, path, self._mask, pixels, spot, self._state.width, blur, notes.widest_blob
        )
        notes.widest_blob = seen.widest if seen else notes.widest_blob
        return seen

    def speckle(self, gaussian: Decomposition, events: int) -> float:
        """Among the last `events` of the lock, over the time for which the filter remembers."""
        history = self._history
        if (path := self._path(events)) is None:
            return 0.0
        window = history.last(min(history.count_since(int(path.times[0])), events))
        memory = SECOND / (max(self._bank.information) * self._bank.variance + 1e-300)
        stride = memory * len(path.times) / max(path.times[-1] - path.times[0], 1)
        window = window.only(self._mask.passes(window.events))
        steps = math.ceil(min(stride, len(path.times)))
        # A prediction's variance is up to twice the estimate's.
        return speckle_in(window, path, gaussian, steps, 2 * self._bank.variance)

    def take_the_slope(self, seen: Survey) -> None:
        own, plane = seen.sources.own, seen.plane
        slope = 0.0 if plane is None else math.hypot(*plane[1:]) * seen.sources.floor
        pull = 8 * slope * own.width**2 / own.as_one.peak
        is_felt = pull > _SLIGHT_PULL * math.sqrt(self._bank.variance)
        if is_felt or self._readers.background.is_sloped:
            surroundings.set_plane(self._state, plane if is_felt else None)

    def take_on(self, seen: Survey, origin: Point | None = None) -> None:
        """Follow the other spots in it."""
        history, dims = self._history, self._mask.dims
        sources, seconds, path = seen.sources, seen.view.seconds, seen.path
        spots = [
            surroundings.Other(
                other.centroid, other.covariance.diagonal()[:dims].mean(), other.light / seconds
            )
            for other in sources.others
        ]
        widths = np.sqrt([spot.covariance[0, 0] for spot in (sources.own, *sources.others)])
        farthest = max(other.reach(4.0) for other in sources.others)
        reach = max(_FORGOTTEN_WIDTHS * widths.max(), farthest)
        surroundings.follow_others(self._state, spots, reach, origin)
        count = history.count_since(int(path.times[0]))
        is_foreign = history.set_aside_lately(count) | _is_foreign(
            sources, path, history.whole(count)
        )
        last = path._replace(times=path.times[-1:], places=path.places[-1:])
        judge = partial(_is_foreign, sources, last)
        surroundings.set_aside(self._state, history.count, is_foreign, judge)

    def _path(self, photons: float) -> Path | None:
        track, rate = self._readers.track, float(self._bank.model.seen_rate)
        # An entry holds a photon or more.
        entries = track.since(int(max(track.first, track.count - photons - _FEWEST_ENTRIES)))
        seconds = entries[:, SECONDS]
        first = np.searchsorted(seconds, seconds[-1:] - photons / rate).sum()
        entries = entries[max(min(first, len(entries) - _FEWEST_ENTRIES), 0) :]
        if len(entries) < _FEWEST_ENTRIES:
            return None
        times = int(track.began) + np.rint(entries[:, SECONDS] * SECOND).astype(np.int64)
        gap = min(_PHOTONS_OF_A_GAP * SECOND / rate + 2 * self._shortest_silence(), 1e18)
        return Path(times, entries[:, PRIOR : PRIOR + 2].copy(), int(gap))

    def _shortest_silence(self) -> int:
        return int(in_python(shortest_silence)(self._readers.lock))


def _by_chance(foreign: Singles, rest: Floats | float) -> Flags:
    """For events at which other light has these densities: as likely as each is that light's."""
    return np.random.default_rng(0).random(len(foreign)) * (foreign + rest) < foreign


def _is_noise(stripes: Singles, floor: float, window: Window) -> Flags:
    x, y = pixels_of(window.events)
    return _by_chance(stripes[0, x] + stripes[1, y], floor)


def _is_foreign(sources: Sources, path: Path, window: Window) -> Flags:
    return sources.is_foreign(path.offsets(window))
