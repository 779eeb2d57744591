"""The share of the spot that falls on each element, tabulated over the spot's position."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import PhotonlockError
from ..settings.layout import Layout
from ..settings.polygons import signed_area

_REACH = 5.0
_NODES_PER_SIGMA = 5.0
_MOST_ENTRIES = 2**22
_LINE_THICKNESS = 1e-6


class ShareTable(NamedTuple):
    shares: Floats
    """Shaped (rows, columns, elements), to be interpolated bilinearly. Its rim is dark."""
    origin: Floats
    spacing: Floats


def gaussian_share(outline: Floats, places: Floats, spot: Floats) -> Floats:
    """Exactly, for a spot at each of `places`: a sum over the triangles from it to each edge."""
    from scipy.special import owens_t

    whiten = np.linalg.inv(np.linalg.cholesky(spot)).T
    corners, places = outline @ whiten, places @ whiten
    total = np.zeros(places.shape[:-1])
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        if length := math.dist(start, end):
            along, offset = (end - start) / length, start - places
            height = offset @ (along[1], -along[0])
            distance = np.maximum(np.abs(height), 1e-100)
            for sign, reach in ((-1, offset @ along), (1, offset @ along + length)):
                slope = reach / distance
                wedge = np.arctan(slope) / (2 * math.pi) - owens_t(distance, slope)
                total += sign * np.sign(height) * wedge
    return np.maximum(total * np.sign(signed_area(outline)), 0.0)


def share_table(layout: Layout, spot: Floats, dims: int) -> ShareTable:
    return _tabulate(layout, tuple(spot.ravel().tolist()), dims)


@functools.lru_cache(maxsize=4)
def _tabulate(layout: Layout, entries: tuple[float, ...], dims: int) -> ShareTable:
    spot = np.reshape(entries, (2, 2))
    if dims == 1:
        spot = np.diag([spot[0, 0], _LINE_THICKNESS**2])
    corners, reach = np.concatenate(layout.outlines), _REACH * np.sqrt(spot.diagonal())
    origin, extent = corners.min(axis=0) - reach, np.ptp(corners, axis=0) + 2 * reach
    narrowest = math.sqrt(np.linalg.eigvalsh(spot[:dims, :dims])[0])
    affordable = (extent[:dims].prod() * len(layout.outlines) / _MOST_ENTRIES) ** (1 / dims)
    step = max(narrowest / _NODES_PER_SIGMA, affordable)
    if step > narrowest:
        raise PhotonlockError(
            f"spot.sigma = {narrowest:g} is too narrow for this layout: nearly all of its light "
            f"falls on one element wherever it is. The least is about {affordable:.2g}"
        )
    spacing = np.full(2, step)
    if dims == 1:
        origin[1], extent[1], spacing[1] = 0.0, _LINE_THICKNESS, _LINE_THICKNESS
    columns, rows = np.ceil(extent / spacing).astype(int) + 1
    nodes = origin + spacing * np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1)
    # Interpolation blurs by this much, so the tabulated spot is that much sharper.
    sharper = spot - np.diag(spacing**2 / 6)
    shares = np.zeros((rows, columns, len(layout.outlines)))
    for element, outline in enumerate(layout.outlines):
        low, high = outline.min(axis=0) - reach, outline.max(axis=0) + reach
        near = np.all((nodes > low) & (nodes < high), axis=-1)
        shares[near, element] = gaussian_share(outline, nodes[near], sharper)
    return ShareTable(shares, origin, spacing)
