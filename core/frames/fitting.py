"""Fits the scene to one frame: the spot's place and brightness, and the plane under it.

With μ a cell's expected level, V its variance and r its residual, Fisher's scoring has

    g = Σ r ∇μ / V        J = Σ ∇μ ∇μᵀ / V

That is Poisson's likelihood for counts and least squares for read noise. It is linear in the
values, so nothing is clipped at zero. A cell that is far beyond both its noise and the misfit of
the others is left out, and so is a saturated one that the model also saturates.
"""

import math
from typing import Annotated

import numpy as np

from ..arrays import Floats, Point, Singles
from ..compiler.jit import inlined, kernel, outlined, vectorised
from ..compiler.records import Record, Records
from .patch import LEVEL, OFFSET_X, OFFSET_Y, USE, Arrays, Patch, read_cells

# A symmetric matrix's xx, xy and yy.
Symmetric = tuple[float, float, float]

# The order of the unknowns. Eliminating the first four leaves the place's own score.
_FLOOR, _TILT_X, _TILT_Y, _LIGHT, _X, _Y, _SCORE = range(7)
_AS_USUAL, _OWN_TILT, _ANEW = range(3)
_MOST_PASSES, _SETTLED_IN_WIDTHS = 12, 1e-3
# In standard deviations, and again in photons, whose tail is long when they are few or multiplied.
OUTLIER = 6.0
_MOST_MISFIT = 0.3
# A picture may be wrong by as much anywhere as it is where it has this share of its peak.
SKIRT = 0.1
_LARGEST_SCATTER = 9.0
# The brightness is held to the usual one as if it varied by this share.
_FLICKER = 0.35
_FRAMES_OF_TILT = 8.0
_POOR_LIGHT, _POOR_SHARE = 0.3, 0.1


class Fit(Record):
    """Places are in cells, and light in levels."""

    place: Annotated[Floats, 2]
    """The likeliest, given the prior."""
    light: float
    plane: Annotated[Floats, 3]
    """The floor at that place, and its tilt."""
    seen: Annotated[Floats, 2]
    information: Annotated[Floats, 3]
    """What the frame alone says of the place."""
    seen_light: float
    light_variance: float
    dark_variance: float
    """That of `seen_light` if there were no spot."""
    scatter: float
    """The mean square residual, in variances."""
    misfit: float
    """The mean residual on the spot, as a share of its light."""
    left_out: float
    """The share of the cells."""
    spot_left_out: float
    """The share of the spot."""
    is_anew: bool
    """Whether the floor or the spot was so far from the usual that it was fitted afresh."""

    def expect(self, place: Point, light: float, plane: tuple[float, float, float]) -> None:
        self.place[:], self.light, self.plane[:] = place, light, plane


@inlined
def fit_frame(
    patch: Patch, arrays: Arrays, usual: Fit, prior: Symmetric, fit: Fit, other: Fit
) -> None:
    """`usual` has the prior's mean. `other` is room for a second try."""
    _copy(usual, fit)
    _refine(patch, arrays, usual, prior, fit, _AS_USUAL)
    if fit.seen_light > _POOR_LIGHT * usual.light and not _is_spoilt(fit):
        return
    if usual.light**2 < OUTLIER**2 * fit.light_variance and not _is_spoilt(fit):
        return
    _copy(usual, other)
    other.light = max(usual.light, fit.seen_light)
    _scan(patch, arrays, other)
    wide = patch.half[0] ** 2 + prior[0], prior[1], patch.half[1] ** 2 + prior[2]
    _refine(patch, arrays, usual, wide, other, _ANEW)
    is_brighter = other.seen_light > max(_POOR_LIGHT * usual.light, fit.seen_light)
    is_brighter &= other.seen_light**2 > OUTLIER**2 * other.light_variance
    if _is_spoilt(other) or _cost(other) > _cost(fit) or not (is_brighter or _is_spoilt(fit)):
        return
    if not is_brighter:
        other.place[0], other.place[1] = usual.place[0], usual.place[1]
        _refine(patch, arrays, usual, prior, other, _ANEW)
    _copy(other, fit)


@kernel
def fit_patch(patches: Records[Patch], arrays: tuple, fits: Records[Fit], prior: Symmetric) -> None:
    """For the learner, whose first record says what is expected, and who takes the second."""
    _copy(fits[0], fits[1])
    patch, parts = patches[0], Arrays(*arrays)
    _refine(patch, parts, fits[0], prior, fits[1], _OWN_TILT)


@inlined
def inverse(matrix: Symmetric) -> Symmetric:
    scale = 1 / (matrix[0] * matrix[2] - matrix[1] * matrix[1])
    return matrix[2] * scale, -matrix[1] * scale, matrix[0] * scale


@inlined
def times(matrix: Symmetric, vector: Point) -> Point:
    x, y = vector
    return matrix[0] * x + matrix[1] * y, matrix[1] * x + matrix[2] * y


@inlined
def plus(matrix: Symmetric, other: Symmetric) -> Symmetric:
    return matrix[0] + other[0], matrix[1] + other[1], matrix[2] + other[2]


@inlined
def _is_spoilt(fit: Fit) -> bool:
    return not (fit.left_out < _POOR_SHARE and fit.spot_left_out < 2 * _POOR_SHARE)


@inlined
def _cost(fit: Fit) -> float:
    return fit.scatter + fit.left_out * (_LARGEST_SCATTER - fit.scatter)


@inlined
def _copy(source: Fit, fit: Fit) -> None:
    for index in range(2):
        fit.place[index], fit.seen[index] = source.place[index], source.seen[index]
    for index in range(3):
        fit.plane[index], fit.information[index] = source.plane[index], source.information[index]
    fit.light, fit.seen_light, fit.scatter = source.light, source.seen_light, source.scatter
    fit.light_variance, fit.dark_variance = source.light_variance, source.dark_variance
    fit.left_out, fit.spot_left_out = source.left_out, source.spot_left_out
    fit.misfit, fit.is_anew = source.misfit, source.is_anew


@inlined
def _scan(patch: Patch, arrays: Arrays, fit: Fit) -> None:
    """Put `fit` on the best match within a patch of it, whatever the floor."""
    cells, picture, best = arrays.cells, arrays.table[0, 0], -math.inf
    x, y, ceiling = math.floor(fit.place[0]), math.floor(fit.place[1]), 2 * fit.light
    across, down = max(int(patch.width[0]), 1), max(int(patch.width[1]), 1)
    read_cells(patch, arrays, x, y)
    fit.plane[_FLOOR] += _match(cells, picture, fit.plane[_FLOOR], 1e6)[1]
    fit.plane[_FLOOR] += _match(cells, picture, fit.plane[_FLOOR], ceiling)[1]
    for row in range(-(patch.half[1] // down), patch.half[1] // down + 1):
        for column in range(-(patch.half[0] // across), patch.half[0] // across + 1):
            read_cells(patch, arrays, x + column * across, y + row * down)
            match = _match(cells, picture, fit.plane[0], ceiling)[0]
            if match > best:
                best, fit.place[0], fit.place[1] = match, patch.middle[0], patch.middle[1]


@vectorised
def _match(cells: Singles, picture: Singles, floor: float, ceiling: float) -> Point:
    """With the picture, and the mean level above `floor` where that is dark."""
    match = light = level = count = np.float32(0)
    levels, uses, under, most = cells[LEVEL], cells[USE], np.float32(floor), np.float32(ceiling)
    for index in range(len(picture)):
        use, value = abs(uses[index]), max(min(levels[index] - under, most), -most)
        match, light = match + use * picture[index] * value, light + use * picture[index]
        use = use if picture[index] < SKIRT else np.float32(0)
        level, count = level + use * value, count + use
    mean = level / max(count, 1.0)
    return float(match - mean * light), float(mean)


@outlined
def _refine(
    patch: Patch, arrays: Arrays, usual: Fit, prior: Symmetric, fit: Fit, freedom: int
) -> None:
    system, is_planar = arrays.system, patch.size[1] > 1
    fit.misfit = 1e6 if freedom == _ANEW else _MOST_MISFIT * fit.light
    squared_step = prior[0] + prior[2] * is_planar
    for number in range(_MOST_PASSES):
        fit.place[1] *= is_planar
        x, y = math.floor(fit.place[0]), math.floor(fit.place[1])
        if number == 0 or x != patch.middle[0] or y != patch.middle[1]:
            read_cells(patch, arrays, x, y)
        # Far from its place, a picture's dark cells are not as sure as their noise would say.
        doubt = (fit.light * patch.curvature * min(squared_step, patch.width[0] ** 2)) ** 2
        _sum_up(patch, arrays, fit, (fit.place[0] - x, fit.place[1] - y), doubt)
        fit.is_anew = freedom != _AS_USUAL
        _eliminate(system, _FLOOR)
        for row in (_TILT_X, _TILT_Y):
            away = system[row, _SCORE] + system[row, row] * (fit.plane[row] - usual.plane[row])
            fit.is_anew |= away * away > OUTLIER**2 * system[row, row]
            held = 0.0 if fit.is_anew else _FRAMES_OF_TILT * system[row, row]
            system[row, _SCORE] += held * (usual.plane[row] - fit.plane[row])
            system[row, row] += held
            _eliminate(system, row)
        variance = 1 / max(system[_LIGHT, _LIGHT], 1e-30)
        fit.seen_light = fit.light + variance * system[_LIGHT, _SCORE]
        fit.light_variance, fit.dark_variance = variance, variance * fit.dark_variance
        surprise = max((fit.seen_light - usual.light) ** 2 - OUTLIER**2 * variance, 0.0)
        held = 1 / ((_FLICKER * usual.light) ** 2 + surprise) * (freedom != _ANEW) + 1e-30
        system[_LIGHT, _LIGHT] += held
        system[_LIGHT, _SCORE] += held * (usual.light - fit.light)
        _eliminate(system, _LIGHT)
        # The place's columns are for a light of 1, so that they hold whatever it turns out to be.
        light = fit.light + system[_LIGHT, _SCORE] / system[_LIGHT, _LIGHT]
        light = max(light, fit.light / 4)
        is_steady = abs(light - fit.light) < _FLICKER * light + math.sqrt(variance)
        square, slope = light * light, (light * system[_X, _SCORE], light * system[_Y, _SCORE])
        information = (
            square * max(system[_X, _X], 0.0) + 1e-9,
            square * system[_X, _Y] * (1 - 1e-6),
            square * max(system[_Y, _Y], 0.0) + 1e-9 if is_planar else 1.0,
        )
        # While the fit is on its way to a spot that has jumped, the prior must not drag it back.
        loosened = squared_step if number else 0.0
        precision = inverse((prior[0] + loosened, prior[1], prior[2] + loosened))
        pull = times(precision, (usual.place[0] - fit.place[0], usual.place[1] - fit.place[1]))
        total, alone = plus(information, precision), times(inverse(information), slope)
        to_x, to_y = times(inverse(total), (slope[0] + pull[0], slope[1] + pull[1]))
        widths = math.sqrt((to_x / patch.width[0]) ** 2 + (to_y / patch.width[1]) ** 2)
        if not widths < math.inf:
            fit.left_out = 1.0
            return
        fit.seen[0], fit.seen[1] = fit.place[0] + alone[0], fit.place[1] + alone[1]
        fit.information[0], fit.information[1], fit.information[2] = information
        to_x, to_y = to_x / max(widths, 1.0), to_y / max(widths, 1.0)
        _step(system, fit, to_x * light, to_y * light)
        fit.place[0], fit.place[1] = fit.place[0] + to_x, fit.place[1] + to_y
        fit.plane[_FLOOR] += fit.plane[_TILT_X] * to_x + fit.plane[_TILT_Y] * to_y
        errors, squared_step = times(total, (to_x, to_y)), to_x * to_x + to_y * to_y
        is_settled = (
            errors[0] * to_x + errors[1] * to_y < min(patch.noise[3], 1.0)
            or widths < _SETTLED_IN_WIDTHS
        )
        is_settled &= is_steady
        if number and is_settled and doubt < patch.noise[0] + SKIRT * fit.light * patch.noise[1]:
            return


@inlined
def _eliminate(system: Floats, pivot: int) -> None:
    system[pivot, pivot] = max(system[pivot, pivot], 0.0) * (1 + 1e-6) + 1e-20
    for row in range(pivot + 1, _SCORE):
        factor = system[pivot, row] / system[pivot, pivot]
        for column in range(row, _SCORE + 1):
            system[row, column] -= factor * system[pivot, column]


@inlined
def _step(system: Floats, fit: Fit, x: float, y: float) -> None:
    """Substitute back for the light and the plane."""
    system[_X, _SCORE], system[_Y, _SCORE] = x, y
    for row in range(_LIGHT, -1, -1):
        for column in range(row + 1, _SCORE):
            system[row, _SCORE] -= system[row, column] * system[column, _SCORE]
        system[row, _SCORE] /= system[row, row]
    fit.light = max(fit.light + system[_LIGHT, _SCORE], fit.light / 4)
    for row in range(_LIGHT):
        fit.plane[row] += system[row, _SCORE]


@vectorised
def _sum_up(patch: Patch, arrays: Arrays, fit: Fit, phase: Point, doubt: float) -> None:
    """One pass over the cells, for the upper triangle of J and for g."""
    f, table, cells, steps = np.float32, arrays.table, arrays.cells, len(arrays.table) - 1
    column, row = min(int(phase[0] * steps), steps - 1), min(int(phase[1] * steps), steps - 1)
    a, b, c, d = (
        table[row, column],
        table[row, column + 1],
        table[row + 1, column],
        table[row + 1, column + 1],
    )
    across, down, per_cell = f(phase[0] * steps - column), f(phase[1] * steps - row), f(steps)
    levels, uses, xs, ys = cells[LEVEL], cells[USE], cells[OFFSET_X], cells[OFFSET_Y]
    at_x, at_y, light, zero, one = f(phase[0]), f(phase[1]), f(fit.light), f(0), f(1)
    level, tilt_x, tilt_y = f(fit.plane[_FLOOR]), f(fit.plane[_TILT_X]), f(fit.plane[_TILT_Y])
    noise, slope, bend = f(patch.noise[0] + doubt), f(patch.noise[1]), f(patch.noise[2])
    allowed, tail = f(OUTLIER * fit.misfit), f(OUTLIER * patch.noise[1])
    width_x, width_y, speckle = f(patch.width[0]), f(patch.width[1]), f(patch.speckle)
    bowl_xx, bowl_xy, bowl_yy = f(patch.bowl[0]), f(patch.bowl[1]), f(patch.bowl[2])
    ff = fu = fv = fp = fx = fy = fr = uu = uv = up = ux = uy = ur = vv = vp = vx = vy = zero
    vr = pp = px = py = pr = xx = xy = xr = yy = yr = zero
    dark = scatter = misfit = count = lost = spot = spot_lost = zero
    for index in range(len(a)):
        upper, lower = b[index] - a[index], d[index] - c[index]
        first, second = a[index] + across * upper, c[index] + across * lower
        p, y = first + down * (second - first), (second - first) * per_cell
        x, u, v = (upper + down * (lower - upper)) * per_cell, xs[index] - at_x, ys[index] - at_y
        under = level + (tilt_x + bowl_xx * u + bowl_xy * v) * u + (tilt_y + bowl_yy * v) * v
        lit = max(light * p, zero)
        r, floor = levels[index] - under - light * p, max(noise + slope * under, f(0.5) * noise)
        variance = floor + lit * max(slope + bend * lit, f(0.25) * slope)
        use = one if uses[index] > zero or (uses[index] < zero and r > zero) else zero
        # A picture that is slightly out of place is most wrong where it is steep.
        spread, leeway = (
            variance + speckle * lit * lit,
            abs(p) + width_x * abs(x) + width_y * abs(y),
        )
        limit = max(f(OUTLIER) * np.sqrt(spread) + tail, allowed * (leeway + f(SKIRT)))
        kept, per_variance = use if abs(r) < limit else zero, one / variance
        w, weight = kept * per_variance, use * leeway
        wu, wv, wp, wx, wy = w * u, w * v, w * p, w * x, w * y
        ff, fu, fv, fp, fx, fy, fr = ff + w, fu + wu, fv + wv, fp + wp, fx + wx, fy + wy, fr + w * r
        uu, uv, up = uu + wu * u, uv + wu * v, up + wu * p
        ux, uy, ur = ux + wu * x, uy + wu * y, ur + wu * r
        vv, vp, vx, vy, vr = vv + wv * v, vp + wv * p, vx + wv * x, vy + wv * y, vr + wv * r
        pp, px, py, pr = pp + wp * p, px + wp * x, py + wp * y, pr + wp * r
        xx, xy, xr, yy, yr = xx + wx * x, xy + wx * y, xr + wx * r, yy + wy * y, yr + wy * r
        dark, misfit = dark + wp * wp * floor, misfit + weight * min(abs(r), limit)
        scatter += kept * min(r * r / spread, f(_LARGEST_SCATTER))
        count, lost = count + use, lost + use - kept
        spot, spot_lost = spot + weight * (leeway + f(SKIRT)), spot_lost + (weight - kept * weight)
    system = arrays.system
    _store(system[_FLOOR], _FLOOR, (ff, fu, fv, fp, fx, fy, fr))
    _store(system[_TILT_X], _TILT_X, (uu, uv, up, ux, uy, ur))
    _store(system[_TILT_Y], _TILT_Y, (vv, vp, vx, vy, vr))
    _store(system[_LIGHT], _LIGHT, (pp, px, py, pr))
    _store(system[_X], _X, (xx, xy, xr))
    _store(system[_Y], _Y, (yy, yr))
    fit.dark_variance = float(dark / max(pp, 1e-30))
    fit.scatter = float(scatter / max(count - lost, 1.0))
    fit.misfit = min(float(misfit / max(spot, 1e-30)), _MOST_MISFIT * fit.light)
    fit.left_out = float((lost + 1e-3) / (count + 1e-3))
    fit.spot_left_out = float(spot_lost / max(spot, 1e-30))


@inlined
def _store(row: Floats, first: int, sums: tuple) -> None:
    for index in range(len(sums)):
        row[first + index] = sums[index]
