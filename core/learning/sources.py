"""Which blobs are our spot, which are other spots, and which are only background."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, Point
from ..model.mixture import LIGHT, Mixture, middles_of
from .decomposition import Decomposition
from .view import View

# Blobs nearer than this many of their widths are one spot. At twice that, a chain of this many
# spots is one mottled source.
_LINK, _CHAIN = 3.2, 4
# A blob this many times as wide as the spot is a glow or a ridge, and may not move with it.
_GLOW = 6.0
# Of our spot's light. What is fainter, like the rings round a core, is part of its picture if it
# is within this many of the core's widths.
_FAINTEST_OTHER, _RINGS = 0.15, 8.0
# Anything flatter is unevenness.
_LEAST_CONTRAST = 0.5
# So is a blob that is not this many times as bright as the top tenth of the view's outskirts.
_OVER_THE_OUTSKIRTS, _BRIGHT_OUTSKIRTS = 2.0, 0.1
# So is one that is fainter than the floor, and than this share of our spot.
_SHARE_OF_OURS, _LEAST_SEEN = 0.25, 0.3
# While another spot shines, ours must have this share of its mean rate.
_SHARE_MEANWHILE, _LONGEST_GAP_IN_MEDIANS = 0.4, 4.0
_NODES, _REACH_OF_A_SHARE = 128, 5.0


class Sources(NamedTuple):
    own: Mixture
    others: list[Mixture]
    background: Mixture
    """The blobs that are neither."""
    rest: Decomposition
    """All that is not `own`."""

    @classmethod
    def of(cls, fit: Decomposition, view: View, place: Point, width: float) -> "Sources | None":
        """Ours is the one at `place`, of about this `width`. None if only background is there."""
        mixture = fit.mixture
        light, widths = mixture.blobs[:, LIGHT], mixture.widths
        sharpest = int(np.argmax(mixture.densities(*np.array(place)) / widths**2))
        is_light = _stands_out(fit, view, place, sharpest) & (widths < _GLOW * width)
        if not is_light[sharpest]:
            return None
        labels = _linked(mixture, is_light, _LINK, width)
        is_own, others = labels == _nearest(mixture, labels, place), []
        core = widths[np.argmax(is_own * light / widths**2)]
        least, glow = _FAINTEST_OTHER * light[is_own].sum(), mixture[labels < 0]
        for label in sorted(set(labels[~is_own].tolist()) - {-1}):
            spot = mixture[labels == label]
            # The optics that made the core make nothing much sharper, but a warm pixel does.
            if spot.light < least and 2 * spot.widths.max() > core:
                is_own |= (labels == label) & (np.hypot(*(spot.centroid - place)) < _RINGS * core)
            elif spot.peak > _LEAST_CONTRAST * (fit.floor + glow.density(*spot.centroid)):
                others.append(label)
        background = mixture[~is_own & ~np.isin(labels, others)]
        spots = [mixture[labels == label] for label in others]
        return cls(mixture[is_own], spots, background, fit._replace(mixture=mixture[~is_own]))

    @property
    def floor(self) -> float:
        return self.rest.floor

    @property
    def has_a_better(self) -> bool:
        """Whether another spot is as sharp as ours, and plainly brighter."""
        own = self.own
        return any(
            other.peak > own.peak and other.light - own.light > 3 * (other.light + own.light) ** 0.5
            for other in self.others
        )

    def joined(self) -> tuple["Sources", Mixture]:
        """With any chain that our spot is a link of as ours, and the chain however short it is."""
        if not self.others:
            return self, self.own
        spots = sum((other.as_one for other in self.others), self.own.as_one)
        is_linked = _linked(spots, np.ones(len(spots), bool), 2 * _LINK)[1:] == 0
        chain = sum(compress(self.others, is_linked), self.own)
        if 1 + is_linked.sum() < _CHAIN:
            return self, chain
        others = list(compress(self.others, ~is_linked))
        rest = self.rest._replace(mixture=sum(others, self.background))
        return Sources(chain, others, self.background, rest), chain

    def without_former_places(self, times: Ints, offsets: Floats) -> "Sources":
        """What shone only while ours did not was ours, before or after a jump."""
        # On a coarse clock, the order of the events still says what shone when.
        ticks, firsts = np.unique(times - times[0], return_index=True)
        spread = np.interp(np.arange(len(times)), firsts, ticks)
        shares, others = self._share_of([self.own], offsets), []
        # Ours gets a share of the background even while it is dark.
        in_the_dark = shares @ (1 - shares) / max(shares.sum(), 1e-300)
        own = np.cumsum(shares)
        least = (in_the_dark + _SHARE_MEANWHILE * (1 - in_the_dark)) * own[-1] / max(ticks[-1], 1)
        for other in self.others:
            its = np.flatnonzero(self._share_of([other], offsets) > 0.5)
            gaps, meanwhile = np.diff(spread[its]), np.diff(own[its])
            is_lit = gaps <= _LONGEST_GAP_IN_MEDIANS * np.median(gaps) if len(gaps) else gaps > 0
            if meanwhile[is_lit].sum() >= least * gaps[is_lit].sum():
                others.append(other)
        return self._replace(others=others)

    def is_foreign(self, offsets: Floats) -> Flags:
        """For events at these rows of x and y: at random, as likely as each is another spot's."""
        shares = self._share_of(self.others, offsets)
        return np.random.default_rng(0).random(len(shares)) < shares

    def _share_of(self, spots: list[Mixture], offsets: Floats) -> Floats:
        if offsets.shape[1] > _NODES**2:
            # A long view holds a million events, and weighing each would stall the loop.
            step = 2 * max(spot.reach(_REACH_OF_A_SHARE) for spot in spots) / _NODES
            nodes = step * (np.indices((_NODES, _NODES), np.float64).reshape(2, -1) - _NODES // 2)
            table = np.pad(self._share_of(spots, nodes).reshape(_NODES, _NODES), 1)
            x, y = (offsets / step + (_NODES // 2 + 1.5)).clip(0, _NODES + 1).astype(int)
            return table[x, y]
        x, y = offsets[0], offsets[1] * (self.own.dims - 1)
        total = self.own.density(x, y) + self.rest.density(x, y) + 1e-300
        return sum(spot.density(x, y) for spot in spots) / total


def _stands_out(fit: Decomposition, view: View, place: Point, ours: int) -> Flags:
    """A spot's light falls off on every side, unlike a step, a ramp or a ridge."""
    if len(mixture := fit.mixture) == 1:
        return np.ones(1, bool)
    x, y = np.meshgrid(*map(middles_of, view.edges), indexing="ij")
    is_seen = view.live_areas > view.areas / 2
    x, y, areas = x[is_seen], y[is_seen], view.live_areas[is_seen]
    densities = mixture.densities(x, y)
    is_outer = np.maximum(abs(x - place[0]), abs(y - place[1])) > view.reach / 2
    outskirts = 0.0
    if is_outer.any():
        outer, weights = densities[is_outer].sum(axis=1), areas[is_outer]
        quantile = 1 - _BRIGHT_OUTSKIRTS ** (view.dims / 2)
        outskirts = np.quantile(outer, quantile, weights=weights, method="inverted_cdf")
    peaks = densities.max(axis=0, initial=0.0)
    # A few events by an edge can be made into the tail of any blob beyond it.
    is_off = areas @ densities < _LEAST_SEEN * mixture.blobs[:, LIGHT]
    peaks[is_off & (np.arange(len(peaks)) != ours)] = 0.0
    return peaks > max(
        _OVER_THE_OUTSKIRTS * outskirts, min(fit.floor, _SHARE_OF_OURS * peaks[ours])
    )


def _linked(mixture: Mixture, is_used: Flags, widths: float, pixels: float = 0.0) -> np.ndarray:
    """A label that blobs within so many of their `widths`, or `pixels`, share. −1 if not used."""
    distances = np.linalg.norm(mixture.places - mixture.places[:, None], axis=2)
    links = distances < np.maximum(widths * np.sqrt(np.outer(*[mixture.widths] * 2)), pixels)
    reached = np.linalg.matrix_power(links & is_used & is_used[:, None], len(mixture))
    return np.where(is_used, reached.argmax(axis=1), -1)


def _nearest(mixture: Mixture, labels: np.ndarray, place: Point) -> int:
    """That of the spot which, as one Gaussian, is the brightest at `place`."""

    def brightness(label: int) -> float:
        spot = mixture[labels == label]
        apart, covariance = spot.centroid - place, spot.covariance
        distance = apart @ np.linalg.solve(covariance, apart)
        return float(np.log(spot.light**2 / np.linalg.det(covariance)) - distance)

    return max(sorted(set(labels.tolist()) - {-1}), key=brightness)
