"""Learns what else shines near the spot: noisy lines, and other spots."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..compiler.jit import in_python
from ..estimators.bank import Bank
from ..events import EVENT, SECOND
from ..evidence.lock import shortest_silence
from ..evidence.rates import SURROUND_WIDTHS
from ..evidence.readers import Readers
from ..evidence.track import PRIOR, SECONDS
from ..model.mask import Mask
from ..model.mixture import Mixture
from ..model.noise import NoiseMap
from ..plan import plan
from ..settings import Settings
from ..stream.history import NO_SHIFTS, History, Window
from .decomposition import Decomposer
from .fit import at_once
from .noisy_lines import map_noisy_lines
from .sources import Sources
from .view import Path, View

# In the spot's widths: how far a view reaches, and where another spot is forgotten.
VIEW_WIDTHS, _FORGOTTEN_WIDTHS = 12.0, 16.0
# Of the detector's longer side.
_WIDEST_VIEW = 0.6
_PHOTONS_OF_A_GAP = 60.0
_FEWEST_ENTRIES = 4
# A view also reaches this many widths of the widest blob that the lock has seen.
_BLOB_WIDTHS = 5.0


class Seen(NamedTuple):
    sources: Sources
    view: View
    decomposer: Decomposer
    blur: float
    """The variance by which the view is wider than the spot."""


def view_reach(width: float, mask: Mask) -> float:
    return max(min(VIEW_WIDTHS * width, _WIDEST_VIEW * max(mask.width, mask.height)), 3 * width)


class Surroundings:
    def __init__(
        self, settings: Settings, bank: Bank, readers: Readers, history: History, mask: Mask
    ) -> None:
        self.noise = NoiseMap(settings.detector.size)
        self._bank, self._readers, self._history, self._mask = bank, readers, history, mask
        self._widest, self._finds_lines = 0.0, plan(settings).noisy_lines

    def compile(self) -> None:
        events, mask = np.zeros(64, EVENT), self._mask
        events["t"] = np.arange(len(events))
        map_noisy_lines(events, mask, self.noise)
        path = Path(events["t"].copy(), np.zeros((len(events), 2)), 1)
        if view := View.of(Window(events, NO_SHIFTS), path, 8.0, mask, 0.0):
            at_once(Decomposer(view, 0.0).steps(self.expected(len(events))))

    def begin(self) -> None:
        """A lock begins."""
        self._widest = 0.0

    @property
    def reach(self) -> float:
        """How far from the spot any view, or other spot, may lie."""
        others, own = (
            self._readers.others,
            VIEW_WIDTHS / SURROUND_WIDTHS * self._readers.window.surround_reach,
        )
        return max(own, _BLOB_WIDTHS * self._widest, others.reach if others.count else 0.0) + 2

    def use_dark(self, rates: np.ndarray) -> None:
        self.noise.use_dark(rates)
        self._readers.background.is_mapped = True
        self._history.set_aside(np.zeros(0, bool))

    def map_lines(self, count: int) -> bool:
        """Look for them among the last `count` events. True if the map has changed much."""
        history, noise, background = self._history, self.noise, self._readers.background
        events = history.whole(count).events
        if not (self._finds_lines and map_noisy_lines(events, self._mask, noise)):
            return False
        background.is_mapped = noise.rate > 0
        self.measure_floor(count)
        density = noise.at(events)
        chances = np.random.default_rng(0).random(len(events))
        is_noise = chances * (density + background.floor + self._own_density(count)) < density
        history.set_aside(np.where(density > 0, is_noise, False) | history.set_aside_lately(count))
        return True

    def measure_floor(self, count: int) -> None:
        """The flat background, from the pixels that the map leaves quietest."""
        events, mask = self._history.whole(count).events, self._mask
        if self._readers.background.is_mapped and len(events) > 1:
            seconds = max(int(events[-1]["t"] - events[0]["t"]), 1) / SECOND
            density = self.noise.at(events.compress(mask.passes(events)))
            self._readers.background.floor = self.noise.floor_under(density, seconds)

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

    def look(self, photons: float, afresh: bool) -> Generator[None, None, Seen | None]:
        """At the time of the last `photons`. If not `afresh`, it begins from the picture."""
        model, width = self._bank.model, self._bank.scene.width(self._mask.dims)
        while path := self._path(photons):
            window = self._history.last(self._history.count_since(int(path.times[0])))
            reach = view_reach(max(width, self._widest * _BLOB_WIDTHS / VIEW_WIDTHS), self._mask)
            view = View.of(window, path, reach, self._mask, float(model.pixel_variance))
            if view is None or not view.counts.any():
                break
            blur = self._bank.variance + view.pixel_variance
            decomposer = Decomposer(view, blur)
            yield
            found = yield from decomposer.steps(
                self.expected(model.seen_rate * view.seconds, afresh)
            )
            self._widest = max(self._widest, float(found.mixture.widths.max()))
            # A glow that fills the view would pass for a narrower halo.
            if view_reach(self._widest * _BLOB_WIDTHS / VIEW_WIDTHS, self._mask) < 1.2 * reach:
                if (sources := Sources.of(found, view)) is None:
                    break
                if sources.others:
                    window = self._history.last(self._history.count_since(int(path.times[0])))
                    sources = sources.without_ghosts(window.events["t"], path.offsets(window))
                return Seen(sources, view, decomposer, blur)
        return None

    def follow_others(self, seen: Seen, photons: float) -> None:
        if seen.sources.others and (path := self._path(photons)):
            self.take_on(seen.sources, seen.view.seconds, path)

    def take_on(self, sources: Sources, seconds: float, path: Path) -> None:
        """Follow the other spots that this many `seconds` along `path` have shown."""
        history, others, dims = self._history, self._readers.others, self._mask.dims
        for other in sources.others:
            variance = float(other.covariance.diagonal()[:dims].mean())
            x, y = path.places[-1] + other.centroid
            others.add(int(path.times[-1]), (x, y), variance, other.light / seconds)
        others.ours[:] = path.places[-1]
        widths = np.sqrt([spot.covariance[0, 0] for spot in (sources.own, *sources.others)])
        farthest = max(other.reach(4.0) for other in sources.others)
        others.reach = max(_FORGOTTEN_WIDTHS * widths.max(), farthest)
        count = history.count_since(int(path.times[0]))
        is_foreign = sources.is_foreign(path.offsets(history.whole(count)))
        history.set_aside(history.set_aside_lately(count) | is_foreign)

    def forget_others(self) -> None:
        if self._readers.others.count:
            self._readers.others.count = 0
            self._history.set_aside(np.zeros(0, bool))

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
