"""The record that reordering and clustering work on: an event with a weight."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.events import EVENT, Events

HIT = np.dtype([("t", "<i8"), ("x", "<f4"), ("y", "<f4"), ("weight", "<f4")], align=True)
Hits = NDArray[Any]


def as_hits(events: Events) -> Hits:
    hits = np.empty(len(events), HIT)
    hits["t"], hits["x"], hits["y"], hits["weight"] = events["t"], events["x"], events["y"], 1
    return hits


def as_events(hits: Hits) -> Events:
    events = np.empty(len(hits), EVENT)
    events["t"], events["x"], events["y"] = hits["t"], hits["x"], hits["y"]
    return events
