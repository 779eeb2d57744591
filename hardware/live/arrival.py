"""`input.clock = "host"`: times of arrival, in place of stamps that cannot be trusted."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.events import EVENT, SECOND
from ..source import Batch, SourceWrapper

# A batch after a longer silence is not spread over all of it.
_LONGEST_BATCH = SECOND // 5


class TimedByArrival(SourceWrapper):
    """A frame gets the time at which it came. Events are spread over the wait for their batch.

    Times start from the time of day, but do not follow a step in it.
    """

    def batches(self) -> Iterator[Batch]:
        epoch, last = time.time_ns() - _now(), 0
        for batch in self._source.batches():
            now, events = max(epoch + _now(), last + 1), batch.events
            if batch.frame:
                batch, last = replace(batch, frame=batch.frame._replace(t=now)), now
            elif len(events) and events.dtype == EVENT:
                events, span = events.copy(), min(now - last, _LONGEST_BATCH)
                events["t"] = now - np.arange(len(events))[::-1] * span // len(events)
                batch, last = replace(batch, events=events), now
            yield batch if batch.mark is None else replace(batch, mark=None)


def _now() -> int:
    return round(time.monotonic() * SECOND)
