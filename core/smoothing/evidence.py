"""Events as soft evidence: each counts by the probability that it is signal, given a path."""

import math

import numpy as np

from ..arrays import Floats
from .nodes import Nodes

_LEAST_EFFICIENCY = 0.25


def signal_odds(nodes: Nodes, beliefs: Floats) -> tuple[Floats, Floats]:
    """Each event's odds of being signal, and its squared distance from the spot in widths."""
    axes = nodes["place"].shape[1]
    whiten = _whitening(_spots(nodes) + beliefs[:, :axes, :axes])
    miss = np.einsum("nij,nj->ni", whiten, nodes["place"] - beliefs[:, -1, :axes])
    distance = (miss**2).sum(axis=1)
    peak = np.einsum("nii->ni", whiten).prod(axis=1) / (2 * math.pi) ** (axes / 2)
    return nodes["signal_to_noise"] * peak * np.exp(-distance / 2), distance


def soft_sights(nodes: Nodes, path: Floats) -> Floats:
    """Gaussian sights with the slope, and on average the curvature, of the likelihood at `path`.

    Weighting by the signal probability alone has the right slope but claims too much: not
    knowing which events are signal costs information.
    """
    axes = nodes["place"].shape[1]
    odds, distance = signal_odds(nodes, path)
    signal = odds / (1 + odds)
    ambiguity = float(np.sum(signal * (1 - signal) * distance)) / axes
    efficiency = max(1 - ambiguity / max(float(signal.sum()), 1e-300), _LEAST_EFFICIENCY)
    centre = path[:, -1, :axes]
    seen = centre + (nodes["place"] - centre) / efficiency
    rows = _whitening(_spots(nodes)) * np.sqrt(efficiency * signal)[:, None, None]
    return np.concatenate([rows, np.einsum("nij,nj->ni", rows, seen)[:, :, None]], axis=2)


def _spots(nodes: Nodes) -> Floats:
    axes = nodes["place"].shape[1]
    return nodes["spot"][:, [[0, 1], [1, 2]]][:, :axes, :axes]


def _whitening(covariances: Floats) -> Floats:
    """The inverses of their Cholesky factors, in closed form: LAPACK is slow on tiny matrices."""
    whiten, xx = np.zeros(covariances.shape), covariances[:, 0, 0]
    whiten[:, 0, 0] = xx**-0.5
    if covariances.shape[1] == 2:
        lean = covariances[:, 0, 1] / xx
        whiten[:, 1, 1] = (covariances[:, 1, 1] - lean * lean * xx) ** -0.5
        whiten[:, 1, 0] = -lean * whiten[:, 1, 1]
    return whiten
