"""A field in a fitted frame: each source's place from the pixels about it, and the pose that fits.

Any symmetric weight finds a symmetric spot's middle, so every source is fitted with one Gaussian.
"""

import math
from typing import NamedTuple

from ..arrays import Floats, Point, Singles
from ..compiler.jit import inlined, kernel, outlined
from ..compiler.records import Records
from ..model.turn import Turn, arm_of
from .catalogue import Catalogue, Field, Source, follow_light
from .pixel_noise import learn_noise
from .pose import centre_of, clear, include, miss_at, turn_of

# In widths: a stamp's reach, and the longest step of the fit.
_REACH, _LONGEST_STEP = 3.2, 1.5
_MOST_STEPS, _REWEIGHINGS = 6, 4
# A miss of this χ² has half its weight.
_OUTLIER = 16.0
# A source's light is expected to within this share. With less than the second, it is dark.
_FLICKER, _DIMMEST = 0.3, 0.05
# Light that is this much less like a spot than like something else is a hot pixel or a cosmic ray.
_MOST_UNEXPLAINED = 2.0
# A bright source's shape is wrong by about this share of its peak. That evens its weights, though
# it is no noise.
_MISFIT = 0.1
_PHOTONS_TO_KNOW_A_WIDTH = 500.0
_NOISIER, _FRAMES_REMEMBERED = 1.5, 16
# A scan has this many steps each way, on this many sources, none of which counts for more nats.
SCAN_STEPS, _SOURCES_TO_SCAN, _MOST_PER_SOURCE = 12, 64, 20.0


class Frame(NamedTuple):
    image: Singles
    """NaN says nothing, and nor does a value of `saturation`."""
    saturation: float
    spot: Point
    """The variances along x and y."""
    columns: Floats
    """Room for the Gaussian along a stamp's row."""


class Sight(NamedTuple):
    """Where a frame put the field's weighted centre, and how it was turned."""

    centre: Point
    """From the pivot."""
    miss: Point
    variance: float
    angle: float
    angle_information: float
    """Both misses are from the prediction."""
    brightness: float
    brightness_variance: float


@outlined
def fit_field(catalogue: Catalogue, turn: Turn, frame: Frame, pivot: Point, start: Point) -> Sight:
    """The pivot is predicted at `pivot`. The fit begins `start` away from that."""
    field, sources, pose = catalogue.fields[0], catalogue.sources, catalogue.fields[0].everyone
    shift, angle, scatter, information = start, 0.0, 1.0, 0.0
    for _ in range(_MOST_STEPS):
        for number in range(field.count):
            source = sources[number]
            across, down = arm_of(turn, source.x, source.y)
            moved = shift[0] - angle * down, shift[1] + angle * across
            _fit_stamp(
                source, field, frame, (pivot[0] + across + moved[0], pivot[1] + down + moved[1])
            )
            source.miss[0], source.miss[1] = source.miss[0] + moved[0], source.miss[1] + moved[1]
        turned, information, scatter = _agree(catalogue, turn)
        if not pose.weight > 0:
            return Sight((0.0, 0.0), (0.0, 0.0), 1.0, 0.0, 0.0, 0.0, math.inf)
        x, y = miss_at(pose, turned, (0.0, 0.0))
        step = (x - shift[0]) ** 2 + (y - shift[1]) ** 2
        step += (turned - angle) ** 2 * information / pose.weight
        share = min(_LONGEST_STEP * field.width / math.sqrt(step + 1e-300), 1.0)
        shift = shift[0] + share * (x - shift[0]), shift[1] + share * (y - shift[1])
        angle += share * (turned - angle)
        # What is left of a step is about a tenth of it.
        if step * pose.weight < 9 * scatter:
            break
    centre = centre_of(pose)
    brightness, variance = _brightness(catalogue)
    miss = shift[0] - angle * centre[1], shift[1] + angle * centre[0]
    return Sight(
        centre, miss, scatter / pose.weight, angle, information / scatter, brightness, variance
    )


@inlined
def _agree(catalogue: Catalogue, turn: Turn) -> tuple[float, float, float]:
    """Fit the pose, with ever less weight on outliers. Returns its angle, that one's information,
    and how much more the sources scatter about it than they should."""
    field, sources, pose = catalogue.fields[0], catalogue.sources, catalogue.fields[0].everyone
    angle, information, scatter, shift = 0.0, 0.0, math.inf, (0.0, 0.0)
    for _ in range(_REWEIGHINGS):
        clear(pose)
        chi_squared, count = 0.0, 0.0
        for number in range(field.count):
            source = sources[number]
            if not (source.trust and source.miss[2]):
                continue
            arm, fixed = (
                arm_of(turn, source.x, source.y),
                arm_of(turn, source.fixed[0], source.fixed[1]),
            )
            x, y = source.miss[0] + arm[0] - fixed[0], source.miss[1] + arm[1] - fixed[1]
            weight = 1 / (source.miss[2] / source.trust + source.fixed[2] * (source.rounds == 1))
            left = weight * (
                (x - shift[0] + angle * arm[1]) ** 2 + (y - shift[1] - angle * arm[0]) ** 2
            )
            kept = 1 / (1 + (left / (_OUTLIER * scatter)) ** 2)
            include(pose, kept * weight, arm, (x, y))
            chi_squared, count = chi_squared + kept * left, count + kept
        if not pose.weight > 0:
            break
        scatter = max(chi_squared / (2 * count * _NOISIER), 1.0)
        if turn.variance > 0:
            angle, information = turn_of(pose, field.width)
        shift = miss_at(pose, angle, (0.0, 0.0))
    return angle, information, scatter


@inlined
def _brightness(catalogue: Catalogue) -> tuple[float, float]:
    """The field's, over its usual, and its variance. No source is surer than its flicker allows."""
    field, sources = catalogue.fields[0], catalogue.sources
    total, weights, variance = 0.0, 1e-150, 0.0
    for number in range(field.count):
        source = sources[number]
        if source.trust and source.light_variance:
            noise = source.light_variance / source.light**2
            weight = 1 / (noise + _FLICKER**2)
            total, weights = total + weight * source.seen_light / source.light, weights + weight
            variance += weight * weight * noise
    return total / weights, (variance or math.inf) / weights**2


@inlined
def _fit_stamp(source: Source, field: Field, frame: Frame, place: Point) -> None:
    """Weighted least squares on 1, the Gaussian g, and x and y, which are g times each offset.

    The sums are named for the two terms that they multiply. v is the pixel's value, and a and b are
    g times each squared offset, which show the width.
    """
    source.miss[0] = source.miss[1] = source.miss[2] = source.light_variance = 0.0
    (height, width), (xx, yy) = frame.image.shape, frame.spot
    if not (0 <= place[0] <= width - 1 and 0 <= place[1] <= height - 1):
        return
    left, right = _span(place[0], xx, width)
    top, bottom = _span(place[1], yy, height)
    for column in range(left, right):
        frame.columns[column - left] = math.exp(-0.5 * (column - place[0]) ** 2 / xx)
    per_light = 1 / (math.tau * math.sqrt(xx * yy))
    slope = field.camera.gain * source.light * per_light
    floor = field.camera.floor + (_MISFIT * source.light * per_light) ** 2
    n = w1 = g1 = x1 = y1 = v1 = gg = gx = gy = gv = x2 = xy = xv = y2 = yv = vv = 0.0
    a1 = av = b1 = bv = 0.0
    for row in range(top, bottom):
        down, values = math.exp(-0.5 * (row - place[1]) ** 2 / yy), frame.image[row, left:right]
        for column in range(len(values)):
            if not values[column] < frame.saturation:
                continue
            g, v = down * frame.columns[column], values[column] - field.level
            x, y = g * (left + column - place[0]), g * (row - place[1])
            a, b = x * (left + column - place[0]), y * (row - place[1])
            w = 1 / (floor + slope * g)
            n, w1, g1, x1, y1, v1 = n + 1, w1 + w, g1 + w * g, x1 + w * x, y1 + w * y, v1 + w * v
            gg, gx, gy, gv = gg + w * g * g, gx + w * g * x, gy + w * g * y, gv + w * g * v
            x2, xy, xv = x2 + w * x * x, xy + w * x * y, xv + w * x * v
            y2, yv, vv = y2 + w * y * y, yv + w * y * v, vv + w * v * v
            a1, av, b1, bv = a1 + w * a, av + w * a * v, b1 + w * b, bv + w * b * v
    if 2 * n < (right - left) * (bottom - top):
        return
    # Take out the floor, and then the light.
    gg, gx, gy, gv = gg - g1 * g1 / w1, gx - g1 * x1 / w1, gy - g1 * y1 / w1, gv - g1 * v1 / w1
    source.seen_floor = (v1 - g1 * gv / gg) / w1
    wider = av - source.seen_floor * a1 - x2 * gv / gg, bv - source.seen_floor * b1 - y2 * gv / gg
    x2, xy = x2 - x1 * x1 / w1 - gx * gx / gg, xy - x1 * y1 / w1 - gx * gy / gg
    xv, yv = xv - x1 * v1 / w1 - gx * gv / gg, yv - y1 * v1 / w1 - gy * gv / gg
    y2 -= y1 * y1 / w1 + gy * gy / gg
    determinant = x2 * y2 - xy * xy
    if not determinant > 0:
        return
    across, down = (y2 * xv - xy * yv) / determinant, (x2 * yv - xy * xv) / determinant
    explained = gv * gv / gg + across * xv + down * yv
    unexplained = vv - v1 * v1 / w1 - explained
    noise = (field.camera.floor + slope / 2) / (floor + slope / 2)
    source.misfit = unexplained / (n * noise)
    more = noise * max(source.misfit / (_NOISIER * (source.usual_misfit or math.inf)), 1.0)
    is_a_spot = unexplained - _NOISIER**2 * n * noise < _MOST_UNEXPLAINED * explained
    source.seen_light, source.light_variance = (
        gv / gg / per_light * is_a_spot,
        more / gg / per_light**2,
    )
    share = 1 / (1 + source.light_variance / (_FLICKER * source.light) ** 2)
    peak = (source.light + share * (source.seen_light - source.light)) * per_light
    if is_a_spot and peak > _DIMMEST * source.light * per_light:
        source.miss[0], source.miss[1] = across * xx / peak, down * yy / peak
        for axis in range(2):
            source.seen_widening[axis] = 4 * wider[axis] / (peak * gg)
        source.miss[2] = more * (y2 * xx * xx + x2 * yy * yy) / (2 * determinant * peak * peak)


@kernel
def align_the_first(
    fields: Records[Field], sources: Records[Source], frame: tuple, place: Point
) -> None:
    """Its own fit put it at `place` in this frame. If it is lopsided, a stamp puts it elsewhere."""
    field, first, x, y = fields[0], sources[0], 0.0, 0.0
    for _ in range(_MOST_STEPS):
        _fit_stamp(first, field, Frame(*frame), (place[0] + x, place[1] + y))
        x, y = x + first.miss[0], y + first.miss[1]
    if not first.miss[2]:
        return
    # So bright a source has shown its width already, and a new one would move a lopsided middle.
    field.learns_width &= field.width**2 < _PHOTONS_TO_KNOW_A_WIDTH * first.miss[2]
    if _OUTLIER * first.miss[2] < x * x + y * y < field.width**2:
        first.x = first.fixed[0] = first.walker[0] = field.lean[0] = x
        first.y = first.fixed[1] = first.walker[1] = field.lean[1] = y


@inlined
def _span(place: float, variance: float, side: int) -> tuple[int, int]:
    reach = _REACH * math.sqrt(variance) + 0.5
    return max(math.ceil(place - reach), 0), min(math.floor(place + reach) + 1, side)


@inlined
def count_frame(catalogue: Catalogue, turn: Turn, frame: Frame, pivot: Point, sight: Sight) -> None:
    """Add a frame that was taken in to each source's sums, and learn the camera's noise from it."""
    field, sources = catalogue.fields[0], catalogue.sources
    level = stamps = 0.0
    for number in range(field.count):
        source = sources[number]
        if not source.light_variance:
            continue
        worth = source.light / source.light_variance
        follow_light(source, source.seen_light * worth, source.light * worth)
        usual = source.usual_misfit or source.misfit
        source.usual_misfit = max(
            usual + (min(source.misfit, 4 * usual) - usual) / _FRAMES_REMEMBERED, 1.0
        )
        if not source.miss[2]:
            continue
        (across, down), weight = arm_of(turn, source.x, source.y), 1 / source.miss[2]
        x, y = (
            sight.miss[0] - sight.angle * (down - sight.centre[1]),
            sight.miss[1] + sight.angle * (across - sight.centre[0]),
        )
        source.score_x += weight * (source.miss[0] - x)
        source.score_y += weight * (source.miss[1] - y)
        source.information += weight
        field.photons += weight * field.width**2
        for axis in range(2):
            field.widening[2 * axis] += weight * field.width**2 * source.seen_widening[axis]
        level, stamps = level + source.seen_floor, stamps + 1
        peak = source.light / (math.tau * math.sqrt(frame.spot[0] * frame.spot[1]))
        place = pivot[0] + across + x, pivot[1] + down + y
        learn_noise(field.camera, frame.image, frame.saturation, place, _REACH * field.width, peak)
    field.level += level / max(stamps, 1)


@outlined
def scan(catalogue: Catalogue, turn: Turn, frame: Frame, pivot: Point, variance: float) -> Point:
    """The likeliest shift on a grid, by one pixel of each source, for a prior of this variance."""
    field, sources, (height, width) = catalogue.fields[0], catalogue.sources, frame.image.shape
    step, best, found = max(field.width, 1.0), -math.inf, (0.0, 0.0)
    steps = int(min(4 * math.sqrt(variance) / step, SCAN_STEPS))
    per_light = 0.75 / (math.tau * math.sqrt(frame.spot[0] * frame.spot[1]))
    for point in range((2 * steps + 1) ** 2):
        x, y = step * (point % (2 * steps + 1) - steps), step * (point // (2 * steps + 1) - steps)
        score = -0.5 * (x * x + y * y) / variance
        for number in range(min(field.count, _SOURCES_TO_SCAN)):
            source = sources[number]
            across, down = arm_of(turn, source.x, source.y)
            column, row = pivot[0] + across + x + 0.5, pivot[1] + down + y + 0.5
            if source.trust and 0 <= column < width and 0 <= row < height:
                peak, value = source.light * per_light, frame.image[int(row), int(column)]
                worth = min(
                    peak**2 / (field.camera.floor + field.camera.gain * peak), _MOST_PER_SOURCE
                )
                share = (value - field.level) / peak
                score += 0.0 if math.isnan(share) else worth * (min(max(share, -1.0), 2.0) - 0.5)
        if score > best:
            best, found = score, (x, y)
    return found
