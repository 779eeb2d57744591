"""One beam in the tracking process: its source, its tracker, and what is asked about them."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import PhotonlockError
from ...core.estimators.knocks import Knock
from ...core.events import Events
from ...core.evidence.pulses import Train
from ...core.model.mixture import Mixture
from ...core.plan import plan
from ...core.settings import MAX_SOURCES
from ...core.tracker import Tracker
from ...hardware.beams import OpenBeam
from ...hardware.formats.skipping import skip_warnings
from ...hardware.names import printable
from ...hardware.opening import plain_udp, sized_for
from ...hardware.ring import Ring
from ..learner.handle import LearnerProcess
from ..logs import WarnOnce
from ..settings import ServiceSettings
from .feeder import Feeder
from .intake import FEW_EVENTS, Intake
from .outlet import GridOutlet, Snapshots
from .recorder import BeamLog

if TYPE_CHECKING:
    from ...core.field.keeper import Sources

_FEWEST_PER_IMAGE, _EVENTS_PER_IMAGE = 1000, 16_384
_IMAGE_NANOSECONDS = 500_000_000


class Beam:
    def __init__(
        self,
        opened: OpenBeam[ServiceSettings],
        rings: tuple[Ring, ...],
        learner: LearnerProcess | None,
        wake: Callable[[], None],
        offer: Callable[["Beam", Events, int | None], bool],
    ) -> None:
        """With no `learner`, each of its jobs is run on the spot. The last two are `Intake`'s."""
        (self.source_name, self.source, given), self.learner = opened, learner
        self.settings = settings = sized_for(*opened[:2], given)
        if settings.tracker.estimator == "full":
            raise PhotonlockError('tracker.estimator = "full" is for short records, not a service')
        self.tracker = Tracker(settings, every=None, runner=learner)
        self.has_frames = bool(getattr(self.source, "has_frames", settings.input.frame_time))
        self._warn = WarnOnce()
        self._warn(plan(settings, self.has_frames).unmet)
        self._focus = getattr(self.source, "focus", None)
        self.is_replay = self.source.progress is not None
        if settings.service.busy_poll:
            if not (never_sleep := getattr(self.source, "never_sleep", None)):
                raise PhotonlockError("service.busy_poll needs a udp:// or tcp:// source")
            never_sleep()
        self.udp = plain_udp(self.source)
        self.age = self.udp.age if self.udp else lambda: 0.0
        self.intake = Intake(
            self.source, settings.service.ring, wake, partial(offer, self), self.age
        )
        self.snapshots, self._rows = Snapshots(rings[0], settings), rings[1]
        self.tracker.on_knock = self._announce
        self._grids: dict[int, GridOutlet] = {}

    def begin(self, speed: float, log: BeamLog | None) -> None:
        speed = speed if self.is_replay or self.source_name == "sim" else 1.0
        max_lag = math.inf if self.is_replay else self.settings.service.max_lag
        self.feeder = Feeder(self.intake, self.tracker, log, speed, max_lag)

    @property
    def may_soon_wait(self) -> bool:
        """For the learner, if the loop is open."""
        return self.tracker.events_until_due <= FEW_EVENTS

    def publish(self, commands: list[Any]) -> None:
        if self._focus:
            self._focus(self.tracker.region())
        estimate = self.tracker.estimate(self.feeder.now())
        self.snapshots.publish(estimate, commands, getattr(self.source, "truth", None))

    def _announce(self, knock: Knock) -> None:
        self.snapshots.knock = (self.tracker.knocks, knock.t, knock.dx, knock.dy)
        self.snapshots.repeat()

    @property
    def port(self) -> int | None:
        return (address := getattr(self.source, "address", None)) and address[1]

    def status(self) -> dict[str, Any]:
        tracker, source, dims = self.tracker, self.source, self.settings.detector.dims
        self._warn(tracker.plan.unmet)  # a sender may have turned out to have frames
        status, warnings = self.feeder.status(), list(getattr(source, "warnings", ()))
        if self.is_replay:
            kept, dropped = (status["events"][key] for key in ("processed", "dropped"))
            warnings += skip_warnings(source, self.settings, kept, dropped)
        if self.settings.spot.field:
            used = tracker.sources.is_used if tracker.sources else [True][: tracker.is_following]
            status["field"] = {
                "sources": len(used),
                "in_use": int(np.sum(used)),
                "limit": MAX_SOURCES,
            }
        return status | {
            "source": {
                "name": printable(self.source_name),
                "ended": self.intake.ended,
                "port": self.port,
                "progress": source.progress,
                "silent_seconds": self.feeder.silence,
            }
            | (
                {"frame_seconds": period / self.feeder.speed}
                if (period := tracker.frame_period)
                else {}
            ),
            "knocks": tracker.knocks,
            "locks": tracker.locks,
            "learner": tracker.jobs | {"restarts": self.learner.restarts if self.learner else 0},
            "lines": [line.described(dims) for line in tracker.lines],
            "hot_pixels": tracker.hot_pixels,
            "warnings": warnings + tracker.warnings,
            "off": tracker.plan.off,
        }

    # What the web process may ask for.

    def recent_events(self) -> tuple[Any, tuple[int, int], float]:
        """With the detector's size and the spot's width."""
        events, now = self.tracker.recent(_EVENTS_PER_IMAGE), self.feeder.now()
        if now is not None and len(events) > _FEWEST_PER_IMAGE:
            first = np.searchsorted(events["t"], now - _IMAGE_NANOSECONDS)
            events = events[min(first, len(events) - _FEWEST_PER_IMAGE) :]
        return events.tobytes(), self.settings.detector.size, self.tracker.spot_variance**0.5

    def spot(self) -> tuple[Mixture | None, Train | None, float]:
        tracker, blur = self.tracker, float(self.tracker.model.pixel_variance)
        return (
            (tracker.mixture, tracker.pulses, blur) if tracker.is_following else (None, None, blur)
        )

    def sources(self) -> "Sources | None":
        return self.tracker.sources

    def set_demand(self, rate: float) -> None:
        self.snapshots.set_demand(rate)

    def open_grid(self, grid: int, every: float) -> None:
        """A request can time out unsent, so this and `close_grid` take either in any order."""
        if grid not in self._grids:
            self._grids[grid] = GridOutlet(self._rows, grid, every)
            self.tracker.grids.add(self._grids[grid].reader, self.tracker.newest)

    def close_grid(self, grid: int) -> None:
        if outlet := self._grids.pop(grid, None):
            self.tracker.grids.remove(outlet.reader)
