"""The event record, which is the same in memory and on the wire."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import PhotonlockError

EVENT = np.dtype([("t", "<i8"), ("x", "<f4"), ("y", "<f4")])
Events = NDArray[Any]


class Event(Protocol):
    """One of them, as compiled code sees it."""

    t: int
    x: float
    y: float


SECOND = 1_000_000_000
# Any two times within this bound can be subtracted without overflow. It is 146 years.
MAX_TIME = 2**62 - 1


def to_nanoseconds(times: ArrayLike, unit: int = SECOND) -> NDArray[np.int64]:
    """Convert `times`, counted in units of `unit` nanoseconds, to the nearest nanosecond."""
    values = np.asarray(times)
    if values.dtype.kind not in "iuf":
        raise PhotonlockError(f"times must be numbers, not {values.dtype}")
    if not np.all(np.abs(values.astype(np.float64)) * unit < MAX_TIME):
        raise PhotonlockError("times must be finite and within 146 years of the clock's zero")
    if values.dtype.kind != "f":
        return values.astype(np.int64) * unit
    # Scaling the whole part as an integer keeps the digits that a float product would round off.
    fraction, whole = np.modf(values.astype(np.float64))
    return whole.astype(np.int64) * unit + np.rint(fraction * unit).astype(np.int64)


def make_events(t: ArrayLike, x: ArrayLike, y: ArrayLike = 0.0) -> Events:
    """Pack times in seconds and positions in pixels into an array of `EVENT` records."""
    times = np.atleast_1d(to_nanoseconds(t))
    for name, values in (("t", times), ("x", x), ("y", y)):
        if np.shape(values) not in ((), (times.size,)):
            raise PhotonlockError(f"{name} has shape {np.shape(values)}, not ({times.size},)")
    events = np.empty(times.size, EVENT)
    events["t"], events["x"], events["y"] = times, x, y
    return events
