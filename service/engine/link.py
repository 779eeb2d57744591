"""What passes between the web process and the tracking process.

Estimates go one way through two rings for each beam. Requests and their replies go over a `Link`,
whose end also tells either process that the other has gone. To stop, the web process hangs up only
its sending half, so that it still hears of a failure on the way out.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.estimates import ESTIMATE, estimate_type
from ..settings import ServiceSettings


def snapshot_type(mirrors: int) -> np.dtype[Any]:
    """The newest of everything about a beam, predicted to "now", with each mirror's command.

    A NaN stands for a value that does not exist.
    """
    command = [("seq", "<i8"), ("t", "<i8"), ("u", "<f8"), ("v", "<f8"), ("apply", "<i8")]
    return np.dtype(
        [
            ("seq", "<i8"),
            ("published", "<f8"),  # time.monotonic(), which the two processes share
            ("started", "<i8"),  # 0 until the first event
            ("estimate", ESTIMATE),
            ("turn", [("is_field", "<i8"), ("angle", "<f8"), ("var_angle", "<f8")]),
            ("pitch", "<f8"),
            ("origin", "<f8", 2),
            ("command", command, (mirrors,)),
            ("knock", [("seq", "<i8"), ("t", "<i8"), ("dx", "<f8"), ("dy", "<f8")]),
            ("truth", [("t", "<i8"), ("x", "<f8"), ("y", "<f8")]),
        ]
    )


SNAPSHOT_CAPACITY = 4096

GRID_ROW_CAPACITY = 2**17

LATENCY_BUCKETS = tuple(
    round(step * 10.0**power, 6) for power in range(-5, 0) for step in (1, 2.5, 5)
)


def grid_row(estimate: np.dtype[Any]) -> np.dtype[Any]:
    """One row of a grid. `index` counts that grid's rows, so a jump in it is a gap."""
    return np.dtype([("grid", "<i8"), ("index", "<i8"), ("estimate", estimate)])


@dataclass(frozen=True)
class Job:
    """The first message to the tracking process is this and the names of each beam's two rings."""

    source: str
    settings: ServiceSettings
    speed: float
    record: Path | None = None
    overwrite: bool = False
    output: Path | None = None
    every: float | None = None
    changes: dict[str, Any] = field(default_factory=dict)
    """Those that `settings` has taken from `service.state`."""

    def ring_types(self, beam: str) -> tuple[np.dtype[Any], np.dtype[Any]]:
        """Those of its snapshots and of its rows."""
        estimate = estimate_type(self.settings.of_beam(beam).spot.field)
        return snapshot_type(len(self.settings.mirror_names)), grid_row(estimate)


class Part(NamedTuple):
    """What of a bench a request is about."""

    beam: str
    mirror: str


@dataclass(frozen=True)
class Request:
    """A call of one of the pipeline's methods. Each gets one reply, in order."""

    method: str
    part: Part
    arguments: tuple[Any, ...]
    expires: float = math.inf
    """By time.monotonic(). If its turn comes later, the reply is `Expired`."""


@dataclass(frozen=True)
class Expired:
    """The reply to a request that was not carried out, and never will be."""


@dataclass(frozen=True)
class Failure:
    """A reply, or the tracking process's last words."""

    message: str
    fatal: bool = False


@dataclass(frozen=True)
class Progress:
    """How a slow start is getting on."""

    message: str
