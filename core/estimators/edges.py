"""The likelihood's factor exp(−s ∫ v(x) dt), where v is the share of the spot on live pixels.

Near an edge or a gap the events all come from one side, which pulls a filter towards them. The
events that fail to come push it back by just as much.
"""

import math

import numpy as np

from ..arrays import Floats, Point
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimates import NEVER
from ..events import SECOND
from ..model.design import Design
from ..model.mixture import LIGHT, XX, YY, X, Y
from ..model.parameters import Model
from ..model.picture import Picture
from ..model.scene import PIXEL_VARIANCE
from .filtering import position_at
from .gate_box import keep_box, leading_position
from .steps import tilt


class Edges(Record):
    # A square in which the whole spot is visible.
    clear_x: float
    clear_y: float
    clear_reach: float
    shaded_until: int
    """The factor has been applied up to this time."""
    next_look: int
    """No event before this time need be checked."""
    may_be_rough: bool
    """Not in a fit, whose finite differences need a smooth likelihood."""

    def begin(self, t: int) -> None:
        self.shaded_until = self.next_look = t


# With less of the spot in view, an edge pulls its photons plainly one way.
WHOLLY_VISIBLE = 0.9

_HALO = 4.5
_WIDTHS_PER_WINDOW = 2.0
# A spot that seems to be less visible than this has gone, and is not merely very bright.
_LEAST_VISIBLE = 0.05
# The factor is linearised, so it may move the estimate only this many spot widths at a time...
_LARGEST_PUSH = 1.0
# ...and is not worth applying for less than this.
_SMALLEST_PUSH = 0.005
_LONGEST_WAIT = 32.0
# A share of the estimate's error. It lets the gentle push of dead pixels or a far edge wait.
_ROUGH_PUSH = 0.15
# In spot widths. The push is worked out again once the spot may have wandered so far.
_STRAY = 0.6
# Over a spot at least this wide, a Gaussian a little wider stands for one pixel to within 1%.
_WIDTH_OVER_A_PIXEL = 0.7
_LARGEST_BEND = 0.2


@inlined
def is_shaded(design: Design, memory: Floats, edges: Edges, shift: Point, t: int) -> bool:
    """Whether `allow_for_edges` must be called before the event at `t` is weighed."""
    if not rarely(t >= edges.next_look):
        return False
    is_clear = _room(design, memory, edges, shift) > 0
    edges.shaded_until = t if is_clear else edges.shaded_until
    return not is_clear


@inlined
def look_ahead_for_edges(
    design: Design, model: Model, memory: Floats, edges: Edges, is_steered: bool
) -> None:
    """Call between windows. A spot that is well clear, and not steered, stays so for the next."""
    room = _room(design, memory, edges, (0.0, 0.0))
    if not is_steered and room > 0 and room * room > _WIDTHS_PER_WINDOW**2 * model.spot[0]:
        edges.next_look = NEVER
    elif edges.next_look == NEVER:
        edges.shaded_until = edges.next_look = model.t


@inlined
def _room(design: Design, memory: Floats, edges: Edges, shift: Point) -> float:
    """How far the spot can move and still be wholly visible."""
    x, y = leading_position(design, memory)
    x, y = x + shift[0] - edges.clear_x, y + shift[1] - edges.clear_y
    return edges.clear_reach - max(abs(x), abs(y) * (design.dims - 1))


@inlined
def allow_for_edges(
    design: Design,
    model: Model,
    memory: Floats,
    edges: Edges,
    rectangles: Floats,
    shift: Point,
    t: int,
    is_dark: bool,
) -> None:
    """Apply the factor for the time up to `t`.

    A spot that `is_dark` misses no photons, so only its visible share is kept up.
    """
    photons, edges.shaded_until = model.signal_rate * max(t - edges.shaded_until, 0) * 1e-9, t
    x, y, var_x, _, var_y = position_at(design, model, memory, model.t)
    width_x = math.sqrt(model.spot[0] + var_x)
    width_y = math.sqrt(model.spot[2] + var_y) if design.dims == 2 else 0.01
    place_x, place_y = x + shift[0], y + shift[1] * (design.dims - 1)
    if design.watched and model.picture.count:
        terms = _of_picture(design, model.picture, rectangles, (place_x, place_y), (var_x, var_y))
    else:
        terms = visibility(design.dims, rectangles, place_x, place_y, width_x, width_y)
    visible, slope_x, slope_y, bend_xx, bend_xy, bend_yy, clearance = terms
    gain = max(var_x / width_x**2, var_y / width_y**2, 1e-12)
    # A vague estimate has lost the spot, and must not excuse the dark by hiding beyond the edge.
    is_hiding = visible < gain**2
    model.visible = max(visible, gain**2, _LEAST_VISIBLE)
    lean_x, lean_y = slope_x / model.visible, slope_y * (design.dims - 1) / model.visible
    for axis in range(2):
        model.hidden_pull[axis] = model.spot[axis] * lean_x + model.spot[axis + 1] * lean_y
    edges.clear_x, edges.clear_y, edges.clear_reach = place_x, place_y, clearance
    dose = 0.0 if is_hiding or is_dark else min(photons, _LARGEST_PUSH / gain)
    bending = abs(bend_xx) * var_x + abs(bend_xy) * (var_x + var_y) + abs(bend_yy) * var_y
    bent = min(dose, _LARGEST_BEND / (bending + 1e-300))
    slope = dose * slope_x, dose * slope_y
    curvature = bent * bend_xx, bent * bend_xy, bent * bend_yy
    tilt(design, memory, (x, y), slope, curvature)
    keep_box(design, model, memory)
    wait = _SMALLEST_PUSH / gain
    if edges.may_be_rough:
        push = math.sqrt(gain * ((slope_x * width_x) ** 2 + (slope_y * width_y) ** 2))
        harmless = _ROUGH_PUSH / (push + bending + 1e-300)
        # The filter forgets in 1 / gain photons, so a push that is harmless for as long stays so,
        # until the spot has wandered elsewhere.
        wait = max(wait, harmless if harmless < 1 / gain else max(1, _STRAY**2 / gain) / gain)
    seconds = min(wait, _LONGEST_WAIT) / model.signal_rate
    edges.next_look = t + max(int(min(seconds * SECOND, 1e18)), 1)


@inlined
def _of_picture(
    design: Design, picture: Picture, rectangles: Floats, place: Point, variances: Point
) -> tuple[float, float, float, float, float, float, float]:
    """`visibility`, summed over its blobs."""
    visible = slope_x = slope_y = bend_xx = bend_xy = bend_yy = 0.0
    blobs, clearance = picture.blobs, np.inf
    for blob in range(picture.count):
        x, y, share = place[0] + blobs[X, blob], place[1] + blobs[Y, blob], blobs[LIGHT, blob]
        width_x = math.sqrt(blobs[XX, blob] + variances[0])
        width_y = math.sqrt(blobs[YY, blob] + variances[1]) if design.dims == 2 else 0.01
        terms = visibility(design.dims, rectangles, x, y, width_x, width_y)
        visible, clearance = visible + share * terms[0], min(clearance, terms[6])
        slope_x, slope_y = slope_x + share * terms[1], slope_y + share * terms[2]
        bend_xx, bend_xy = bend_xx + share * terms[3], bend_xy + share * terms[4]
        bend_yy += share * terms[5]
    return visible, slope_x, slope_y, bend_xx, bend_xy, bend_yy, clearance


@inlined
def visibility(
    dims: int, rectangles: Floats, x: float, y: float, width_x: float, width_y: float
) -> tuple[float, float, float, float, float, float, float]:
    """v with its slope and curvature, and how far the spot can move while v stays 1."""
    halo = _HALO * max(width_x, width_y)
    visible = slope_x = slope_y = bend_xx = bend_xy = bend_yy = 0.0
    clearance = np.inf
    is_wide = dims == 2 and min(width_x, width_y) > _WIDTH_OVER_A_PIXEL
    tight_x, tight_y = 1 / (width_x**2 + PIXEL_VARIANCE), 1 / (width_y**2 + PIXEL_VARIANCE)
    peak = math.sqrt(tight_x * tight_y) / (2 * math.pi)
    for number in range(len(rectangles)):
        left, top = rectangles[number, 0], rectangles[number, 1]
        right, bottom = rectangles[number, 2], rectangles[number, 3]
        outside = max(left - x, x - right)
        if dims == 2:
            outside = max(outside, top - y, y - bottom)
        sign = 1.0 if number == 0 else -1.0
        clearance = min(clearance, -sign * outside - halo)
        if outside >= halo:
            continue
        if is_wide and right - left == 1 and bottom - top == 1:
            to_x, to_y = left + 0.5 - x, top + 0.5 - y
            across = peak * math.exp(-0.5 * (to_x * to_x * tight_x + to_y * to_y * tight_y))
            down, across_slope, down_slope = 1.0, across * to_x * tight_x, to_y * tight_y
            across_bend = (across_slope * to_x - across) * tight_x
            down_bend = (down_slope * to_y - 1) * tight_y
        else:
            across, across_slope, across_bend = share_between(left - x, right - x, width_x)
            down, down_slope, down_bend = share_between(top - y, bottom - y, width_y)
        visible += sign * across * down
        slope_x += sign * across_slope * down
        slope_y += sign * across * down_slope
        bend_xx += sign * across_bend * down
        bend_xy += sign * across_slope * down_slope
        bend_yy += sign * across * down_bend
    return visible, slope_x, slope_y, bend_xx, bend_xy, bend_yy, clearance


@inlined
def share_between(low: float, high: float, width: float) -> tuple[float, float, float]:
    """A Gaussian's mass between two offsets from its mean, and two derivatives by that mean."""
    low_mass, low_density = _normal(low / width)
    high_mass, high_density = _normal(high / width)
    bend = (low * low_density - high * high_density) / width**3
    return high_mass - low_mass, (low_density - high_density) / width, bend


@inlined
def _normal(z: float) -> tuple[float, float]:
    if abs(z) > _HALO:
        return 1.0 if z > 0 else 0.0, 0.0
    return 0.5 + 0.5 * math.erf(z / math.sqrt(2)), math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
