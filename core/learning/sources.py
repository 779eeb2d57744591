"""Which blobs are our spot, which are other spots, and which are only a glow."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Point
from ..model.mixture import LIGHT, Mixture
from .decomposition import Decomposition

# Blobs nearer than this many of their widths are one spot.
_LINK = 3.2
# A blob this many times as wide as the sharpest is a glow or a ridge, and may not move with it.
_GLOW = 6.0
# Of our spot's light. What is fainter, like the rings round a core, is part of its picture if it
# is within this many of the core's widths.
_FAINTEST_OTHER, _RINGS = 0.15, 8.0
# Anything flatter is unevenness.
_LEAST_CONTRAST = 0.5


class Sources(NamedTuple):
    own: Mixture
    others: list[Mixture]
    rest: Mixture
    """All that is not `own`."""
    floor: float
    log_likelihood: float

    @classmethod
    def of(cls, fit: Decomposition, place: Point = (0.0, 0.0)) -> "Sources":
        """Ours is the one at `place`."""
        mixture = fit.mixture
        light, widths = mixture.blobs[:, LIGHT], mixture.widths
        labels = _linked(mixture, np.ones(len(mixture), bool))
        is_own = labels == _nearest(mixture, labels, place)
        core = widths[np.argmax(is_own * light / widths**2)]
        labels = _linked(mixture, widths < _GLOW * core)
        is_own, others = labels == _nearest(mixture, labels, place), []
        least, glow = _FAINTEST_OTHER * light[is_own].sum(), mixture[labels < 0]
        for label in sorted(set(labels[~is_own].tolist()) - {-1}):
            spot = mixture[labels == label]
            if spot.light < least:
                is_own |= (labels == label) & (np.hypot(*(spot.centroid - place)) < _RINGS * core)
            elif spot.peak > _LEAST_CONTRAST * (fit.floor + glow.density(*spot.centroid)):
                others.append(spot)
        return cls(mixture[is_own], others, mixture[~is_own], fit.floor, fit.log_likelihood)

    def is_foreign(self, offsets: Floats) -> Flags:
        """For events at these rows of x and y: at random, as likely as each is another spot's."""
        x, y = offsets[0], offsets[1] * (self.own.dims - 1)
        foreign = sum(other.density(x, y) for other in self.others)
        total = self.floor + self.own.density(x, y) + self.rest.density(x, y)
        return np.random.default_rng(0).random(len(x)) * total < foreign


def _linked(mixture: Mixture, is_used: Flags) -> np.ndarray:
    """A label for each blob, which those of one spot share. It is −1 if the blob is not used."""
    distances = np.linalg.norm(mixture.places - mixture.places[:, None], axis=2)
    links = distances < _LINK * np.sqrt(np.outer(mixture.widths, mixture.widths))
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
