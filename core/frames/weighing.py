"""A frame's update of the position, by pixel and count.

With λ the photons that a pixel is expected to hold, and c its count, Fisher's scoring has

    g = Σ (c / λ − 1) ∇λ        J = Σ ∇λ ∇λᵀ / λ

A one-bit pixel fires with the chance p = 1 − exp(−λ). Then p stands for λ below c, and
(1 − p) / p for 1 / λ in J. The spot's brightness is fitted to each frame too.
"""

import math
from typing import NamedTuple

from ..arrays import Bits, Floats, Point, Singles
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..estimators.block import absorb
from ..estimators.filtering import position_at
from ..estimators.gate_box import draw_box
from ..estimators.steps import loosen
from ..evidence.journal import Journal, log_update
from ..evidence.readers import Readers
from ..evidence.track import add_measurement
from ..evidence.whiteness import weigh_miss
from ..model.design import Design
from ..model.mixture import LIGHT, XX, XY, YY, X, Y
from ..model.modes import follow_frequencies, move_on
from ..model.parameters import Model
from ..model.propagation import step_over
from .sampling import is_masked_at

# A symmetric matrix's xx, xy and yy.
_Symmetric = tuple[float, float, float]

_ITERATIONS, _SETTLED_IN_WIDTHS = 6, 0.02
# The brightness is held to the usual one as if by this many photons.
_USUAL_PHOTONS = 8.0
# Chance gives a miss of this χ² once in millions of frames.
_JUMP = 30.0
_REACH_IN_WIDTHS, _MOST_PHOTONS_OF_A_BIT = 5.0, 4.0


class Patch(NamedTuple):
    """The pixels about the spot."""

    photons: Singles
    foreign: Singles
    """What other spots, noisy pixels and a slope add to each. It is empty if there are none."""
    left: int
    top: int
    bits: Bits
    is_one_bit: bool
    t: int
    shift: Point


@kernel
def weigh_frame(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    journal: Journal | None,
    arguments: tuple[tuple, bool],
) -> bool:
    """Returns whether the frame shows a jump, which is believed only if the one before did too."""
    parts, has_jumped = arguments
    model, readers, patch = models[0], all_readers[0], Patch(*parts)
    x, y, xx, xy, yy = position_at(design, model, memory, patch.t)
    prior, place, light = (xx, xy, yy if design.dims == 2 else 1.0), (x, y), 1.0
    is_wander = not (design.is_velocity or design.is_linear)
    # The frame shows the mean place over its exposure, and not the place at its middle.
    blur = (model.diffusivity * is_wander + model.modes.diffusivity[0]) * model.frame_time / 12
    miss, noise, total, chi_squared = (0.0, 0.0), prior, prior, 0.0
    for _ in range(_ITERATIONS):
        slope, information, light = _scored(design, model, patch, place, light)
        noise = _inverse(information)
        to_x, to_y = _times(noise, slope)
        miss, noise = (place[0] + to_x - x, place[1] + to_y - y), _widened(noise, blur)
        total = _inverse((prior[0] + noise[0], prior[1] + noise[1], prior[2] + noise[2]))
        pull = _times(total, miss)
        chi_squared = miss[0] * pull[0] + miss[1] * pull[1]
        move = miss if chi_squared > _JUMP else _times(prior, pull)
        before, place = place, (x + move[0], y + move[1])
        if (place[0] - before[0]) ** 2 + (
            place[1] - before[1]
        ) ** 2 < _SETTLED_IN_WIDTHS**2 * model.spot[0]:
            break
    if not chi_squared < math.inf:
        return False
    if chi_squared > _JUMP:
        if not has_jumped:
            draw_box(design, model, memory)
            return True
        loosen(design, memory, miss[0] ** 2 + miss[1] ** 2)
    step, information = step_over(design, model, memory, max(patch.t - model.t, 0)), _inverse(noise)
    absorb(design, model, memory, step, _times(information, miss), information, (0.0, 0.0))
    if model.modes.count:
        move_on(model.modes, _times(total, miss) if chi_squared < _JUMP else (0.0, 0.0))
        follow_frequencies(model.modes)
    model.t = patch.t
    draw_box(design, model, memory)
    began = patch.t - int(model.frame_time * 1e9)
    add_measurement(readers.track, began, place, (x + miss[0] - place[0], y + miss[1] - place[1]))
    weigh_miss(readers.whiteness, chi_squared, design.dims, readers.track.count)
    readers.lock.calling |= readers.whiteness.is_wanted
    if journal is not None:
        log_update(design, model, memory, journal[0], patch.t, patch.shift, False)
        readers.journalled = 1
    return chi_squared > _JUMP


@kernel
def unsaturate(design: Design, models: Records[Model], parts: tuple, photons: Singles) -> None:
    """Raise each one-bit pixel that fired to the photons that it probably had."""
    model, patch = models[0], Patch(*parts)
    exposure = model.weight * model.frame_time
    x, y = model.box_x + patch.shift[0] - patch.left, model.box_y + patch.shift[1] - patch.top
    for row in range(photons.shape[0]):
        for column in range(photons.shape[1]):
            if photons[row, column]:
                spot = model.seen_rate * _density(design, model, column - x, row - y)[0]
                due = min(exposure * (spot + model.background_density), _MOST_PHOTONS_OF_A_BIT)
                photons[row, column] *= (due + 1e-9) / -math.expm1(-due - 1e-9)


@inlined
def _scored(
    design: Design, model: Model, patch: Patch, place: Point, light: float
) -> tuple[Point, _Symmetric, float]:
    """g and J for a spot of `light` times the usual brightness, and a better value of that."""
    exposure, (height, width) = model.weight * model.frame_time, patch.photons.shape
    usual, floor = model.seen_rate * exposure, model.background_density * exposure + 1e-12
    x, y = place[0] + patch.shift[0] - patch.left, place[1] + patch.shift[1] - patch.top
    reach = _REACH_IN_WIDTHS * math.sqrt(max(model.spot[0], model.spot[2]))
    reach = math.sqrt(model.gate * model.spot[0]) if model.picture.count else reach
    slope_x = slope_y = xx = xy = yy = seen = visible = 0.0
    for row in range(_within(y - reach, height), _within(y + reach + 2, height)):
        for column in range(_within(x - reach, width), _within(x + reach + 2, width)):
            if is_masked_at(patch.bits, patch.left + column, patch.top + row):
                continue
            density, along_x, along_y = _density(design, model, column - x, row - y)
            due = floor + light * usual * density
            due += patch.foreign[row, column] if len(patch.foreign) else 0.0
            chance = -math.expm1(-due) if patch.is_one_bit else due
            ratio, weight = (
                patch.photons[row, column] / chance,
                (1 - chance * patch.is_one_bit) / chance,
            )
            slope_x, slope_y = slope_x + (ratio - 1) * along_x, slope_y + (ratio - 1) * along_y
            xx, xy = xx + weight * along_x * along_x, xy + weight * along_x * along_y
            yy, seen, visible = yy + weight * along_y**2, seen + ratio * density, visible + density
    now, was = (light * usual * seen + _USUAL_PHOTONS) / (usual * visible + _USUAL_PHOTONS), light
    # The counts' own pull is already that of the new brightness, so J takes it on too.
    scale = was * now * usual * usual
    information = scale * xx + 1e-9, scale * xy, scale * yy + 1e-9 if design.dims == 2 else 1.0
    return (was * usual * slope_x, was * usual * slope_y), information, now


@inlined
def _within(place: float, length: int) -> int:
    """From 0 to `length`, even for NaN."""
    return int(min(place, length)) if place > 0 else 0


@inlined
def _density(design: Design, model: Model, x: float, y: float) -> tuple[float, float, float]:
    """The spot's share in a pixel at this offset, and its slopes as the spot moves."""
    picture, planar = model.picture, design.dims - 1
    if not picture.count:
        return _blob(1.0, x, y * planar, (model.spot[0], model.spot[1], model.spot[2]), planar)
    density = along_x = along_y = 0.0
    for number in range(picture.count):
        blob = picture.blobs[:, number]
        spread = blob[XX], blob[XY], blob[YY]
        part = _blob(blob[LIGHT], x - blob[X], (y - blob[Y]) * planar, spread, planar)
        density, along_x, along_y = density + part[0], along_x + part[1], along_y + part[2]
    return density, along_x, along_y


@inlined
def _blob(
    light: float, x: float, y: float, spread: _Symmetric, planar: int
) -> tuple[float, float, float]:
    a, b, c = inverse = _inverse(spread if planar else (spread[0], 0.0, 1 / math.tau))
    along_x, along_y = _times(inverse, (x, y))
    density = (
        light * math.sqrt(a * c - b * b) / math.tau * math.exp(-0.5 * (x * along_x + y * along_y))
    )
    return density, density * along_x, density * along_y


@inlined
def _inverse(matrix: _Symmetric) -> _Symmetric:
    scale = 1 / (matrix[0] * matrix[2] - matrix[1] * matrix[1])
    return matrix[2] * scale, -matrix[1] * scale, matrix[0] * scale


@inlined
def _times(matrix: _Symmetric, vector: Point) -> Point:
    x, y = vector
    return matrix[0] * x + matrix[1] * y, matrix[1] * x + matrix[2] * y


@inlined
def _widened(matrix: _Symmetric, variance: float) -> _Symmetric:
    return matrix[0] + variance, matrix[1], matrix[2] + variance
