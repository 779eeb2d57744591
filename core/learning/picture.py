"""Puts the spot's picture in force, once a view shows that it is no Gaussian and that it holds."""

import math

import numpy as np

from ..arrays import Floats
from ..model.mixture import Mixture, bin_edges
from ..model.picture import Picture
from ..model.scene import PIXEL_VARIANCE, photon_variance
from ..plan import plan
from ..state import light
from ..state.loop_state import LoopState
from .decomposition import Decomposer
from .surroundings import Surroundings
from .survey import Survey, best_gaussian
from .view import View

FEWEST_PHOTONS, MOST_PHOTONS = 300, 2**16
REACH_IN_WIDTHS = 4.0

# With an error of this many widths, a view shows the filter's slips more than the spot.
_LOOSEST = 0.55
# With this share of its variance due to them, taking them out leaves nothing to be trusted.
_MOST_BLUR = 0.5
# In nats, and for each blob: by how much a new picture must beat the one in force.
_EVIDENCE_OF_CHANGE, _EVIDENCE_PER_BLOB = 10.0, 5.0
# A view with this share of the photons behind the picture in force is as good.
_AS_MANY = 0.7
_PHOTONS_OF_A_GIVEN_PICTURE = 1e5


class PictureLearner:
    def __init__(self, state: LoopState, surroundings: Surroundings) -> None:
        self.learns = plan(state.settings).learnt_picture
        self._state, self._bank, self._surroundings = state, state.bank, surroundings

    def begin(self, is_same_spot: bool, floor: float) -> None:
        """A lock begins, with this `floor` per photon."""
        state, picture = self._state, self._bank.model.picture
        mixture = state.given_picture or (
            picture.mixture(state.mask.dims) if is_same_spot else None
        )
        light.show_picture(state, Picture.packed(mixture, floor))

    def can_refine(self, photons: float) -> bool:
        return photons >= _AS_MANY * self._state.notes.picture_photons

    def review(self, seen: Survey, is_refinement: bool) -> bool:
        """True if the spot has changed. If not a refinement, the view was fitted afresh."""
        state, bank, own = self._state, self._bank, seen.sources.own
        notes, blur, seconds = state.notes, self._surroundings.blur, seen.view.seconds
        if min(own.light, bank.model.seen_rate * seconds) < FEWEST_PHOTONS:
            return False
        floor = max(seen.sources.floor, 1e-9)
        gaussian = best_gaussian(own, notes.floor_per_photon * own.light or floor)
        notes.speckle = self._surroundings.speckle(gaussian, 2 * MOST_PHOTONS)
        had_one, width = bool(bank.model.picture.count), bank.scene.width(own.dims)
        is_loose = bank.variance > (_LOOSEST * width) ** 2 and not had_one
        is_loose |= blur > _MOST_BLUR * own.width**2
        if not self.learns or is_loose or not (had_one or len(own) > 1 or notes.speckle):
            return False
        if had_one and not is_refinement:
            old, rest = self._surroundings.expected(own.light), seen.sources.rest
            gain = rest.log_likelihood - seen.decomposer.fit_of(old, rest)
            if gain < _EVIDENCE_OF_CHANGE + _EVIDENCE_PER_BLOB * len(own):
                return False
        notes.floor_per_photon = notes.floor_per_photon or floor / own.light
        notes.picture_photons = own.light * (len(own) > 1)
        light.correct_rate(state, own.light / seconds, state.age, floor / seconds)
        light.set_spot(
            state, gaussian.mixture.blurred(-blur - bank.model.pixel_variance).covariance
        )
        picture = own.moved(-gaussian.mixture.centroid).blurred(-blur) if len(own) > 1 else None
        light.show_picture(state, Picture.packed(picture, floor / own.light, bank.variance))
        # A Gaussian is placed less well than the picture, and the difference is their disagreement.
        variance = photon_variance(
            gaussian.mixture.width**2, gaussian.mixture.peak / gaussian.floor
        )
        variance -= float(bank.model.picture.variance.mean()) if picture else variance
        notes.middle_variance = max(variance, 0.0) / own.light
        return not is_refinement


def rendered(mixture: Mixture, step: int = 1) -> Floats:
    """The light's share in each square of `step` pixels, by y and then x, about the position."""
    reach = math.ceil(mixture.reach(REACH_IN_WIDTHS) / step)
    offsets = step * np.arange(-reach, reach + 1.0)
    down = offsets if mixture.dims == 2 else np.zeros(1)
    image = mixture.blurred((step**2 - 1) * PIXEL_VARIANCE).density(offsets, down[:, None])
    return image / image.sum()


def mixture_of(image: Floats, dims: int) -> Mixture:
    """The inverse of `rendered`, for any image of a spot."""
    reach = max(image.shape) / 2 + 1
    edges, shares = bin_edges(reach, dims), image.T / image.sum()
    # Each pixel is spread over its square.
    across, down = (
        np.diff(np.clip(bins[:, None] - (np.arange(side) - side / 2), 0, 1), axis=0)
        for bins, side in zip(edges, shares.shape, strict=True)
    )
    counts = _PHOTONS_OF_A_GIVEN_PICTURE * across @ shares @ down.T
    view = View.of_counts(counts, reach, dims, True)
    flat = view.places.reshape(2, -1)
    spread = np.cov(flat, aweights=counts.ravel(), ddof=0) + PIXEL_VARIANCE * np.eye(2)
    start = Mixture.gaussian(
        counts.sum(), tuple(flat @ counts.ravel() / counts.sum()), spread, dims
    )
    return Decomposer(view, 0.0).fit(start).mixture.blurred(-PIXEL_VARIANCE)
