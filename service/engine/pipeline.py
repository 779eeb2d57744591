"""The tracking path: drain the rings into the trackers, steer, publish, and sleep until needed."""

import gc
import queue
import time
from collections.abc import Callable, Mapping
from typing import Any

from ...core.arrays import Floats, Point
from ...core.control.bench import Bench
from ...core.errors import PhotonlockError
from ...core.estimates import round_step
from ...core.events import Events
from ...core.model.dynamics import Line
from ...core.settings.section import without_secrets
from ...hardware.actuators import open_actuator
from ...hardware.beams import OpenBeam
from ...hardware.ring import Ring
from ..learner.handle import LearnerProcess
from ..settings import Keep, ServiceSettings
from .beam import Beam
from .changes import by_name
from .compiled_path import CompiledPath
from .compiling import Compilation, may_have_frames
from .intake import Arrival
from .link import Job, Part, Request
from .logbook import Logbook
from .recorder import BeamLog, Recorder
from .retuning import Retuner
from .saving import EstimateSaver, failure_to_save
from .state import StateKeeper
from .steerer import Steered, Steerer, stop_steering
from .turn import Turn

_ENTRIES_PER_SPECTRUM = 2**15
_OF_A_BEAM = "recent_events", "spot", "sources", "set_demand", "open_grid", "close_grid"


class Pipeline:
    def __init__(
        self,
        job: Job,
        opened: Mapping[str, OpenBeam[ServiceSettings]],
        rings: Mapping[str, tuple[Ring, ...]],
        compilation: Compilation,
        learners: Mapping[str, LearnerProcess],
    ) -> None:
        self.stopping, self._job, settings = False, job, job.settings
        self._chores: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._asleep, self._wakes_at = False, 0.0
        # Whichever thread holds this may use the trackers and the rings' other ends.
        self._turn = Turn()
        self._turn.take()
        self._beams = beams = {
            name: Beam(each, rings[name], learners.get(name), self._wake, self._take_at_once)
            for name, each in opened.items()
        }
        self._is_replay = any(beam.is_replay for beam in beams.values())
        self._refuse_to_close_on_a_replay(settings.control.mode)
        self._bench = bench = Bench(settings, tracker_of=lambda name: beams[name].tracker)
        state = None if self._is_replay else settings.service.state
        pairs = [(mirror, beam) for mirror in bench.controllers for beam in beams]
        self._keeper = StateKeeper(state, pairs) if state else None
        source, *others = (beam.source for beam in beams.values())
        outlets = {
            mirror: None
            if self._is_replay
            else open_actuator(beams[beam].settings, source, mirror=mirror, others=others)
            for mirror, beam in bench.layout.watched_by.items()
        }
        self._files: list[Recorder | EstimateSaver] = []
        logs = self._open_files()
        for name, beam in beams.items():
            compilation.finish(beam.tracker)
            beam.begin(job.speed, logs.get(name))
        bench.compile()
        feeders = {name: beam.feeder for name, beam in beams.items()}
        self._steerers = {
            name: Steerer(bench, name, feeders, outlets[name], logs, self._keeper)
            for name in bench.controllers
        }
        self._retuner = Retuner(job, bench, beams, self._steerers, self._keeper)
        if self._logbook:
            self._logbook.steerers = self._steerers
        for beam in beams.values():
            self._prepare_the_learner(beam)
        self._path: CompiledPath | None = None
        beam, steerer = next(iter(beams.values())), next(iter(self._steerers.values()))
        if not bench.layout.is_coupled and beam.udp and (receiver := beam.udp.receiver()):
            parts = self._turn, beam.intake, beam.tracker, beam.feeder, steerer
            self._path = CompiledPath(receiver, *parts)
            beam.udp.receive = self._path.receive

    def _prepare_the_learner(self, beam: Beam) -> None:
        if learner := beam.learner:
            learner.compile()
            if may_have_frames(self._job):
                beam.tracker.prepare_for_frames()
            feeders = [each.feeder for each in self._beams.values()]
            learner.may_wait = lambda: (
                not self._is_closed() and all(each.has_time_to_spare for each in feeders)
            )

    def run(self) -> None:
        # Collecting what start-up left behind would stall the loop at some random moment.
        gc.freeze()
        beams = self._beams.values()
        for beam in beams:
            beam.intake.start()
        try:
            while not self.stopping:
                self._steer_and_publish(sum(beam.feeder.feed() for beam in beams) > 0)
                self._rest()
        finally:
            for beam in beams:
                beam.intake.stopping = True
            stop_steering(self._bench, list(self._steerers.values()), self._keeper)
            for beam in beams:
                beam.tracker.finish()
            for log in self._recorder.logs.values() if self._recorder else ():
                log.tell_the_time(None)
            for file in self._files:
                file.close()
            for beam in beams:
                beam.intake.join(1.0)

    def submit(self, chore: Callable[[], None]) -> None:
        """From another thread: run `chore` between two passes."""
        self._chores.put(chore)

    def failure_to_save(self) -> str | None:
        return failure_to_save(self._files)

    def _open_files(self) -> dict[str, BeamLog]:
        job, recorder = self._job, None
        if job.record:
            keep = Keep.of(job.settings.service.keep)
            self._files.append(recorder := Recorder(job.record, job.overwrite, job.settings, keep))
        saver = None
        try:
            if job.output:
                settings = {name: beam.settings for name, beam in self._beams.items()}
                self._files.append(saver := EstimateSaver(job.output, settings))
        except PhotonlockError:
            if job.record and job.record.is_file() and not job.overwrite:
                self._files[0].close()
                job.record.unlink()
            raise
        for name, beam in self._beams.items():
            usual = 0.0 if beam.has_frames else round_step(beam.settings.spot.rate)
            every = usual if job.every is None else job.every
            if saver:
                beam.tracker.grids.add(saver.reader(name, every), None)
            if recorder and recorder.folder:
                beam.tracker.grids.add(recorder.logs[name].keep_rows(every), None)
        self._recorder = recorder
        self._logbook = recorder and Logbook(recorder, self._bench, self._beams)
        return recorder.logs if recorder else {}

    def _steer_and_publish(self, has_news: bool, steered: Steered | None = None) -> None:
        beams, steerers, is_urgent = self._beams.values(), self._steerers.values(), False
        for steerer in steerers:
            if steered:
                steerer.accept(steered)
            # A subscriber that moves the mirror needs each command at once.
            if steered or steerer.tick(has_news):
                is_urgent |= steerer.is_left_to_a_subscriber
        for beam in beams:
            beam.feeder.tidy_up()
        for steerer in steerers:
            steerer.tidy_up()
        for beam in beams:
            beam.feeder.take_late_job()
            if is_urgent or time.monotonic() >= beam.snapshots.due:
                self._publish(beam)
        if self._logbook:
            self._logbook.tidy_up()

    def _take_at_once(self, beam: Beam, events: Events, mark: int | None) -> bool:
        """Runs on an intake thread. Waking the main one takes longer than tracking a few events,
        so if that is resting, this thread takes its turn."""
        handover = self._path.take_handover() if self._path else None
        is_for_the_ring = beam.intake.arrivals or self._may_soon_wait()
        if not handover and (is_for_the_ring or not self._turn.take_if_free()):
            return False
        try:
            now, age = time.monotonic(), beam.age()
            arrived, begun, steered = handover or (now, None, None)
            arrival = Arrival(
                len(events), arrived, 0, (), mark, None, max(age - (now - arrived), 0.0)
            )
            beam.feeder.feed_at_once(events, arrival, begun)
            self._steer_and_publish(True, steered)
            if self._path:
                self._path.renew_permit(not self._may_soon_wait())
        finally:
            self._turn.release()
        if any(steerer.due < self._wakes_at for steerer in self._steerers.values()):
            self._wake()
        return True

    def _is_closed(self) -> bool:
        return self._bench.mode == "closed"

    def _may_soon_wait(self) -> bool:
        """For a learner. An intake thread must not, since its socket would overflow."""
        return not self._is_closed() and any(beam.may_soon_wait for beam in self._beams.values())

    def _wake(self) -> None:
        if self._asleep:
            self._asleep = False
            self._chores.put(None)

    def _rest(self) -> None:
        # Set before looking for work, so that an arrival in between still wakes us.
        self._asleep = True
        beams = self._beams.values()
        self._wakes_at = min(
            each.due for each in (*self._steerers.values(), *(b.snapshots for b in beams))
        )
        wait = (
            0.0
            if any(beam.intake.arrivals for beam in beams)
            else max(self._wakes_at - time.monotonic(), 0.0)
        )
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

    def _publish(self, beam: Beam) -> None:
        beam.publish([steerer.latest for steerer in self._steerers.values()])

    def _refuse_to_close_on_a_replay(self, mode: str | None) -> None:
        if mode == "closed" and self._is_replay:
            raise PhotonlockError('control.mode = "closed" needs a live source, not a recording')

    def sources(self) -> list[tuple[str, int | None]]:
        """Each one's name, and the port that it listens on."""
        return list(dict.fromkeys((beam.source_name, beam.port) for beam in self._beams.values()))

    def answer(self, request: Request) -> Any:
        """Its method is one of those below, or else one of its beam's."""
        if request.method in _OF_A_BEAM:
            return getattr(self._beams[request.part.beam], request.method)(*request.arguments)
        return getattr(self, request.method)(request.part, *request.arguments)

    def publish(self, part: Part) -> None:
        self._publish(self._beams[part.beam])

    def status(self, part: Part) -> dict[str, Any]:
        self.publish(part)
        status = self._beams[part.beam].status()
        for steerer in self._steerers.values():
            status["warnings"] += steerer.warnings
        return status | {
            "control": self.control_status(part),
            "command_timing": self._steerers[part.mirror].timing(),
            "files": [file.status() for file in self._files],
        }

    def settings(self, part: Part) -> dict[str, Any]:
        status, beam = self.control_status(part), self._beams[part.beam]
        values = beam.tracker.settings_in_force.model_dump(
            mode="json", exclude={"beams", "mirrors"}
        )
        values["service"]["keep"] = self._retuner.settings.service.keep
        values["service"]["publish"] = list(map(without_secrets, beam.settings.service.publish))
        values["control"] = self._bench.controllers[part.mirror].settings.model_dump(mode="json")
        values["control"] |= {key: status[key] for key in ("mode", "target", "matrix")}
        return values | self._retuner.settings.model_dump(
            mode="json", include={"beams", "mirrors"}, exclude_unset=True
        )

    def recent_track(self, part: Part) -> tuple[Floats, Floats, int, list[Line]]:
        """Without the mirrors and with them, the detector's axes and the lines.

        The web process makes the spectrum.
        """
        tracker = self._beams[part.beam].tracker
        entries = tracker.recent_track(_ENTRIES_PER_SPECTRUM)
        return (
            entries,
            self._bench.held(part.beam, entries),
            tracker.settings.detector.dims,
            tracker.lines,
        )

    def control_status(self, part: Part) -> dict[str, Any]:
        bench, status = self._bench, self._steerers[part.mirror].status()
        if bench.layout.is_coupled:
            status["matrix"] = [
                list(row) for row in bench.layout.drives[part.mirror].block(part.beam)
            ]
        status |= {"target": bench.targets[part.beam], "residual": bench.residuals[part.beam]}
        return status | {"fault": bench.fault} | (part._asdict() if bench.settings.is_bench else {})

    def change_control(
        self, part: Part, mode: str | None, target: Point | None, position: Point | None = None
    ) -> dict[str, Any]:
        self._refuse_to_close_on_a_replay(mode)
        if position is not None and self._is_replay:
            raise PhotonlockError("position needs a live source: a recording has no mirror to move")
        self._bench.change(
            mode, target and {part.beam: target}, position and {part.mirror: position}
        )
        for steerer in self._steerers.values():
            steerer.hurry()
        return self.control_status(part)

    def change_settings(self, part: Part, tables: Mapping[str, Any]) -> dict[str, Any]:
        change = by_name(tables)
        self._refuse_to_close_on_a_replay(change.get("control.mode"))
        made = self._retuner.change(change)
        if self._recorder and self._recorder.folder:
            self._recorder.folder.keep = Keep.of(self._retuner.settings.service.keep)
        if self._logbook:
            self._logbook.look(made)
        return self.settings(part)

    def reacquire(self, part: Part) -> None:
        self._beams[part.beam].feeder.act("reacquire")
        self._bench.forgive()
        self.publish(part)
