"""What every source of events provides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.events import EVENT, Events, to_nanoseconds

NO_EVENTS = np.empty(0, EVENT)

# Why the built-in sources skip events. A plug-in may give others.
SKIP_REASONS = (
    "malformed",
    "forbidden",
    "duplicate",
    "filtered",
    "unknown_word",
    "unexpected_chip",
)


Region = tuple[float, float, float]
"""The x and y of a square's middle, and half its side."""


class Frame(NamedTuple):
    t: int
    """The middle of its exposure, in nanoseconds."""
    pixels: NDArray[Any]
    """Indexed [y, x]."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Events that arrived together, with an account of those that did not.

    `events` may view a buffer that the source reuses: it is valid until the next batch is asked
    for. A source does not check positions or time order; the tracker does, and counts.
    """

    events: Events
    lost: int = 0
    """Events that never arrived, all of them just before these."""
    skipped: Mapping[str, int] = field(default_factory=dict)
    """Events that arrived but are not in `events`, by reason."""
    notes: Sequence[tuple[bytes, bytes]] = ()
    """A recording's other packets that came just before these events, as (tag, body)."""
    mark: int | None = None
    """After these events, none from before this time in nanoseconds is still to come."""
    frame: Frame | None = None
    """In place of events. Frames count as one event each, in `lost` and `skipped` too."""

    @classmethod
    def of_frame(cls, t: float, frame: ArrayLike, lost: int = 0) -> "Batch":
        """`frame` is indexed [y, x], and `t` is the middle of its exposure in seconds."""
        return cls(NO_EVENTS, lost, frame=Frame(int(to_nanoseconds(t)), np.asarray(frame)))


class Source(Protocol):
    """A detector or a recording. It is open once made, so a busy port or bad file fails early."""

    @property
    def size(self) -> tuple[int, int] | None:
        """The detector's width and height, if the source knows them."""
        ...

    @property
    def progress(self) -> float | None:
        """The share of a recording read so far, from 0 to 1. None for a live source."""
        ...

    def batches(self) -> Iterator[Batch]:
        """Yield batches until the source ends.

        A live source yields at least ten times a second, with no events if none came, so that
        its reader can stop.
        """
        ...

    def close(self) -> None: ...


class SourceWrapper:
    """The base of a source that passes on another's batches, and is otherwise that source."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def size(self) -> tuple[int, int] | None:
        return self._source.size

    @property
    def progress(self) -> float | None:
        return self._source.progress

    def __getattr__(self, name: str) -> Any:
        """What only some sources have, such as `address`."""
        return getattr(self._source, name)

    def close(self) -> None:
        self._source.close()
