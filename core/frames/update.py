"""One frame's update of the posterior, the lock and the track."""

import math
from typing import Annotated

from ..arrays import Floats, Ints, Point
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record, Records
from ..estimators.block import absorb
from ..estimators.filtering import bank_position_at, position_at
from ..estimators.steps import loosen
from ..evidence.journal import Journal, log_update
from ..evidence.lock import TESTED_BRIGHTNESS
from ..evidence.readers import Readers
from ..evidence.response import check_frame_response
from ..evidence.track import add_measurement
from ..evidence.whiteness import weigh_miss
from ..model.design import Design
from ..model.modes import follow_frequencies, line_offset, move_on
from ..model.parameters import Model
from ..model.propagation import step_over
from ..stream.mirror import MirrorState, Move, whole_shift
from .fitting import OUTLIER, Fit, Symmetric, fit_frame, inverse, plus, times
from .patch import Arrays, Patch, to_cells, to_pixels

DARK, UNSURE, LIT = range(3)
"""UNSURE is a frame that leaves the estimate alone, though the spot is still thought to be lit."""
USUAL, FIT, SPARE = range(3)
"""The records of `Fit` that an update is given."""
SIGHTS = 1024
SIGHT_T, SIGHT_X, SIGHT_Y, SIGHT_NOISE = range(4)

# The lock and the mirror's guard count in photons. A frame that is worth more counts as this many.
MOST_PHOTONS = 192.0

# Chance gives a miss of this χ² once in millions of frames, once the motion has been learnt.
_JUMP, _FRAMES_TO_TRUST_THE_MOTION = 30.0, 8
# In nats. A spot at its usual brightness takes the CUSUM this high about as rarely.
CUSUM_TO_COAST = 5.0
_DIMMEST, _FITS, _MOST_LEFT_OUT = 0.02, 0.25, 0.25
# One frame raises the usual light only as if it were this many times as bright.
_BRIGHTEST = 5.0
_FRAMES_REMEMBERED, _MOMENTS = 16, 8
# Frames differ by chance, so only more scatter than this, over the usual, counts as more noise.
_NOISIER = 1.5
# With this much dispersion, the light itself moves about its beam from frame to frame.
_SPECKLED = 4.0


class Following(Record):
    """What the loop carries from frame to frame. Times are in nanoseconds."""

    detector: Annotated[Ints, 2]
    period: int
    longest_step: int
    exposure: float
    """As a share of the period."""
    wander: float
    """The diffusivity from one frame to the next, which blurs an exposure."""
    extra_noise: float
    """The variance that frames' places have beyond their fits' own, in px²."""
    mean_shift: Annotated[Floats, 2]
    """The mirror's, over the exposure."""
    has_jumped: bool
    frames: int
    """Those of this lock in which the spot was seen."""
    dark_frames: int
    noise: float
    """The usual variance of a frame's place."""
    photons_per_light: float
    photons_per_level: float
    photons_of_floor: float
    """These three turn the usual fit into photons a frame."""
    photons_per_value: float
    sights: Annotated[Floats, (SIGHTS, 4)]
    """A ring of where each of those frames put the spot, less the mirror's shift and any lines."""


@kernel
def aim(
    design: Design,
    models: Records[Model],
    memory: Floats,
    mirrors: Records[MirrorState],
    moves: Records[Move],
    records: Records[Following],
    patches: Records[Patch],
    t: int,
    period: int,
) -> tuple[int, int, int, int]:
    """The left, top, width and height of the pixels that the update may read."""
    following, patch = records[0], patches[0]
    following.period, following.mean_shift[0], following.mean_shift[1] = period, 0.0, 0.0
    for moment in range(_MOMENTS if mirrors[0].moves > 1 or len(mirrors) > 1 else 0):
        apart = following.exposure * period * ((moment + 0.5) / _MOMENTS - 0.5)
        shift = whole_shift(mirrors, moves, t + int(apart))
        following.mean_shift[0] += shift[0] / _MOMENTS
        following.mean_shift[1] += shift[1] / _MOMENTS
    place = position_at(design, models[0], memory, t)
    for axis in range(2):
        side, cell = following.detector[axis], patch.cell[axis]
        length, at = (
            min(2 * patch.size[axis] * cell, side),
            place[axis] + following.mean_shift[axis],
        )
        first = min(at - length / 2, side - length)
        patch.corner[axis], patch.extent[axis] = int(first) if first > 0 else 0, length
    return patch.corner[0], patch.corner[1], patch.extent[0], patch.extent[1]


@kernel
def observe(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    records: Records[Following],
    patches: Records[Patch],
    fits: Records[Fit],
    journal: Journal | None,
    arrays: tuple,
    t: int,
) -> int:
    """Call `aim`, and fill the pixels, first. Returns DARK, UNSURE or LIT."""
    model, readers, following, patch = models[0], all_readers[0], records[0], patches[0]
    usual, fit, shot = fits[USUAL], fits[FIT], readers.shot
    x, y, xx, xy, yy = position = bank_position_at(design, model, memory, t)
    prior = xx, xy, yy if design.dims == 2 else 1.0
    landing = _widened(prior, shot.jitter + blur_of(design, model, following))
    usual.place[0] = to_cells(patch, 0, _near(x + following.mean_shift[0], following.detector[0]))
    usual.place[1] = to_cells(patch, 1, _near(y + following.mean_shift[1], following.detector[1]))
    per_x, per_y = 1 / patch.cell[0], 1 / patch.cell[1]
    in_cells = _scaled(_widened(landing, 1e-12), per_x, per_y)
    fit_frame(patch, Arrays(*arrays), usual, in_cells, fit, fits[SPARE])
    seen = (
        to_pixels(patch, 0, fit.seen[0]) - following.mean_shift[0],
        (to_pixels(patch, 1, fit.seen[1]) - following.mean_shift[1]) * (design.dims - 1),
    )
    more = patch.noise[3] * max((fit.scatter + 0.5) / (usual.scatter + 0.5) / _NOISIER, 1.0)
    own = inverse((fit.information[0], fit.information[1], fit.information[2]))
    own = _scaled(own, more**0.5 / per_x, more**0.5 / per_y)
    evidence = _evidence(fit, usual.light, more) if fit.left_out < _MOST_LEFT_OUT else -math.inf
    speckled = 1 - 1 / patch.noise[3] if patch.noise[3] > _SPECKLED else 0.0
    outcome = take_sight(
        design,
        model,
        memory,
        readers,
        following,
        journal,
        t,
        position,
        seen,
        own,
        evidence,
        speckled,
    )
    if outcome == LIT:
        _follow_the_light(readers, following, usual, fit)
    return outcome


@inlined
def blur_of(design: Design, model: Model, following: Following) -> float:
    """A frame shows the mean place over its exposure, and not the place at its middle."""
    is_wander = not (design.is_velocity or design.is_linear)
    wander = model.modes.diffusivity[0] + model.diffusivity * is_wander
    wander = max(wander, following.wander) if is_wander and not model.modes.count else wander
    return wander * model.frame_time * following.exposure / 12 + following.extra_noise


@inlined
def take_sight(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    following: Following,
    journal: Journal | None,
    t: int,
    position: tuple[float, float, float, float, float],
    seen: Point,
    own: Symmetric,
    evidence: float,
    speckled: float,
) -> int:
    """The light was predicted at `position`, and `seen` at a place with its `own` covariance.

    `evidence` is for its being lit, and `speckled` the share of that covariance which is speckle's.
    """
    (x, y, xx, xy, yy), shot, blur = position, readers.shot, blur_of(design, model, following)
    prior = xx, xy, yy if design.dims == 2 else 1.0
    miss, noise = (seen[0] - x, seen[1] - y), _widened(own, shot.jitter + blur)
    pull = times(inverse(plus(prior, noise)), miss)
    chi_squared = miss[0] * pull[0] + miss[1] * pull[1]
    if not _is_lit(model, readers, following, t, evidence if chi_squared < math.inf else -math.inf):
        return DARK
    has_jumped = following.has_jumped
    following.has_jumped = chi_squared > _JUMP * (
        1 + _FRAMES_TO_TRUST_THE_MOTION / (following.frames + 1)
    )
    if following.has_jumped:
        if not has_jumped:
            return UNSURE
        leap = miss[0] ** 2 + miss[1] ** 2
        loosen(design, memory, leap)
        prior = _widened(prior, leap)
        pull = times(inverse(plus(prior, noise)), miss)
    step, information = step_over(design, model, memory, max(t - model.t, 0)), inverse(noise)
    lines = line_offset(model.modes)
    absorb(design, model, memory, step, times(information, miss), information, (0.0, 0.0))
    if model.modes.count:
        move_on(model.modes, (0.0, 0.0) if following.has_jumped else pull)
        follow_frequencies(model.modes)
    model.t, move = t, times(prior, pull)
    left = miss[0] - move[0], miss[1] - move[1]
    add_measurement(readers.track, t, (x + move[0], y + move[1]), left)
    weigh_miss(readers.whiteness, chi_squared, design.dims, readers.track.count)
    readers.lock.calling |= readers.whiteness.is_wanted
    variance = own[0] if design.dims == 1 else (own[0] + own[2]) / 2
    speckle = variance * speckled
    _note_shot(readers, t, pull, _widened(prior, shot.jitter), _widened(own, blur), speckle)
    sight = following.sights[following.frames % SIGHTS]
    sight[SIGHT_T], sight[SIGHT_NOISE] = (t - readers.track.began) * 1e-9, variance
    sight[SIGHT_X], sight[SIGHT_Y] = seen[0] - lines[0], seen[1] - lines[1]
    _follow_the_noise(model, readers, following, variance)
    shift = following.mean_shift[0], following.mean_shift[1]
    if shift[0] or shift[1] or readers.response.photons or readers.response.bin:
        worth = min(model.spot[0] / (prior[0] + noise[0]), MOST_PHOTONS)
        gain = prior[0] / (prior[0] + noise[0])
        check_frame_response(design, model, readers.response, seen, miss, worth, gain, shift)
    if journal is not None:
        log_update(design, model, memory, journal[0], t, shift, False)
        readers.journalled = 1
    return LIT


@inlined
def _evidence(fit: Fit, usual: float, dispersion: float) -> float:
    """The log-likelihood ratio for a spot against none, with the fitted light as a Poisson count.

    A spot that is plainly there is lit, even if it is much dimmer than usual.
    """
    light, tested = fit.seen_light, TESTED_BRIGHTNESS * usual
    quantum = max((fit.light_variance - fit.dark_variance) / fit.light, 1e-6 * fit.dark_variance)
    floor = fit.dark_variance / quantum
    ratio = ((light + floor) * math.log1p(tested / floor) - tested) / (quantum * dispersion)
    is_plain = light * light > OUTLIER**2 * dispersion * fit.light_variance
    is_plain &= light > _DIMMEST * usual and (fit.misfit < _FITS * light or fit.scatter < _NOISIER)
    return max(ratio, CUSUM_TO_COAST) if is_plain else ratio


@inlined
def _is_lit(model: Model, readers: Readers, following: Following, t: int, evidence: float) -> bool:
    """Time with no frame is no darkness, so a coast is counted in frames."""
    lock = readers.lock
    cusum = lock.cusum - evidence if evidence > -math.inf else math.inf
    lock.coasting = cusum > 0 if lock.coasting else cusum > CUSUM_TO_COAST
    lock.cusum = min(max(cusum, 0.0), CUSUM_TO_COAST)
    following.dark_frames = (following.dark_frames + 1) * lock.coasting
    faded = following.longest_step - following.longest_step // _FRAMES_REMEMBERED
    lock.period = following.longest_step = max(faded, following.period, t - lock.since)
    lock.since, lock.lit = t, t - following.dark_frames * following.period
    lock.dim_evidence, model.frame_time = -math.inf, following.period * 1e-9
    return not lock.coasting


@inlined
def _note_shot(
    readers: Readers, t: int, pull: Point, prior: Symmetric, noise: Symmetric, speckle: float
) -> None:
    """The row follows a speckled frame's light, with a bar that covers the beam's axis."""
    shot, landing = readers.shot, readers.shot.jitter + speckle
    shot.t, shot.offset[0], shot.offset[1] = t, landing * pull[0], landing * pull[1]
    xx, xy, yy = noise if speckle else inverse(plus(inverse(prior), inverse(noise)))
    shot.covariance[0], shot.covariance[1], shot.covariance[2] = xx, xy, yy


@inlined
def _follow_the_noise(
    model: Model, readers: Readers, following: Following, variance: float
) -> None:
    following.frames += 1
    gain, period = 1 / min(following.frames, _FRAMES_REMEMBERED), following.period * 1e-9
    following.noise += gain * (min(variance, 4 * following.noise) - following.noise)
    noise = following.noise + following.extra_noise + readers.shot.jitter
    model.measured_information = 1 / (noise * period)
    model.seen_rate = min(model.spot[0] / noise, MOST_PHOTONS) / period
    readers.window.age += model.seen_rate * period


@inlined
def _follow_the_light(readers: Readers, following: Following, usual: Fit, fit: Fit) -> None:
    gain = 1 / min(following.frames, _FRAMES_REMEMBERED)
    light = min(max(fit.seen_light, 0.0), _BRIGHTEST * usual.light)
    usual.light = max(usual.light + gain * (light - usual.light), usual.light / 2)
    usual.scatter += gain * (fit.scatter - usual.scatter)
    # One flash changes nothing. The fit has already weighed its tilt against the usual one.
    if usual.is_anew or not fit.is_anew:
        usual.plane[0] += (1.0 if fit.is_anew else gain) * (fit.plane[0] - usual.plane[0])
        usual.plane[1], usual.plane[2] = fit.plane[1], fit.plane[2]
    usual.is_anew = fit.is_anew
    shot, period = readers.shot, following.period * 1e-9
    shot.signal_rate = usual.light * following.photons_per_light / period
    floor = following.photons_of_floor + usual.plane[0] * following.photons_per_level
    shot.background_rate = max(floor, 0.0) / period


@inlined
def _near(place: float, side: int) -> float:
    """A prediction may be anywhere, or NaN."""
    return min(place, 2.0 * side) if place > -side else -side


@inlined
def _widened(matrix: Symmetric, variance: float) -> Symmetric:
    return matrix[0] + variance, matrix[1], matrix[2] + variance


@inlined
def _scaled(matrix: Symmetric, x: float, y: float) -> Symmetric:
    return matrix[0] * x * x, matrix[1] * x * y, matrix[2] * y * y
