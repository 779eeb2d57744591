"""The tracker: events in, estimates out."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .compiler.jit import bound
from .errors import PhotonlockError
from .estimates import Estimate, Estimates, Grids, Reader, estimate_type
from .estimators.knocks import Knock
from .events import EVENT, MAX_TIME, Events
from .frames.checks import require_frame, timed_frames
from .frames.clock import Admitted, FrameClock, Step
from .frames.intake import FrameIntake
from .frames.learning.jobs import load_the_jobs
from .jobs.agenda import Agenda, LateJob
from .jobs.runner import Runner
from .light_files import with_light_files
from .lock.supervisor import Supervisor
from .loops.rows import write_estimate, write_until
from .passes import Begun, Parts
from .plan import FULL_DEPTH, may_change, plan
from .readings import Readings
from .settings import Settings
from .state.loop_state import LoopState
from .stepper import Stepper
from .stream.history import DEPTH, NO_SHIFTS, History
from .stream.lateness import Lateness
from .stream.mirror import Mirror
from .stream.screen import Screen

_NOT_BOTH = "a tracker takes either events or frames, and this one has had the other kind"


class Tracker(Readings):
    """Follows one spot. The same events give the same estimates however they are cut up.

    `settings` is a `Settings`, or a mapping laid out like a settings file. `feed` returns rows at
    the multiples of `every` seconds, after each event if it is 0, and none if it is None. `runner`
    runs the learner's jobs, and by default does so at once. With `spot.field`, rows also have
    `angle` and `var_angle`.
    """

    def __init__(
        self,
        settings: Settings | Mapping[str, Any],
        every: float | None = 0.0,
        *,
        runner: Runner | None = None,
    ) -> None:
        settings = Settings.parse(settings)
        if settings.beams:
            names = ", ".join(settings.beams)
            raise PhotonlockError(f"a Tracker follows one beam, and there are {names}: use a Bench")
        self.plan = plan(settings)
        if self.plan.estimator != settings.tracker.estimator:
            settings = settings.updated(tracker={"estimator": self.plan.estimator})
        self.settings = settings
        self.newest: int | None = None
        """The time of the newest event processed, in nanoseconds."""
        self.lateness = Lateness()
        drives = [settings.of_mirror(name) for name in settings.mirror_names]
        coarse = [part for part, drive in enumerate(drives) if drive.is_coarse]
        self.mirror = Mirror(*(drive.control.pole for drive in drives), coarse=coarse)
        self.grids = Grids(self.mirror.add_to, estimate_type(settings.spot.field))
        bare = settings.tracker.bare
        self._most_events = FULL_DEPTH if settings.tracker.estimator == "full" else math.inf
        self._screen = Screen(*settings.detector.size)
        self.runner, depth = runner or Runner(), 0 if bare else DEPTH
        setup = with_light_files(settings)
        self._history = History(depth, self.runner.storage(setup, depth))
        state = LoopState(setup, self._history, self.mirror.shift_at)
        self.bank = bank = state.bank
        self.supervisor = Supervisor(state, self.runner, self._row)
        self.agenda: Agenda = self.supervisor.agenda
        self.stepper = Stepper(settings, bank, self.supervisor, self.grids)
        self.parts = self.stepper.parts
        self._write_estimate = bound(write_estimate, *self.parts)
        self._decider = self.stepper.ensemble or self.supervisor
        # A memoryview is much quicker than a record's field.
        self._calling = cast(Any, self.supervisor.all_readers)["lock"]["calling"].data
        self._previous: Estimate | None = None
        self._after_gap = self._after_pause = False
        self._put_off: int | None = None
        self._frames = None
        self._frame_clock = FrameClock(settings.input.frame_time)
        # As bytes, since NumPy copies records field by field.
        self._collected = bytearray()
        if every is not None:
            self.grids.add(Reader(every, lambda rows: self._collected.extend(rows.tobytes())), None)

    @property
    def on_knock(self) -> Callable[[Knock], None] | None:
        """Called for each knock that the live filter follows."""
        return self.stepper.on_knock

    @on_knock.setter
    def on_knock(self, callback: Callable[[Knock], None] | None) -> None:
        self.stepper.on_knock = callback

    @property
    def processed(self) -> int:
        """Events taken in, gated or not. Here and in the next two, a frame counts as one."""
        if self._frames:
            return self._frame_clock.taken
        return self._history.count - int(self.supervisor.readers.background.masked)

    @property
    def dropped(self) -> dict[str, int]:
        """Events that were skipped, by reason."""
        if self._frames:
            clock, none = self._frame_clock, self._screen.dropped | {"masked": 0}
            return none | {"out_of_order": clock.stale, "future": clock.future}
        return self._screen.dropped | {"masked": int(self.supervisor.readers.background.masked)}

    @property
    def frame_period(self) -> float:
        """In seconds. It is 0 for events, and until it is known."""
        return self._frame_clock.period * 1e-9 if self._frames else 0.0

    @property
    def waiting(self) -> int:
        """Events that are neither, because a jump in time has yet to be confirmed."""
        return self._screen.waiting + (self._frame_clock.held is not None)

    def feed(self, events: Events) -> Estimates:
        """Take in an array of `EVENT` records, and return the estimates that they complete."""
        if not isinstance(events, np.ndarray) or events.dtype != EVENT or events.ndim != 1:
            raise PhotonlockError("feed takes an array of EVENT records: see make_events")
        if self._history.count + len(events) > self._most_events:
            raise PhotonlockError(
                f'tracker.estimator = "full" doubles its cost at every event and takes at most '
                f'{FULL_DEPTH}: use "best-half" for this record'
            )
        if not (events.flags.c_contiguous and events.flags.writeable):
            events = events.copy()  # any other kind of array would compile the kernels again
        self.take(events)
        return self._collect()

    def feed_frames(self, t: ArrayLike, frames: ArrayLike) -> Estimates:
        """Like `feed`, for a frame or a stack, indexed `[y, x]`, with mid-exposures in seconds."""
        for at, frame in timed_frames(t, frames, self.settings.detector.size):
            self._advance_frames(self._frame_clock.admit(at, frame))
        return self._collect()

    def take_frame(self, t: int, frame: Any) -> None:
        """Like `take`, for one frame at `t` nanoseconds."""
        require_frame(frame, self.settings.detector.size)
        self._advance_frames(self._frame_clock.admit(t, frame))

    def _advance_frames(self, admitted: Admitted) -> None:
        grids, intake = self.grids, self._frames or self._begin_frames()
        for t, frame, step in admitted:
            if step is Step.RESTARTED:
                self._restart()
            self._after_gap |= step is Step.AFTER_A_GAP
            period = self._frame_clock.period
            # A frame cannot arrive before its exposure is over.
            self.lateness.hear(t + period // 2, t + period // 2)
            self._open_until(t - period, t, t)
            if grids.has_steps:
                grids.limit_silence(t)
                while not write_until(*self.parts, (grids.schedule, grids.rows), t - 1):
                    grids.flush()
                grids.flush()
            intake.take(frame, t, period)
            self._attend(t)
            grids.write_each(t, self._rows_at)

    def _begin_frames(self) -> FrameIntake:
        if self._history.count:
            raise PhotonlockError(_NOT_BOTH)
        self.plan = plan(self.settings, has_frames=True)
        self.grids.is_by_frame = True
        self._frames = FrameIntake(self.supervisor, self.stepper, self.mirror, self._attend)
        self._decider = self._frames
        return self._frames

    def finish(self) -> Estimates:
        """Say that the recording is over, and return its last estimates."""
        if self._frames:
            self._advance_frames(self._frame_clock.release())
        self.take(self._screen.settle())
        self._close_epoch()
        return self._collect()

    def settle(self) -> Estimates:
        """In a silence, stop waiting for the event that would confirm a jump in time."""
        self.take(self._screen.settle())
        return self._collect()

    def estimate(self, t: int | None = None) -> Any:
        """One `ESTIMATE` record, predicted to `t` nanoseconds or else at the newest event.

        The filter does not advance. Before the first event there is none, and this returns None.
        The wait for a batch does not count as darkness: see `Lateness`.
        """
        if t is None:
            return None if self.newest is None else self._row(self.newest)
        if self.newest is not None and t < self.newest:
            raise PhotonlockError(f"t = {t} ns is before the newest event, at {self.newest} ns")
        known = self.lateness.known_until(int(t))
        return None if self.newest is None else self._row(t, known)

    def mark(self, t: int) -> None:
        """Say that no event before `t` nanoseconds is still to come."""
        if not (isinstance(t, int | np.integer) and abs(int(t)) <= MAX_TIME):
            raise PhotonlockError(f"a mark is a whole number of nanoseconds, not {t!r}")
        self.lateness.mark(int(t))

    def recent(self, count: int) -> Events:
        """Up to `count` of the newest events, masked ones too, valid until the next `feed`."""
        if follower := self._follower:
            return follower.shown(count)
        return self._history.whole(count).events

    def reacquire(self) -> None:
        """Drop the lock and search again."""
        if self.settings.tracker.bare:
            raise PhotonlockError("with tracker.bare there is no search")
        if self.newest is not None:
            self._decider.search(self.newest)
            self.stepper.choose_the_pace()

    def begin_anew(self) -> None:
        """What follows is another recording, with a clock of its own."""
        self.settle()
        self._restart()
        self._previous = None
        if self.mirror.has_moved:
            for part in range(len(self.mirror.states)):
                self.mirror.move(-MAX_TIME, 0.0, 0.0, part)
        self._screen.forget_the_time()
        self._frame_clock.forget_the_time()

    def change(self, values: Mapping[str, Any]) -> None:
        """Go on with other values, keyed like `detector.mask`. None leaves one out."""
        if fixed := values.keys() - may_change(self.settings):
            raise PhotonlockError(f"{', '.join(sorted(fixed))} cannot be changed while running")
        self.catch_up()
        self.settings = self.settings.with_values(values)
        self.plan = plan(self.settings, self._frames is not None)
        self.supervisor.change(self.settings)
        if self._frames:
            self._frames.follower.notice_the_mask()

    def find_hot_pixels(self) -> None:
        """Look for them now, among all the events that are still kept."""
        self.supervisor.learner.mask_hot_pixels(DEPTH)

    def submit(self, job: Callable[[], Any]) -> Future[Any]:
        """Have the learner run a function that needs nothing of the tracker's."""
        return self.runner.submit(job)

    def note_failed_job(self, error: BaseException) -> None:
        self.agenda.note_failure(error)

    def on_late_job(self, callback: Callable[[LateJob], None]) -> None:
        self.agenda.on_late = callback

    @property
    def late_job(self) -> Future[Any] | None:
        """The one that the loop has gone on without."""
        return self.agenda.overdue

    @property
    def events_until_due(self) -> int:
        return self.supervisor.events_until_due

    def expect_late_job(self, job: int, due: int) -> None:
        """For a replay: that job was late, so hold its outcome for one of the next two."""
        self.agenda.foretell(LateJob(job, due))

    def take_late_job(self) -> None:
        self._end_late_job(has_failed=False)

    def drop_late_job(self) -> None:
        self._end_late_job(has_failed=True)

    def _end_late_job(self, has_failed: bool) -> None:
        if self.agenda.overdue and self.newest is not None:
            self.agenda.take_overdue(has_failed)
            self._attend(self.newest)
            self.stepper.choose_the_pace()

    def note_gap(self) -> None:
        """Say that events were lost before the next ones, so that it is not taken for a fade."""
        self._after_gap = True

    def note_pause(self) -> None:
        """Like `note_gap`, when the detector was not recording. Rows in between say `coasting`."""
        self._after_gap = self._after_pause = True

    def compile(self) -> None:
        """Compile the kernels, or load them from the cache, now and not at the first event."""
        for step in self.compile_steps():
            step()
        self.runner.compile()

    def prepare_for_frames(self) -> None:
        """Have the learner load what it needs for them now, and not at the first one."""
        if plan(self.settings, has_frames=True).fitted_frames:
            self.submit(load_the_jobs).exception()

    def compile_steps(self, has_frames: bool = False) -> list[Callable[[], object]]:
        """The loop's, which may run in any order. Neighbours share the most code."""
        copy, event = Tracker(self.settings), np.zeros(1, EVENT)
        copy.bank.start(0, (0.0, 0.0), np.eye(2))
        steps = [*copy.stepper.compile_steps(), lambda: copy._row(0)]
        if has_frames:
            steps.append(
                lambda: write_until(*copy.parts, (copy.grids.schedule, copy.grids.rows), 0)
            )
            steps.append(lambda: Tracker(self.settings)._begin_frames().compile())
        if not self.settings.tracker.bare and self.stepper.ensemble is None:
            steps.append(copy.supervisor.compile)
        steps.append(lambda: copy.mirror.compile(event, np.zeros(1, self.grids.dtype)))
        steps.append(Lateness().compile)
        return [*steps, lambda: copy._screen.sift(event, copy._history.space())]

    def _row(self, t: int, known: int | None = None) -> Estimate:
        return self._rows_at(int(t), known and int(known))[0]

    def _rows_at(self, t: int, known: int | None = None) -> Estimates:
        row = np.empty(1, self.grids.dtype)
        self._write_estimate(t, t if known is None else known, row)
        self.mirror.add_to(row)
        return row

    def take(self, events: Events) -> None:
        """`feed`, with no checks and nothing returned, for callers that read through `grids`."""
        self.take_quickly(events)
        self.catch_up()

    def catch_up(self) -> None:
        """Do the learning that `take_quickly` has put off."""
        if self._put_off is not None:
            t, self._put_off = self._put_off, None
            self._attend(t)

    def compiled_passes(self) -> list[Parts]:
        """What `begin_pass` may be given, with each loop. Call it before `next_pass`."""
        states = self.lateness.states, self.supervisor.all_readers
        self._fixed_parts = self._screen.linked_sift(), self.mirror.linked_fill(), *states
        return [self._parts_with(loop) for loop in self.stepper.link()]

    def next_pass(self) -> tuple[Parts, int, int] | None:
        """`begin_pass`'s first arguments, until the next call from Python. None if it won't do."""
        loop, history = self.stepper.linked_loop, self._history
        is_unusual = self._frames or self._after_gap or self._put_off is not None or self.waiting
        lacks_shifts = self.mirror.has_moved and not len(history.rings[1])
        if loop is None or self.newest is None or is_unusual or lacks_shifts:
            return None
        return self._parts_with(loop), history.count, self.supervisor.events_until_due

    def _parts_with(self, loop: Any) -> Parts:
        return Parts._make((loop, *self.stepper.arrays, *self._history.rings, *self._fixed_parts))

    def take_quickly(self, events: Events, begun: Begun | None = None) -> None:
        """`take`, but any learning after the last event waits, so that a command need not.

        Call `catch_up` next, or after that command. `begun` is from `begin_pass`, if that has run.
        """
        while len(events):
            if self._frames:
                raise PhotonlockError(_NOT_BOTH)
            space = self._history.space()
            sifted = begun or (*self._screen.sift(events, space), None)
            taken, kept, newest, restarted, stepped = sifted
            if kept:
                self._advance(space[:kept], newest, stepped)
            if taken == len(events) and not restarted:
                return
            self.catch_up()
            events, begun = events[taken:], None
            if restarted:
                self._restart()
                self.take(self._screen.restart())

    def _advance(self, events: Events, newest: int, stepped: int | None) -> None:
        grids, supervisor, has_moved = self.grids, self.supervisor, self.mirror.has_moved
        shifts = self._history.space_for_shifts(len(events)) if has_moved else NO_SHIFTS
        oldest = events.item(0)[0]
        if stepped is None:
            if has_moved:
                self.mirror.fill(events, shifts)
            self.lateness.hear(oldest, newest)
        self._open_until(oldest, oldest, newest)
        while len(events):
            due = supervisor.events_until_due
            if stepped is None:
                taken = self.stepper.step(events if due >= len(events) else events[:due], shifts)
            else:
                taken, stepped = self.stepper.finish_step(stepped), None
            self._history.passed(taken)
            if grids.readers:
                grids.flush()
            if taken == len(events) and not self._calling[0] and taken < due:
                return
            events, shifts = events[taken:], shifts[taken:]
            if len(events):
                self._attend(upcoming := int(events[0]["t"]))
                grids.limit_silence(upcoming)
            elif supervisor.lock.is_calm:
                self._put_off = newest
            else:
                self._attend(newest)

    def _open_until(self, began: int, oldest: int, newest: int) -> None:
        """Light that has been gathered since `began` is about to be taken in, with these times."""
        supervisor = self.supervisor
        if self.newest is None:
            self._decider.begin(began, self._previous)
            self.stepper.choose_the_pace()
            self.grids.begin(oldest)
        elif self._after_gap and began > self.newest:
            supervisor.readers.excuse(began - self.newest)
            self._history.gaps.append((self.newest, began))
            if self._after_pause:
                supervisor.lock.note_pause(self.newest, oldest)
        self.newest, self._after_gap, self._after_pause = newest, False, False

    def _restart(self) -> None:
        self._close_epoch()
        self._previous, self.newest = self.estimate(), None
        self.mirror.restart()

    def _attend(self, t: int) -> None:
        """The loop has stopped for Python before an event at `t`."""
        if self._calling[0] or self.supervisor.events_until_due <= 0:
            if self._calling[0]:
                self._decider.answer(t)
            while self.supervisor.events_until_due <= 0:
                self.agenda.carry_on()
            self.stepper.choose_the_pace()

    def _close_epoch(self) -> None:
        """Write any row that falls on the very last event."""
        if self.newest is not None:
            self.grids.write_last(self.newest, self._row)

    def _collect(self) -> Estimates:
        collected, self._collected = self._collected, bytearray()
        return np.frombuffer(collected, self.grids.dtype)
