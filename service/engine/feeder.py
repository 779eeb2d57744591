"""Moves events from the ring into the tracker, keeping the account and the recording."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ...core.events import Events
from ...core.passes import Begun
from ...core.tracker import Tracker
from ...hardware.live.clock import SourceClock
from ...hardware.wire.packets import COMMAND_TAG, encode_other
from ...hardware.wire.parts import HEADER_TAG
from ...hardware.wire.recording import ROWS_TAG, SETTINGS_TAG, action_packet, play_notes
from ...hardware.wire.time_of_day import TieKeeper
from .histogram import Histogram
from .intake import Arrival, Intake
from .recorder import BeamLog

# Commands and snapshots go out between passes, so a pass is kept to about a millisecond.
_EVENTS_PER_PASS = 16_384
_SETTLE_AFTER = 0.1
_KEPT_WHEN_SHEDDING, _SPARE_SHARE = 0.1, 0.4
_SECONDS_BETWEEN_WARNINGS = 10.0

log = logging.getLogger("photonlock")


class Feeder:
    def __init__(
        self, intake: Intake, tracker: Tracker, recorder: BeamLog | None, speed: float, lag: float
    ) -> None:
        """`speed` is the detector's seconds per host second, and `lag` the longest wait."""
        self._intake, self._tracker, self._recorder = intake, tracker, recorder
        self.speed, self._max_lag = speed if math.isfinite(speed) else 1.0, lag
        self._clock = SourceClock(tracker.lateness, self.speed)
        self.anchors = self._clock.anchors
        self._newest: int | None = None
        self._unanswered: float | None = None
        self._unrecorded: Events | None = None
        self._is_over = False
        self._last_arrival = self._newest_arrived = time.monotonic()
        self._unreleased: Any = None
        self._untallied: list[Arrival] = []
        self._done = self._next_warning = 0.0
        self._settled = True
        self._shed = self._overflow_warned_of = 0
        self._latency = Histogram()
        if recorder:
            recorder.ties = None if intake.can_wait else TieKeeper(self.speed)
            tracker.on_late_job(lambda late: recorder.note(action_packet("late", **late._asdict())))

    @property
    def silence(self) -> float | None:
        """Host seconds since the newest event that was processed arrived."""
        return None if self._newest is None else time.monotonic() - self._newest_arrived

    @property
    def is_behind(self) -> bool:
        return bool(self._intake.arrivals)

    @property
    def has_time_to_spare(self) -> bool:
        """Whether a short wait would make it shed nothing."""
        arrivals, ring = self._intake.arrivals, self._intake.ring
        waited = time.monotonic() - arrivals[0].time if arrivals else 0.0
        return waited < _SPARE_SHARE * self._max_lag and len(ring) < _SPARE_SHARE * ring.capacity

    def take_late_job(self) -> None:
        """If the learner has finished it. A recording says itself where its late jobs ended."""
        job = self._tracker.late_job
        if job is not None and job.done() and not self._intake.can_wait:
            self.act("drop_late_job" if job.exception() else "take_late_job")

    def now(self) -> int | None:
        """The time on the detector's clock. A recording's stops at its last event."""
        newest = self._tracker.newest
        if newest is None or self._is_over:
            return newest
        now = self._clock.now()
        return now if now > newest else newest

    def take_unanswered(self) -> float | None:
        """When the oldest events that have been taken in since the last call reached this host."""
        received, self._unanswered = self._unanswered, None
        return received

    def feed(self) -> bool:
        """One pass. False if there was nothing to do."""
        arrivals, ring = self._intake.arrivals, self._intake.ring
        if not arrivals:
            self._idle()
            return False
        if time.monotonic() - arrivals[0].time > self._max_lag:
            self._shed_backlog()
        elif self._intake.dropped["ring_full"] > self._overflow_warned_of:
            self._overflow_warned_of = 2 * self._intake.dropped["ring_full"]
            self._warn_of_overload()
        taken = [arrivals.popleft()]
        count = taken[0].events
        if taken[0].missing or taken[0].notes:
            self._mind_the_gap(taken[0].missing, taken[0].notes)
        if frame := taken[0].frame:
            self._clock.expect(taken[0].time)
            self._tracker.take_frame(*frame)
            self._intake.release(taken[0])
            self._finish_pass(taken)
            if self._recorder:
                self._recorder.tell_the_time(self.now())
                self._recorder.frame(frame)
            return True
        while arrivals and count < _EVENTS_PER_PASS and arrivals[0].is_plain:
            taken.append(arrivals.popleft())
            count += taken[-1].events
        self._clock.expect(next((part for part in taken if part.events), taken[0]).time)
        while count:
            self.tidy_up()
            self._unreleased = events = ring.peek(count)
            self._track(events)
            count -= len(events)
        self._finish_pass(taken)
        return True

    def feed_at_once(self, events: Events, arrival: Arrival, begun: Begun | None) -> None:
        """A pass over events that have just arrived, with nothing in the ring ahead of them."""
        if begun is None:
            self._clock.expect(arrival.time)
        self._track(events, begun)
        self._finish_pass([arrival])

    def _track(self, events: Events, begun: Begun | None = None) -> None:
        self._tracker.take_quickly(events, begun)
        self._unrecorded = events

    def _finish_pass(self, taken: list[Arrival]) -> None:
        self._untallied, self._settled, last = taken, False, taken[-1]
        self._done = time.monotonic()
        for arrival in taken:
            if arrival.events and self._unanswered is None:
                self._unanswered = arrival.time - arrival.age
        for arrival in reversed(taken):
            if arrival.events:
                self._last_arrival = arrival.time
                self._follow_the_clock()
                break
        # An event that is held may be from before the mark.
        if last.mark is not None and not self._tracker.waiting:
            self._clock.mark(last.mark, last.time)

    def tidy_up(self) -> None:
        """The rest of a pass, which can wait until the command has gone."""
        events, self._unrecorded = self._unrecorded, None
        try:
            self._tracker.catch_up()
        finally:
            if self._recorder and events is not None:
                self._recorder.tell_the_time(self.now())
                self._recorder.events(events)
        self._release()
        for arrival in self._untallied:
            self._latency.add(self._done - arrival.time, arrival.events)
        self._untallied = []

    def _follow_the_clock(self) -> None:
        if self._tracker.newest != self._newest:
            self._newest, self._newest_arrived = self._tracker.newest, self._last_arrival
        self._clock.follow(self._last_arrival)

    def _release(self) -> None:
        if self._unreleased is not None:
            self._intake.ring.release(len(self._unreleased))
            self._unreleased = None

    def act(self, action: str) -> None:
        """Do something to the tracker that a replay must do too."""
        getattr(self._tracker, action)()
        self._follow_the_clock()
        if self._recorder:
            self._recorder.note(action_packet(action))

    def change(self, values: Mapping[str, Any]) -> None:
        self._tracker.change(values)
        if self._recorder:
            self._recorder.note(action_packet("change", values=values))

    def status(self) -> dict[str, Any]:
        intake = self._intake
        dropped = Counter(dict(intake.dropped))
        dropped.update(self._tracker.dropped, overload=self._shed)
        return {
            "events": {
                "received": intake.received,
                "processed": self._tracker.processed,
                "dropped": dict(dropped),
                "lost": intake.lost,
            },
            "ring": {"fill": len(intake.ring), "capacity": intake.ring.capacity},
            "latency": {"events": sum(self._latency.counts), "seconds": self._latency.seconds},
            "latency_counts": list(self._latency.counts),
            "quiet_seconds": time.monotonic() - self._newest_arrived,
        }

    def _mind_the_gap(self, missing: int, notes: Any) -> None:
        play_notes(self._tracker, notes)
        if missing:
            self._tracker.note_gap()
        if self._recorder:
            self._recorder.gap(missing)
            for tag, body in notes:
                if tag not in (SETTINGS_TAG, COMMAND_TAG, HEADER_TAG, ROWS_TAG):
                    self._recorder.note(encode_other(tag, body))

    def _shed_backlog(self) -> None:
        """Old news is of no use to a mirror, so skip to the newest events."""
        arrivals = self._intake.arrivals
        fresh, missing = time.monotonic() - _KEPT_WHEN_SHEDDING * self._max_lag, 0
        while len(arrivals) > 1 and arrivals[0].time < fresh:
            stale = arrivals.popleft()
            self._intake.release(stale)
            self._shed += stale.events
            missing += stale.events + stale.missing
        if missing:
            self._mind_the_gap(missing, ())
            self._warn_of_overload()

    def _warn_of_overload(self) -> None:
        if time.monotonic() < self._next_warning:
            return
        self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
        unit = "frames" if self._tracker.grids.is_by_frame else "events"
        is_open = unit == "events" and self._tracker.settings.tracker.block != "auto"
        advice = ': try tracker.block = "auto"' * is_open
        log.warning(
            "%s come faster than they can be tracked, so some are being shed%s", unit, advice
        )

    def _idle(self) -> None:
        if self._intake.error is not None:
            raise self._intake.error
        if self._intake.ended and not self._intake.arrivals and not self._settled:
            self._settled, self._is_over = True, self._intake.can_wait
            self._tracker.finish()
            self._follow_the_clock()
        elif (
            self._tracker.waiting
            and not self._tracker.grids.is_by_frame
            and time.monotonic() - self._last_arrival > _SETTLE_AFTER
            and not self._intake.can_wait
            and self._clock.is_overdue
        ):
            self.act("settle")
