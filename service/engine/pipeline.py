"""The tracking path: drain the ring into the tracker, steer, publish, and sleep until needed."""

import gc
import math
import queue
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Floats, Point
from ...core.errors import PhotonlockError
from ...core.estimates import round_step
from ...core.estimators.knocks import Knock
from ...core.events import Events
from ...core.evidence.pulses import Train
from ...core.field.keeper import Sources
from ...core.model.dynamics import Line
from ...core.model.mixture import Mixture
from ...core.plan import plan
from ...core.settings import MAX_SOURCES
from ...core.settings.section import without_secrets
from ...core.tracker import Tracker
from ...hardware.actuators import open_actuator
from ...hardware.formats.skipping import skip_warnings
from ...hardware.names import printable
from ...hardware.opening import plain_udp, sized_for
from ...hardware.ring import Ring
from ...hardware.source import Source
from ..learner.handle import LearnerProcess
from ..logs import WarnOnce
from .compiled_path import CompiledPath
from .compiling import Compilation, may_have_frames
from .feeder import Feeder
from .intake import FEW_EVENTS, Arrival, Intake
from .link import Job
from .outlet import GridOutlet, Snapshots
from .saving import EstimateSaver, Recorder, failure_to_save
from .state import StateKeeper
from .steerer import Steered, Steerer
from .turn import Turn

_FEWEST_PER_IMAGE, _EVENTS_PER_IMAGE = 1000, 16_384
_ENTRIES_PER_SPECTRUM = 2**15
_IMAGE_NANOSECONDS = 500_000_000


class Pipeline:
    def __init__(
        self,
        job: Job,
        source: Source,
        snapshots: Ring,
        rows: Ring,
        compilation: Compilation,
        learner: LearnerProcess | None,
    ) -> None:
        """With no `learner`, each of its jobs is run on the spot."""
        self.stopping, self._learner = False, learner
        self._job, self._source, self._rows = job, source, rows
        self._settings = settings = sized_for(job.source, source, job.settings)
        if settings.tracker.estimator == "full":
            raise PhotonlockError('tracker.estimator = "full" is for short records, not a service')
        self._tracker = tracker = Tracker(settings, every=None, runner=learner)
        self._has_frames = bool(getattr(source, "has_frames", settings.input.frame_time))
        self._warn = WarnOnce()
        self._warn(plan(settings, self._has_frames).unmet)
        self._focus = getattr(source, "focus", None)
        self._is_replay = source.progress is not None
        self._refuse_to_close_on_a_replay(settings.control.mode)
        state = None if self._is_replay else settings.service.state
        keeper = StateKeeper(state) if state else None
        outlet = None if self._is_replay else open_actuator(settings, source)
        self._chores: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._asleep, self._wakes_at = False, 0.0
        # Whichever thread holds this may use the tracker and the rings' other ends.
        self._turn = Turn()
        self._turn.take()
        if settings.service.busy_poll:
            if not (never_sleep := getattr(source, "never_sleep", None)):
                raise PhotonlockError("service.busy_poll needs a udp:// or tcp:// source")
            never_sleep()
        udp = plain_udp(source)
        self._age = udp.age if udp else lambda: 0.0
        self._intake = Intake(
            source, settings.service.ring, self._wake, self._take_at_once, self._age
        )
        self._files: list[Recorder | EstimateSaver] = []
        recorder = self._open_files()
        speed = job.speed if self._is_replay or job.source == "sim" else 1.0
        max_lag = math.inf if self._is_replay else settings.service.max_lag
        self._snapshots = Snapshots(snapshots, settings.physical, settings.spot.field)
        tracker.on_knock = self._announce
        self._grids: dict[int, GridOutlet] = {}
        compilation.finish(tracker)
        self._feeder = Feeder(self._intake, tracker, recorder, speed, max_lag)
        self._steerer = Steerer(tracker, self._feeder, outlet, recorder, keeper)
        if learner:
            learner.compile()
            if may_have_frames(job):
                tracker.prepare_for_frames()
            learner.may_wait = lambda: not self._is_closed() and self._feeder.has_time_to_spare
        self._path: CompiledPath | None = None
        if udp and (receiver := udp.receiver()):
            parts = self._turn, self._intake, tracker, self._feeder, self._steerer
            self._path = CompiledPath(receiver, *parts)
            udp.receive = self._path.receive

    def run(self) -> None:
        # Collecting what start-up left behind would stall the loop at some random moment.
        gc.freeze()
        self._intake.start()
        try:
            while not self.stopping:
                self._steer_and_publish(self._feeder.feed())
                self._rest()
        finally:
            self._intake.stopping = True
            self._steerer.stop()
            self._tracker.finish()
            for file in self._files:
                file.close()
            self._intake.join(1.0)

    def submit(self, chore: Callable[[], None]) -> None:
        """From another thread: run `chore` between two passes."""
        self._chores.put(chore)

    def failure_to_save(self) -> str | None:
        return failure_to_save(self._files)

    def _open_files(self) -> Recorder | None:
        job, settings, recorder = self._job, self._settings, None
        if job.record:
            self._files.append(recorder := Recorder(job.record, job.overwrite, settings))
        if job.output:
            usual = 0.0 if self._has_frames else round_step(settings.spot.rate)
            every = usual if job.every is None else job.every
            try:
                self._files.append(saver := EstimateSaver(job.output, every, settings))
            except PhotonlockError:
                if job.record and not job.overwrite:
                    job.record.unlink()
                raise
            self._tracker.grids.add(saver.reader, None)
        return recorder

    def _steer_and_publish(self, has_news: bool, steered: Steered | None = None) -> None:
        if steered:
            self._steerer.accept(steered)
        has_steered = bool(steered) or self._steerer.tick(has_news)
        self._feeder.tidy_up()
        self._steerer.tidy_up()
        self._feeder.take_late_job()
        # A subscriber that moves the mirror needs each command at once.
        is_urgent = has_steered and self._is_steered_by_a_subscriber()
        if is_urgent or time.monotonic() >= self._snapshots.due:
            self.publish()

    def _take_at_once(self, events: Events, mark: int | None) -> bool:
        """Runs on the intake thread. Waking the main one takes longer than tracking a few events,
        so if that is resting, this thread takes its turn."""
        handover = self._path.take_handover() if self._path else None
        is_for_the_ring = self._intake.arrivals or self._may_soon_wait()
        if not handover and (is_for_the_ring or not self._turn.take_if_free()):
            return False
        try:
            now, age = time.monotonic(), self._age()
            arrived, begun, steered = handover or (now, None, None)
            arrival = Arrival(
                len(events), arrived, 0, (), mark, None, max(age - (now - arrived), 0.0)
            )
            self._feeder.feed_at_once(events, arrival, begun)
            self._steer_and_publish(True, steered)
            if self._path:
                self._path.renew_permit(not self._may_soon_wait())
        finally:
            self._turn.release()
        if self._steerer.due < self._wakes_at:
            self._wake()
        return True

    def _is_closed(self) -> bool:
        return self._steerer.controller.mode == "closed"

    def _may_soon_wait(self) -> bool:
        """For the learner. The intake thread must not, since its socket would overflow."""
        return not self._is_closed() and self._tracker.events_until_due <= FEW_EVENTS

    def _wake(self) -> None:
        if self._asleep:
            self._asleep = False
            self._chores.put(None)

    def _rest(self) -> None:
        # Set before looking for work, so that an arrival in between still wakes us.
        self._asleep = True
        self._wakes_at = min(self._snapshots.due, self._steerer.due)
        wait = 0.0 if self._intake.arrivals else max(self._wakes_at - time.monotonic(), 0.0)
        if self._path:
            self._path.renew_permit(not self._may_soon_wait())
        self._turn.release()
        try:
            chore = self._chores.get(timeout=wait)
        except queue.Empty:
            chore = None
        self._turn.take()
        self._asleep = False
        if chore:
            chore()

    def publish(self) -> None:
        if self._focus:
            self._focus(self._tracker.region())
        estimate = self._tracker.estimate(self._feeder.now())
        self._snapshots.publish(
            estimate, self._steerer.latest, getattr(self._source, "truth", None)
        )

    def _announce(self, knock: Knock) -> None:
        self._snapshots.knock = (self._tracker.knocks, knock.t, knock.dx, knock.dy)
        self._snapshots.repeat()

    def _is_steered_by_a_subscriber(self) -> bool:
        steerer = self._steerer
        return steerer.outlet is None and (
            steerer.controller.mode == "closed" or steerer.is_parking
        )

    def _refuse_to_close_on_a_replay(self, mode: str | None) -> None:
        if mode == "closed" and self._is_replay:
            raise PhotonlockError('control.mode = "closed" needs a live source, not a recording')

    # What the web process may ask for.

    def status(self) -> dict[str, Any]:
        self.publish()
        self._warn(self._tracker.plan.unmet)  # a sender may have turned out to have frames
        address = getattr(self._source, "address", None)
        status, warnings = self._feeder.status(), list(getattr(self._source, "warnings", ()))
        if self._source.progress is not None:
            kept, dropped = (status["events"][key] for key in ("processed", "dropped"))
            warnings += skip_warnings(self._source, self._settings, kept, dropped)
        if self._settings.spot.field:
            used = (
                sources.is_used
                if (sources := self.sources())
                else [True][: self._tracker.is_following]
            )
            status["field"] = {
                "sources": len(used),
                "in_use": int(np.sum(used)),
                "limit": MAX_SOURCES,
            }
        return status | {
            "source": {
                "name": printable(self._job.source),
                "ended": self._intake.ended,
                "port": address and address[1],
                "progress": self._source.progress,
                "silent_seconds": self._feeder.silence,
            },
            "control": self._steerer.status(),
            "command_timing": self._steerer.timing(),
            "knocks": self._tracker.knocks,
            "locks": self._tracker.locks,
            "learner": self._tracker.jobs
            | {"restarts": self._learner.restarts if self._learner else 0},
            "lines": self._lines(),
            "hot_pixels": self._tracker.hot_pixels,
            "warnings": warnings + self._tracker.warnings + self._steerer.warnings,
            "off": self._tracker.plan.off,
            "files": [file.status() for file in self._files],
        }

    def settings(self) -> dict[str, Any]:
        control = {key: self._steerer.status()[key] for key in ("mode", "target", "matrix")}
        values = self._tracker.settings_in_force.model_dump(mode="json")
        values["service"]["publish"] = list(map(without_secrets, self._settings.service.publish))
        return values | {"control": values["control"] | control}

    def recent_events(self) -> tuple[Any, tuple[int, int], float]:
        """With the detector's size and the spot's width."""
        events, now = self._tracker.recent(_EVENTS_PER_IMAGE), self._feeder.now()
        if now is not None and len(events) > _FEWEST_PER_IMAGE:
            first = np.searchsorted(events["t"], now - _IMAGE_NANOSECONDS)
            events = events[min(first, len(events) - _FEWEST_PER_IMAGE) :]
        return events.tobytes(), self._settings.detector.size, self._tracker.spot_variance**0.5

    def recent_track(self) -> tuple[Floats, Floats, int, list[Line]]:
        """Without the mirror and with it, the detector's axes and the lines.

        The web process makes the spectrum.
        """
        entries = self._tracker.recent_track(_ENTRIES_PER_SPECTRUM)
        held = self._steerer.controller.held(entries)
        return entries, held, self._settings.detector.dims, self._tracker.lines

    def spot(self) -> tuple[Mixture | None, Train | None]:
        """The web process draws it."""
        tracker = self._tracker
        return tracker.mixture if tracker.is_following else None, tracker.pulses

    def sources(self) -> Sources | None:
        return self._tracker.sources

    def _lines(self) -> list[dict[str, float]]:
        return [line.described(self._settings.detector.dims) for line in self._tracker.lines]

    def control_status(self) -> dict[str, Any]:
        return self._steerer.status()

    def change_control(
        self, mode: str | None, target: Point | None, position: Point | None = None
    ) -> dict[str, Any]:
        self._refuse_to_close_on_a_replay(mode)
        if position is not None and self._is_replay:
            raise PhotonlockError("position needs a live source: a recording has no mirror to move")
        self._steerer.change(mode, target, position)
        return self._steerer.status()

    def reacquire(self) -> None:
        self._feeder.act("reacquire")
        self._steerer.controller.forgive()
        self.publish()

    def set_demand(self, rate: float) -> None:
        self._snapshots.set_demand(rate)

    def open_grid(self, grid: int, every: float) -> None:
        """A request can time out unsent, so this and `close_grid` take either in any order."""
        if grid not in self._grids:
            self._grids[grid] = GridOutlet(self._rows, grid, every)
            self._tracker.grids.add(self._grids[grid].reader, self._tracker.newest)

    def close_grid(self, grid: int) -> None:
        if outlet := self._grids.pop(grid, None):
            self._tracker.grids.remove(outlet.reader)
