"""What every reader of frames gives, and the choice among several."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from ....core.errors import PhotonlockError
from ....core.events import MAX_TIME, SECOND

TIME_NAMES = "t", "time", "times", "timestamp", "timestamps", "ndarraytimestamp"

_MOST_CHANNELS, _MOST_LISTED = 4, 12
# No array is this much taller than it is wide.
_TALLEST_STRIP = 16
_UNITS = {
    86_400 * SECOND: "d day days",
    3600 * SECOND: "h hr hour hours",
    60 * SECOND: "min minute minutes",
    SECOND: "s sec second seconds",
    10**6: "ms msec millisecond milliseconds",
    10**3: "us µs μs usec microsecond microseconds",
    1: "ns nanosecond nanoseconds",
}
NANOSECONDS = {name: size for size, names in _UNITS.items() for name in names.split()}

Times = Iterable[int | None]
"""In nanoseconds, with None for a frame whose time is not a number."""


class Mark(IntEnum):
    NONE = 0
    FIRST = 1
    """By custom, it comes before the file's other stacks."""
    USUAL = 2
    """It lies where the file's data usually does, so it comes before any table too."""
    STATED = 3
    """The file says that this is its data."""


@dataclass(frozen=True)
class Stack:
    name: str
    """What `input.frames` takes."""
    count: int
    shape: tuple[int, int, int]
    """A frame's channels, height and width."""
    dtype: np.dtype[Any]
    frames: Callable[[], Iterator[Any]]
    """Each of that shape. They end early if the file does."""
    colours: int = 0
    """How many of the channels are colours. Any after them are transparency."""
    times: Callable[[], Times] | None = None
    frame_time: float | None = None
    exposure: float | None = None
    mark: Mark = Mark.NONE
    aliases: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    """Any others that it lies in."""
    refusal: str = ""
    """Why it cannot be read, which matters only if it is chosen."""

    def __str__(self) -> str:
        frames = f"{self.count:,} frame{'s' * (self.count != 1)}"
        return f"{self.name} ({frames} of {self.shape[2]}×{self.shape[1]})"


@dataclass(frozen=True)
class Layout:
    """The axes of a bare array: frames, rows and columns, with channels before or after those."""

    whole: tuple[int, ...]
    is_channel_last: bool
    channels: int

    @classmethod
    def of(cls, shape: Sequence[int], width: int | None = None) -> "Layout":
        """`width` is the detector's, if it is given."""
        *before, last = shape
        if len(shape) == 3:
            is_last = last in (3, 4) and shape[1] > _TALLEST_STRIP * last
        else:
            is_last = len(shape) > 3 and last <= _MOST_CHANNELS < before[-1]
        if is_last and last != width:
            return cls(tuple(shape), True, last)
        has_channels = sum(side > 1 for side in shape[:-2]) > 1 and shape[-3] <= _MOST_CHANNELS
        return cls(tuple(shape), False, shape[-3] if has_channels else 1)

    @property
    def stored(self) -> tuple[int, ...]:
        """The shape of one frame, as it lies."""
        return self.whole[-3:] if self.is_channel_last or self.channels > 1 else self.whole[-2:]

    @property
    def leading(self) -> tuple[int, ...]:
        return self.whole[: -len(self.stored)]

    def stack(
        self, name: str, dtype: np.dtype[Any], blocks: Callable[[], Iterator[Any]], **more: Any
    ) -> Stack:
        """`blocks` gives arrays of whole frames, in order."""
        height, width = self.stored[:2] if self.is_channel_last else self.stored[-2:]

        def frames() -> Iterator[Any]:
            for block in blocks():
                for frame in block.reshape(-1, *self.stored):
                    frame = np.moveaxis(frame, -1, 0) if self.is_channel_last else frame
                    yield frame.reshape(self.channels, height, width)

        if sum(side > 1 for side in self.leading) > 1:
            cause = f"an array of shape {self.whole} is not one stack of frames: save only one"
            more["refusal"] = cause
        colours = 3 * (self.is_channel_last and self.channels >= 3)
        shape = self.channels, height, width
        return Stack(name, math.prod(self.leading), shape, dtype, frames, colours, **more)


def chosen(path: Path, stacks: Sequence[Stack], wanted: str | int | None) -> Stack:
    """By `input.frames`, or else the one that the format marks, or the only one that is a film."""
    if wanted is not None:
        key = str(wanted).strip("/").lower()
        for is_exact in (True, False):
            for stack in stacks:
                names = [name.strip("/") for name in (stack.name, *stack.aliases)]
                if str(wanted).strip("/") in names if is_exact else key in map(str.lower, names):
                    return stack
        if key.isdecimal() and 1 <= int(key) <= len(stacks):
            return stacks[int(key) - 1]
        raise PhotonlockError(f"{path} has no {wanted!r} for input.frames. It has {listed(stacks)}")
    films = [stack for stack in stacks if stack.count > 1] or stacks
    best = max(stack.mark for stack in films)
    if len(films := [stack for stack in films if stack.mark == best]) > 1:
        raise PhotonlockError(
            f"{path} holds several things that could be the film: {listed(films)}. "
            f'Choose one, as with --set input.frames="{films[0].name}"'
        )
    return films[0]


def listed(things: Sequence[object]) -> str:
    more = f", and {len(things) - _MOST_LISTED:,} more" * (len(things) > _MOST_LISTED)
    return ", ".join(map(str, things[:_MOST_LISTED])) + more


def nanoseconds(blocks: Iterable[Any], unit: int) -> Times:
    """Times that are too far from their clock's zero, as Julian dates are, count from the first."""
    zero = None
    for block in blocks:
        for value in block.tolist():
            if not math.isfinite(value):
                yield None
                continue
            zero = (value if abs(value) * unit > MAX_TIME else 0) if zero is None else zero
            whole, fraction = divmod(value - zero, 1)
            yield int(whole) * unit + round(fraction * unit)
