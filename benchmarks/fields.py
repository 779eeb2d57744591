"""Fields of sources, told only the size and `spot.field`, against a filter that is told them all.

Errors are of the first source's place, less its mean offset, over the last 90 of 120 s, as the
median of five seeds. Frames are of counts, at 20 a second, and the reference gets the same frames.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from photonlock.core import Tracker
from tests.oracles.fields import FIELDS, STARS, UNRULY, Field

from .measuring import Row, at_most, fastest

_SEEDS, _FRAME_RATE, _PIECE = range(5), 20, 2**14


def measure() -> Iterator[Row]:
    yield _cost()
    for name, field in FIELDS.items():
        yield from _errors(f"{name}, events", field, None, 1.08)
        yield from _errors(f"{name}, frames", field, _FRAME_RATE, 1.08)
    yield from _errors("a fifth loose or blinking, and ten hot pixels", UNRULY, None, 1.15)


def _errors(what: str, field: Field, frame_rate: int | None, limit: float) -> Iterator[Row]:
    recordings = map(field.record, _SEEDS)
    scores = [each.score(each.track(frame_rate)[1], frame_rate) for each in recordings]
    score = {name: float(np.median([each[name] for each in scores])) for name in scores[0]}
    yield at_most(what, score["ratio"], limit, "the reference", f"{score['error']:.3f} px")
    for name in ("bar", "angle_bar")[: 2 if field.turning else 1]:
        is_right = 1 / 1.5 < score[name] < 1.5
        label = name.replace("_", " ")
        yield Row(f"its {label}", f"{score[name]:.2f} × the error", "0.67 to 1.5 ×", is_right)


def _cost() -> Row:
    """Nearly every event is in a gate. Each tracker has settled on the first million."""
    jobs, trackers = [], []
    for count in (1, 1000):
        field = replace(STARS, count=count, rate=1e5 / count, falloff=0, size=1024, seconds=31)
        events, tracker = field.record(0).events, Tracker(field.settings(), None)
        tracker.feed(events[: 2**20])
        parts = iter(np.array_split(events[2**20 : 3 * 2**20], 8))
        jobs.append(partial(_feed, tracker, parts))
        trackers.append(tracker)
    one, many = (seconds / 2**18 * 1e9 for seconds in fastest(*jobs))
    detail = f"{many:.0f} and {one:.0f} ns, with {trackers[1].sources.is_used.sum()} in use"
    return at_most("an event, with 1,000 sources", many / one, 3, "that with one", detail)


def _feed(tracker: Tracker, parts: Iterator[np.ndarray]) -> None:
    events = next(parts)
    for first in range(0, len(events), _PIECE):
        tracker.feed(events[first : first + _PIECE])
