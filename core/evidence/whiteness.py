"""Has the motion changed? While the model is right, no innovation foretells a later one.

A new line makes each follow the last few. A wrong slow motion makes each follow, or undo, those
within the filter's own memory. A line that has stopped leaves its mode with next to no power. Each
of these has a CUSUM, which chance takes to its alarm only once in millions of photons.
"""

import math
from typing import Annotated, NamedTuple

from ..arrays import Flags, Floats
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..model.modes import Modes, power_of
from .window import Scores

ALARM = 13.0
"""In nats."""

# What is tested for: a window's quick echo of this many standard errors, and this share of the
# mean innovation over half the filter's memory.
_QUICK_ECHO, _SLOW_ECHO, _SLOW_HASTE = 0.4, 0.5, 2.0
_LARGEST_RISE, _POWER_MEMORY = 4.0, 16.0
# A line has stopped once it has had under this share of its power for this many decay times.
_FADED, _DECAYS = 0.2, 2.0
_DECAYS_OF_A_MEAN = 20.0
_QUICK, _SLOW, _FADING, _CUSUMS = 0, 2, 4, 5


class Alarms(NamedTuple):
    """The tests as they stood at entry `at` of the track."""

    at: int
    is_raised: Flags
    calm_at: Floats
    alarms_from: Floats


class Whiteness(Record):
    last: Annotated[Floats, 2]
    slow: Annotated[Floats, 2]
    """The last entry's score, and the recent ones summed with half the filter's memory."""
    echo: float
    echo_power: float
    """Sums over a window, of each entry's echo and of its square."""
    usual_power: float
    cusums: Annotated[Floats, _CUSUMS]
    calm_at: Annotated[Floats, _CUSUMS]
    """The track's count when each was last 0."""
    alarms_from: Annotated[Floats, _CUSUMS]
    is_wanted: bool
    """Whether the motion is to be fitted again."""
    due: float

    def begin(self, count: int) -> None:
        """A lock begins at this entry of the track."""
        self.cusums[:], self.calm_at[:], self.slow[:], self.is_wanted = 0.0, count, 0.0, False

    def answer(self, count: int) -> "Alarms":
        """Call when `is_wanted` is set. There are no more calls until a fit sets `due`."""
        is_raised = (self.cusums > ALARM) & (count >= self.alarms_from)
        alarms = Alarms(count, is_raised, self.calm_at.copy(), self.alarms_from.copy())
        # Half is kept, so that a misfit that lasts calls ever more rarely.
        self.cusums[is_raised] = ALARM / 2
        self.is_wanted, self.due, self.alarms_from[:] = False, math.inf, math.inf
        return alarms


@inlined
def add_echo(whiteness: Whiteness, entry: Scores, has_parts: bool) -> None:
    """The products of each of its events' scores with those before, in it and in the last entry."""
    (x, y), last = (entry.score[0], entry.score[1]), whiteness.last
    echo = x * last[0] + y * last[1] + 0.5 * has_parts * (x * x + y * y - entry.chance)
    whiteness.echo += echo
    whiteness.echo_power += echo * echo
    last[0], last[1] = x, y


@inlined
def weigh_echoes(whiteness: Whiteness, scores: Scores, dims: int, gain: float, count: int) -> None:
    """Take in a window, which spans this share of the filter's memory."""
    score, chance = scores.score, scores.chance / dims
    slow, gain = whiteness.slow, min(_SLOW_HASTE * gain, 0.5)
    # Scaled by its own window's power, the echo would lean to the negative.
    usual_power = max(whiteness.usual_power, whiteness.echo_power / _LARGEST_RISE)
    quick_echo = whiteness.echo / math.sqrt(usual_power + 1e-300)
    whiteness.usual_power = usual_power + (whiteness.echo_power - usual_power) / _POWER_MEMORY
    x, y = _SLOW_ECHO * gain * slow[0], _SLOW_ECHO * gain * slow[1]
    slow_echo, slow_slack = x * score[0] + y * score[1], 0.5 * (x * x + y * y)
    slow[0], slow[1] = (1 - gain) * slow[0] + score[0], (1 - gain) * slow[1] + score[1]
    whiteness.echo = whiteness.echo_power = 0.0
    for side in range(2):
        sign = 1 - 2 * side
        quick_step = _QUICK_ECHO * (sign * quick_echo - _QUICK_ECHO / 2)
        _step(whiteness, _QUICK + side, quick_step, count)
        slow_step = (sign * slow_echo - slow_slack) / (chance + 1e-300)
        _step(whiteness, _SLOW + side, slow_step, count)
    whiteness.is_wanted |= count >= whiteness.due


@inlined
def weigh_miss(whiteness: Whiteness, chi_squared: float, dims: int, count: int) -> None:
    """For a frame: test for misses of twice, and of half, the variance that is expected."""
    _step(whiteness, _SLOW, min(chi_squared / 4, _LARGEST_RISE) - dims / 2 * math.log(2), count)
    _step(whiteness, _SLOW + 1, dims / 2 * math.log(2) - chi_squared / 2, count)
    whiteness.is_wanted |= count >= whiteness.due


@inlined
def weigh_power(whiteness: Whiteness, modes: Modes, seconds: float, count: int) -> None:
    """A live line fades too, but hardly for as long as it takes to decay."""
    step = -1.0
    for mode in range(modes.count):
        if modes.usual_power[mode]:
            share, decays = (
                power_of(modes, mode) / modes.usual_power[mode],
                modes.decay_rate[mode] * seconds,
            )
            modes.swell[mode] += (share - 1 - modes.swell[mode]) * min(
                decays / _DECAYS_OF_A_MEAN, 1.0
            )
            step = max(step, min(ALARM * decays / _DECAYS, 0.5)) if share < _FADED else step
    _step(whiteness, _FADING, step, count)


@inlined
def _step(whiteness: Whiteness, number: int, step: float, count: int) -> None:
    cusum = whiteness.cusums[number] = max(whiteness.cusums[number] + step, 0.0)
    whiteness.calm_at[number] = max(whiteness.calm_at[number], count * (cusum == 0))
    whiteness.is_wanted |= cusum > ALARM and count >= whiteness.alarms_from[number]
