"""The settings of the mirror, its driver and the loop."""

import math
import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from .section import NonNegative, Number, Position, Positive, Section

_USUAL_LIMIT = 30.0

MAY_CHANGE = "range", "limit", "slew", "glide", "on_stop", "search"
"""The keys of `[control]` that a running controller can take anew."""
RIVALS = {"limit": "range", "range": "limit", "lag": "resonance", "resonance": "lag"}
"""Each of these keys takes the place of the other."""


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"is no regular expression: {error}") from None
    return text


def _for_each_axis(value: Any) -> Any:
    is_one_pair = isinstance(value, list | tuple) and not any(map(np.iterable, value))
    return (value, value) if is_one_pair else value


Bounds = tuple[tuple[Number, Number], tuple[Number, Number]]
"""The least and the greatest u, and the same for v."""
Resonance = tuple[
    Annotated[Positive, Field(ge=0.01, le=1e6)], Annotated[Positive, Field(ge=1e-4, lt=1)]
]
_Lines = Annotated[
    tuple[Annotated[str, Field(max_length=1024)], ...],
    Field(max_length=100),
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class Control(Section):
    mode: Literal["advise", "closed", "off"] = "advise"
    """`advise`: commands are only published. `closed`: they are being applied, by `actuator` or
    else by a subscriber. `off`: there are none."""
    actuator: str | None = None
    """Where commands go: one of the [actuators](actuators.md), such as `udp://HOST:PORT`. Left out:
    the simulated mirror if the source is `sim`, else none."""
    template: str = "{u:.4f} {v:.4f}\n"
    """For a serial port: the text of a command, with `{u}`, `{v}` and `{seq}` as in Python's
    `str.format`. For a driver that takes relative moves, use `{du}` and `{dv}`."""
    on_open: _Lines = ()
    """For a serial port: texts to send before the first command, each with its line ending."""
    on_close: _Lines = ()
    """For a serial port: texts to send after the last command."""
    reply: Annotated[str, AfterValidator(_pattern)] | None = None
    """For a serial port: a regular expression that every line of its answers must match. Left out:
    they are discarded."""
    ask: Annotated[str, Field(min_length=1, max_length=1024)] | None = None
    """For a serial port: the text that asks where the mirror is, with its line ending. It is sent
    once at the start, after `on_open`."""
    answer: Annotated[str, AfterValidator(_pattern)] | None = None
    """A regular expression that finds the position in the reply to `ask`, as the groups `(?P<u>…)`
    and `(?P<v>…)`. The reply may span lines."""
    target: Position | None = None
    """Where to hold the spot. Left out: the middle of the detector."""
    matrix: tuple[tuple[Number, Number], tuple[Number, Number]] = ((1.0, 0.0), (0.0, 1.0))
    """Pixels that the spot moves per unit of (u, v)."""
    delay: Annotated[NonNegative, Field(le=3600)] = 0.002
    """Seconds from sending a command to the mirror starting to move."""
    lag: Annotated[NonNegative, Field(le=3600)] = 0.0
    """The mirror's time constant in seconds."""
    resonance: Resonance | None = None
    """`[hertz, damping ratio]` of a mirror that rings, in place of `lag`."""
    limit: Positive | None = _USUAL_LIMIT
    """The commands u and v each stay between minus this and this."""
    range: Annotated[Bounds, BeforeValidator(_for_each_axis)] | None = None
    """The least and the greatest command, in place of `limit`: `[0, 150]`, or such a pair for each
    axis."""
    slew: Positive = 1e5
    """The fastest that u or v may change, in their own units per second."""
    step: Positive | None = None
    """The actuator moves only in whole [steps](benches.md#a-stepper) of this size, from where it
    starts. Left out: it moves smoothly."""
    backlash: NonNegative = 0.0
    """The travel that is lost when it reverses, in the units of u and v."""
    rate: Annotated[NonNegative, Field(le=100_000)] = 1000.0
    """Commands per second. 0: one after every batch of events."""
    glide: Annotated[NonNegative, Field(le=3600)] = 0.1
    """Seconds over which the spot is led to the target when the loop closes or the target moves."""
    initial: Position = (0.0, 0.0)
    """Where the mirror is at the start, unless its driver or `service.state` knows better. With
    `range`, the default is its middle."""
    search: NonNegative = 0.0
    """When a closed loop has no spot, scan the mirror outwards by up to this many pixels. 0 is
    off."""
    on_stop: Literal["hold", "park"] = "hold"
    """When the loop opens or the service stops: `hold` the mirror, or `park` it at `initial`."""
    adaptive: bool = False
    """Identify `matrix` while the loop runs, and follow it when it changes."""
    change_rate: Positive = 0.05
    """With `adaptive`: how many changes in the mirror's response to expect per second."""

    @model_validator(mode="after")
    def _check_mirror(self) -> Self:
        if np.linalg.cond(self.matrix) > 1e6:
            raise ValueError("matrix is singular: the mirror must move the spot in two directions")
        if self.resonance and self.lag:
            raise ValueError("resonance takes the place of lag: give only one of them")
        if self.resonance and not self.rate:
            raise ValueError("damping a resonance takes steady commands, so rate may not be 0")
        if self.resonance and self.is_geared:
            raise ValueError("a resonance cannot be damped through steps or backlash: give a lag")
        return self

    @model_validator(mode="after")
    def _check_question(self) -> Self:
        if (self.ask is None) != (self.answer is None):
            raise ValueError("ask and answer go together: give both, or neither")
        if self.answer is not None and "u" not in re.compile(self.answer).groupindex:
            raise ValueError("answer needs the groups (?P<u>...) and (?P<v>...)")
        return self

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        # Defaults are set behind pydantic's back, so that they do not count as given.
        if self.range is None:
            object.__setattr__(self, "limit", self.limit or _USUAL_LIMIT)
        elif self.limit and "limit" in self.model_fields_set:
            raise ValueError("range takes the place of limit: give only one of them")
        elif any(np.float32(least) >= np.float32(most) for least, most in self.range):
            raise ValueError("range must go from the least command to a greater one")
        else:
            object.__setattr__(self, "limit", None)
            if "initial" not in self.model_fields_set:
                object.__setattr__(self, "initial", tuple(sum(ends) / 2 for ends in self.range))
        if cause := outside(self.bounds, self.initial):
            beyond = f"beyond limit = {self.limit:g}" if self.limit else cause
            raise ValueError(f"initial is {beyond}")
        if max(self.step or 0, self.backlash) > min(most - least for least, most in self.bounds):
            raise ValueError("step or backlash is larger than the whole range")
        return self

    @property
    def bounds(self) -> Bounds:
        """From `range`, or else from `limit`."""
        limit = self.limit or _USUAL_LIMIT
        return self.range or ((-limit, limit), (-limit, limit))

    @property
    def is_geared(self) -> bool:
        return bool(self.step or self.backlash)

    @property
    def pole(self) -> complex:
        """Of the mirror's motion, per second. It is 0 for one that moves at once."""
        return pole_of(self.lag, self.resonance)

    @property
    def reach(self) -> float:
        """How far the mirror can be moved in about the time that one command takes to act."""
        seconds = (1 / self.rate if self.rate else 0.01) + self.slowness
        return max(self.slew * seconds, 2 * (self.step or 0.0))

    @property
    def slowness(self) -> float:
        """Its time constant, or the seconds in which it rings by a radian."""
        return 1 / abs(self.pole) if self.pole else 0.0


class ByHand(Section):
    position: Position


def outside(bounds: Bounds, position: tuple[float, float]) -> str | None:
    """Which of `bounds` is broken by `position`, in words. None if it keeps to them."""
    for axis, value, (least, most) in zip("uv", position, bounds, strict=True):
        if not least <= value <= most:
            return f"outside the range of {axis}, {least:g} to {most:g}"
    return None


def pole_of(lag: float, resonance: tuple[float, float] | None) -> complex:
    if resonance is None:
        return complex(-1 / lag if lag > 1e-9 else 0.0)
    hertz, damping = resonance
    return 2 * math.pi * hertz * complex(-damping, math.sqrt(1 - damping**2))
