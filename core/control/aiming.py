"""One beam's side of the loop: where it is to be, and how far from there it is and will be."""

from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined, kernel
from ..compiler.records import Record, Records
from ..estimators.filtering import position_at
from ..evidence.lock import is_coasting
from ..evidence.readers import Readers
from ..model.design import Design
from ..model.parameters import Model
from ..stream.mirror import MirrorState, Move, last_move, shift_then, whole_shift

_SECONDS_OF_RESIDUAL, _FEWEST_STEPS_OF_A_GLIDE = 1.0, 16


class Aim(Record):
    target: Annotated[Floats, 2]
    glide: float
    gliding: bool
    """False until the next command finds out how far there is to go."""
    glide_from: Annotated[Floats, 2]
    glide_began: int
    is_dark: bool
    weighed_at: int
    squared_miss: float
    """The spot's recent mean square distance from the target, per axis."""
    miss_seconds: float
    variance: float
    """That of the spot's predicted place, when the next command acts."""
    growth: float
    """What that gains from one command to the next."""

    @property
    def residual(self) -> float | None:
        return float(self.squared_miss**0.5) if self.miss_seconds and not self.is_dark else None

    def set_glide(self, seconds: float) -> None:
        """A new one begins from where the spot is, or the aim would leap along the old one."""
        self.gliding &= seconds == self.glide
        self.glide = seconds

    def point_at(self, target: Point) -> None:
        if target != tuple(self.target.tolist()):
            self.target[:], self.gliding, self.miss_seconds = target, False, 0.0

    def excuse(self, stall: int) -> None:
        """Commands were held up for `stall` nanoseconds. A glide resumes, and does not leap."""
        if self.weighed_at - self.glide_began < self.glide * 1e9:
            self.glide_began += max(stall - round(self.glide * 1e9 / _FEWEST_STEPS_OF_A_GLIDE), 0)


@inlined
def is_dark(design: Design, model: Model, readers: Readers, known: int) -> bool:
    """Missing light counts only up to `known`."""
    lock = readers.lock
    return not lock.following or (design.watched and is_coasting(model, lock, known))


@inlined
def weigh_residual(
    design: Design,
    model: Model,
    memory: Floats,
    mirrors: Records[MirrorState],
    moves: Records[Move],
    aim: Aim,
    now: int,
) -> Point:
    """Returns the spot's offset from the target. The estimate's own error counts too."""
    x, y, var_x, _, var_y = position_at(design, model, memory, model.t)
    shift_x, shift_y = whole_shift(mirrors, moves, model.t)
    x, y = x + shift_x - aim.target[0], (y + shift_y - aim.target[1]) * (design.dims - 1)
    square = (x * x + var_x + y * y + var_y) / 2 if design.dims == 2 else x * x + var_x
    seconds = min(max(now - aim.weighed_at, 1) * 1e-9, _SECONDS_OF_RESIDUAL / 10)
    aim.miss_seconds = min(aim.miss_seconds + seconds, _SECONDS_OF_RESIDUAL)
    aim.squared_miss += (square - aim.squared_miss) * seconds / aim.miss_seconds
    return x, y


@inlined
def write_misses(
    design: Design,
    model: Model,
    memory: Floats,
    mirrors: Records[MirrorState],
    moves: Records[Move],
    aim: Aim,
    times: tuple[int, int, float, bool],
    misses: Floats,
) -> None:
    """How far the spot is to be moved from where the commands so far would leave it, at each knot.

    `times` are now, when the command acts, the seconds between knots, and whether to glide. A
    coarse stage counts as it will be at the time, so that its move is undone as it happens.
    """
    (now, begins, spacing, glides), aim_x, aim_y = times, aim.target[0], aim.target[1]
    for knot in range(misses.shape[1]):
        t = begins + int((knot + 0.5) * spacing * 1e9)
        x, y, _, _, _ = position_at(design, model, memory, t)
        if knot == 0 and glides:
            shift_x, shift_y = whole_shift(mirrors, moves, begins)
            aim_x, aim_y = _glided(aim, x + shift_x, y + shift_y, now)
        x, y = aim_x - x, aim_y - y
        for part in range(len(mirrors)):
            mirror, last = mirrors[part], last_move(mirrors[part], moves)
            shift = shift_then(mirror, moves, t) if mirror.is_coarse else (last.x, last.y)
            x, y = x - shift[0], y - shift[1]
        misses[0, knot], misses[1, knot] = x, y * (design.dims - 1)


@inlined
def weigh_doubt(
    design: Design, model: Model, memory: Floats, aim: Aim, t: int, beat: float
) -> None:
    _, _, var_x, _, var_y = position_at(design, model, memory, t)
    _, _, later_x, _, later_y = position_at(design, model, memory, t + int(beat * 1e9))
    aim.variance = (var_x + var_y) / design.dims
    aim.growth = max((later_x + later_y) / design.dims - aim.variance, 0.0)


@inlined
def _glided(aim: Aim, x: float, y: float, now: int) -> Point:
    """Where to aim, on the way to the target from where the spot was when the glide began."""
    target, start = aim.target, aim.glide_from
    if not aim.gliding:
        aim.gliding, aim.glide_began = True, now
        start[0], start[1] = x - target[0], y - target[1]
    gone = abs(now - aim.glide_began) * 1e-9
    left = 1 - gone / aim.glide if gone < aim.glide else 0.0
    return target[0] + left * start[0], target[1] + left * start[1]


@kernel
def foresee(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    mirrors: Records[MirrorState],
    moves: Records[Move],
    aims: Records[Aim],
    known: int,
    times: tuple[int, int, float, bool],
    beat: float,
    misses: Floats,
) -> bool:
    """For one beam of several. False, with no `misses`, if it is dark."""
    model, aim = models[0], aims[0]
    aim.is_dark = is_dark(design, model, all_readers[0], known)
    aim.gliding &= not aim.is_dark
    if not aim.is_dark:
        weigh_residual(design, model, memory, mirrors, moves, aim, times[0])
        write_misses(design, model, memory, mirrors, moves, aim, times, misses)
        weigh_doubt(design, model, memory, aim, times[0], beat)
    aim.weighed_at = times[0]
    return not aim.is_dark
