"""`--from` and `--to`: choosing a stretch of a recording as it goes by."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Ints
from ..core.errors import PhotonlockError
from ..core.events import SECOND
from .settings import Input, Moment, moment_of
from .source import Batch, Source, SourceWrapper
from .wire.time_of_day import TIE_TAG, Tie, local_time

# A recording that has the time of day gives it with its first events.
_BATCHES_TO_A_TIE = 8
_NO_TIME_OF_DAY = (
    "this recording does not hold the time of day, as only newer ones from serve --record do: "
    "give --from and --to in seconds on its own clock"
)


class Span:
    """Show it a recording's notes and times in their order. Once over, it stays so."""

    def __init__(self, settings: Input) -> None:
        self.start, self._end = moment_of(settings.since), moment_of(settings.until)
        self.is_given = bool(self.start or self._end)
        self.has_begun, self.is_over, self.taken = self.start is None, False, 0
        self.tie: Tie | None = None
        self._untied = 0
        self._seen: list[tuple[int, Tie | None]] = []

    def hear(self, notes: Sequence[tuple[bytes, bytes]]) -> None:
        for tag, body in notes:
            if tag == TIE_TAG:
                self.tie = Tie.read(body)

    def clip(self, times: Ints) -> slice:
        """Which of these are in it."""
        if not (self.is_given and len(times)):
            return slice(None)
        self._seen = [*(self._seen[:1] or [(int(times[0]), self.tie)]), (int(times[-1]), self.tie)]
        first, stop = 0, 0 if self.is_over else len(times)
        if self.start and not self.has_begun:
            first = _first(times >= self._on_the_clock(self.start))
            self.has_begun = first < len(times)
        if self._end and not self.is_over:
            stop = first + _first(times[first:] > self._on_the_clock(self._end))
            self.is_over = stop < len(times)
        self.taken += max(stop - first, 0)
        return slice(first, stop)

    @property
    def is_done(self) -> bool:
        """If it held nothing, the rest is still read, so that its end can be named."""
        return self.is_over and self.taken > 0

    def require_some(self) -> None:
        """Call at the end of the recording."""
        if not self.is_given or self.taken:
            return
        if self._untied and self.tie is None:
            raise PhotonlockError(_NO_TIME_OF_DAY)
        raise PhotonlockError(f"the recording has nothing in that span: it runs {self.extent}")

    @property
    def extent(self) -> str:
        if not self._seen:
            return "for no time at all"
        (first, early), (last, late) = self._seen
        text = f"from {first / SECOND:.3f} to {last / SECOND:.3f} s on its own clock"
        if late:
            ends = (early or late).seconds_of_day(first), late.seconds_of_day(last)
            text += ", which is " + " to ".join(
                local_time(at).isoformat("T", "seconds") for at in ends
            )
        return text

    def _on_the_clock(self, moment: Moment) -> float:
        if not moment.is_time_of_day:
            return moment.t
        if self.tie:
            return self.tie.clock_at(moment.t)
        self._untied += 1
        if self._untied > _BATCHES_TO_A_TIE:
            raise PhotonlockError(_NO_TIME_OF_DAY)
        return math.inf


def times_in(batch: Batch) -> Ints:
    return np.array([batch.frame.t]) if batch.frame else batch.events["t"]


def within(span: Span, batches: Iterator[Batch]) -> Iterator[Batch]:
    """Notes from before the span are passed on, since they say where the mirror was."""
    for batch in batches:
        span.hear(batch.notes)
        inside = span.clip(times := times_in(batch))
        if len(times[inside]) or (span.has_begun and not span.is_over):
            yield replace(batch, events=batch.events[inside])
        elif batch.notes and not span.is_over:
            yield Batch(batch.events[:0], notes=batch.notes)
        if span.is_done:
            return


class WithinSpan(SourceWrapper):
    def __init__(self, source: Source, span: Span) -> None:
        super().__init__(source)
        self._span = span

    def batches(self) -> Iterator[Batch]:
        yield from within(self._span, self._source.batches())
        self._span.require_some()


def _first(flags: np.ndarray) -> int:
    return int(flags.argmax()) if flags.any() else len(flags)
