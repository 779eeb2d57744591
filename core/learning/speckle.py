"""How much a spot's light shifts about within it, beyond what photon noise explains.

Each event is projected on the third-order modes of the spot's Gaussian, about the estimate from
before it. For a rigid spot those projections are independent, whatever its shape. Speckle makes
them agree for a while. It stirs the first order just as much, and there it passes for motion.
"""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..stream.history import Window
from .decomposition import Decomposition
from .view import Path

# The median of three parts takes no single change of shape for speckle.
_PARTS, _FEWEST_SLICES = 3, 36
_STANDARD_ERRORS = 3.0


def speckle_in(
    window: Window, path: Path, gaussian: Decomposition, stride: int, slip: float
) -> float:
    """The variance that it adds to the place, over `stride` steps of the `path`. 0 if none shows.

    `window` has no masked events, and `slip` is the variance of the path's error.
    """
    spot, dims = gaussian.mixture, gaussian.mixture.dims
    apart = path.offsets(window) - spot.centroid[:, None]
    offsets = np.linalg.inv(np.linalg.cholesky(spot.covariance[:dims, :dims])) @ apart[:dims]
    slices = (np.searchsorted(path.times, window.events["t"]) - 1) // stride
    near = np.flatnonzero(((squares := (offsets**2).sum(axis=0)) < 4**2) & (slices >= 0))
    firsts = np.flatnonzero(np.diff(slices[near], prepend=-1))
    if len(firsts) < _FEWEST_SLICES:
        return 0.0
    offsets, squares = offsets[:, near], squares[near]
    shares = 1 / (1 + gaussian.floor / spot.peak * np.exp(squares / 2))
    pulls = shares * offsets
    modes = np.concatenate([pulls, *(pulls * axis * axis for axis in offsets)])
    modes -= modes.mean(axis=1, keepdims=True)
    covariance = modes @ modes.T / len(near) + 1e-9 * np.eye(len(modes))
    modes = np.linalg.inv(np.linalg.cholesky(covariance)) @ modes
    places = np.array([window.events[axis][near[firsts]] for axis in "xy"]) - apart[:, near[firsts]]
    excess, error = _excess(modes[dims:], firsts, places)
    # The path's error stirs the third order too, by the cube of its share of the variance.
    excess -= (slip / spot.width**2) ** 3
    response = np.mean(shares * (1 - (1 - shares) * squares / dims))
    per_event = float(spot.width**2 * covariance.diagonal()[:dims].mean() / response**2)
    # The first order gets from as much, for smooth aberrations, to twice that, for fine grain.
    return math.sqrt(2) * excess * per_event if excess > _STANDARD_ERRORS * error else 0.0


def _excess(modes: Floats, firsts: Ints, places: Floats) -> tuple[float, float]:
    """The mean product of two events of a slice, and its standard error.

    Whatever goes with the spot's `places` on the detector is an edge or a hole, and is left out.
    """
    counts, (x, y) = np.diff(firsts, append=modes.shape[1]), places - places[:, :1]
    is_in = np.arange(len(firsts)) * _PARTS // len(firsts) == np.arange(_PARTS)[:, None]
    terms = (np.array([*is_in, x, y, x * x, y * y]) * counts).T
    sums, squares = (np.add.reduceat(each, firsts, axis=1).T for each in (modes, modes**2))
    fitted, _, rank, _ = np.linalg.lstsq(terms, sums)
    products = (sums - terms @ fitted) ** 2 * (len(firsts) / (len(firsts) - rank)) - squares
    pairs = is_in @ counts**2
    excess = np.median(is_in @ products.mean(axis=1) / pairs)
    return float(excess), math.sqrt(2 / (len(modes) * np.median(pairs)))
