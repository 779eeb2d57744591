"""All that a report says of one beam, gathered as its rows go by."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import PhotonlockError
from ...core.estimates import Estimates, State
from ...core.events import MAX_TIME, SECOND
from ...core.settings import Settings
from ...core.tracker import Tracker
from ...hardware.source import Batch
from ...hardware.span import Span
from ...hardware.wire.recording import BENCH_MOVE_TAG, LOOP_TAG, MOVE_TAG, command_in
from .statistics import Allan, Envelope, Moments, Spectrum
from .timeline import Timeline, duration

# Rows wait until there are this many, since a few cost as much as thousands.
_AT_ONCE = 8192
# In seconds after the loop closes or the target moves, beyond the glide. It is no error yet.
_SETTLING = 1.0
_LONGEST_GAP, _FRAMES_TO_A_GAP = 2**14, 10


class Series:
    """Evenly spaced rows. The columns are x and y with the loop, and then without it."""

    def __init__(self, step: float) -> None:
        self.step, self.count = step, 0
        self.spectrum, self.allan = Spectrum(step, 4), Allan(step, 4)

    def add(self, samples: Floats) -> None:
        self.count += len(samples)
        self.spectrum.add(samples)
        self.allan.add(samples)


class Summary:
    def __init__(self, name: str | None, timeline: Timeline, tells_of_the_loop: bool) -> None:
        self.name, self._timeline, self._tells_of_the_loop = name, timeline, tells_of_the_loop
        self.prefix = f"{name}: " if name else ""
        self.settings = Settings()
        self.places, self.light = Envelope(3), Envelope(2)
        self.mirrors: dict[str, Envelope] = {}
        self.misses, self.whole, self.bars = Moments(2), Moments(2), Moments(2)
        self.series: list[Series] = []
        self.has_time_of_day: bool | None = None
        self.began = self.ended = math.nan
        self.rows = self.locked = 0
        self.seconds = 0.0
        self._stretch, self._earlier_trends = Moments(2), np.zeros(3)
        self._sampled_to: int | None = None
        self._waiting: list[tuple[Ints, Floats]] = []
        self._commands: dict[int, list[tuple[float, float, float]]] = {}
        self._count = 0

    def begin_run(self, tracker: Tracker, span: Span) -> None:
        self.finish()
        self._tracker, self._span, self.settings = tracker, span, tracker.settings
        self._offset, self._last_t = 0.0, None
        self._standing: dict[str, Any] = {}
        self._held_from = None if span.has_begun else -math.inf
        self._lost_at, self._was_locked = None, False

    def hear(self, batch: Batch) -> None:
        """Before the tracker has it."""
        for tag, body in batch.notes:
            if tag == LOOP_TAG:
                self._note_the_loop(body)
            elif tag in (MOVE_TAG, BENCH_MOVE_TAG) and self._is_within and len(body) >= 16:
                mirror, sent, u, v = command_in(body)
                self._commands.setdefault(mirror, []).append((self._when(sent), u, v))
                self._count += 1
        if batch.lost and self._is_within and self._tracker.newest is not None:
            self._timeline.add(
                self._when(self._tracker.newest),
                "gap",
                f"{self.prefix}{batch.lost:,} events or frames were lost",
            )

    def take(self, rows: Estimates) -> None:
        """Whatever is asked of the tracker must be asked now, before it moves on."""
        tracker, t = self._tracker, rows["t"]
        if self.has_time_of_day is None:
            self.has_time_of_day = self._span.tie is not None
        last, self._last_t = self._last_t, int(t[-1])
        if self.rows and (last is None or t[0] < last):
            self._note_a_restart(int(t[0]), last is None)
        self._note_missing_frames(t, last)
        is_locked = rows["state"] == State.LOCKED
        places = np.where(is_locked[:, None], np.column_stack([rows["x"], rows["y"]]), np.nan)
        free = places - tracker.mirror.shifts_at(t) if tracker.mirror.has_moved else places
        angle = rows["angle"] if tracker.settings.spot.field else np.full(len(t), np.nan)
        noise = np.where(is_locked, 1 / max(tracker.information, 1e-30), np.nan)
        variance = (rows["var_x"] + rows["var_y"] * (dims := self.settings.detector.dims == 2)) / (
            1 + dims
        )
        columns = self._when(t), *places.T, angle, *self._misses(t, places).T, *free.T
        columns += rows["signal_rate"], rows["background_rate"], variance, noise
        self._waiting.append((t.copy(), np.column_stack(columns)))
        self._note_lost_locks(columns[0], is_locked)
        self.rows, self.locked = self.rows + len(t), self.locked + int(is_locked.sum())
        self.began, self.ended = (
            columns[0][0] if math.isnan(self.began) else self.began,
            columns[0][-1],
        )
        self._count += len(t)
        if self._count >= _AT_ONCE:
            self._digest()

    def finish(self) -> None:
        if self.rows:
            self._digest()
            if self._lost_at is not None:
                self._timeline.add(
                    self._lost_at,
                    "lost lock",
                    f"{self.prefix}the spot was lost, and not found again",
                )
                self._lost_at = None

    @property
    def drift(self) -> Floats:
        """Of the beam without the loop, in pixels a second. A step at a restart is left out."""
        trend = self._earlier_trends + self._stretch.trend
        return trend[1:] / (trend[0] or math.nan)

    @property
    def _settling(self) -> float:
        return (self.settings.control.glide + _SETTLING) * SECOND

    @property
    def _is_within(self) -> bool:
        return self._span.has_begun and not self._span.is_over

    def _when(self, t: Any) -> Any:
        """Seconds since 1970 if the recording knows them. If not, its own, never going back."""
        tie = self._span.tie
        return (
            tie.seconds_of_day(t)
            if tie and self.has_time_of_day is not False
            else t / SECOND + self._offset
        )

    def _misses(self, t: Ints, places: Floats) -> Floats:
        """From the target, while the loop holds it. An old recording shows that by its moves."""
        control, standing = self.settings.control, self._standing
        is_closed = standing["mode"] == "closed" if standing else self._tracker.mirror.has_moved
        locked = t[np.isfinite(places[:, 0])]
        if is_closed and self._held_from is None and len(locked):
            self._held_from = locked[0] + self._settling
        if not is_closed or self._held_from is None:
            return places * np.nan
        target = standing.get("target") or control.target or self.settings.detector.middle
        return np.where((t >= self._held_from)[:, None], places - target, np.nan)

    def _note_the_loop(self, body: bytes) -> None:
        self._digest()
        try:
            before, now = self._standing, json.loads(body)
            if [now[key] for key in ("mode", "target")] != [
                before.get(key) for key in ("mode", "target")
            ]:
                self._held_from = None if self._is_within else (now["t"] or 0) + self._settling
            when = now["utc"] / SECOND if now["t"] is None else self._when(now["t"])
            self._standing = now
            if self._is_within and self._tells_of_the_loop:
                self._timeline.compare(when, before, now)
            if self._is_within and before and now["target"] != before["target"]:
                x, y = now["target"]
                self._timeline.add(
                    when, "change", f"{self.prefix}the target became ({x:g}, {y:g}) px"
                )
        except (ValueError, TypeError, LookupError, AttributeError):
            raise PhotonlockError("a note in the recording is damaged") from None

    def _note_a_restart(self, t: int, is_the_services: bool) -> None:
        self._digest()
        if not self.has_time_of_day:
            self._offset = self.ended - t / SECOND
        self._earlier_trends += self._stretch.trend
        self._stretch, self._held_from, when = Moments(2), None, self._when(t)
        self._sampled_to = MAX_TIME
        if not is_the_services:
            self._timeline.add(when, "restart", f"{self.prefix}the detector's clock started again")
        elif self._tells_of_the_loop:
            self._timeline.add(
                when,
                "restart",
                f"the service started again, after a gap of {duration(max(when - self.ended, 0))}",
            )

    def _note_missing_frames(self, t: Ints, last: int | None) -> None:
        """Events have rows all through a silence, but a camera has none without its frames."""
        period, steps = self._tracker.frame_period, np.diff(t, prepend=last or t[0]) / SECOND
        for index in np.flatnonzero(steps > max(_FRAMES_TO_A_GAP * period, 1.0)) if period else ():
            self.rows += round(steps[index] / period) - 1
            when, text = (
                self._when(t[index]) - steps[index],
                f"no frames came for {duration(steps[index])}",
            )
            self._timeline.add(when, "lost lock", self.prefix + text)

    def _note_lost_locks(self, when: Floats, is_locked: Any) -> None:
        for index in np.flatnonzero(np.diff(is_locked, prepend=self._was_locked)):
            if not is_locked[index]:
                self._lost_at = float(when[index])
            elif self._lost_at is not None:
                text = f"{self.prefix}the spot was lost for {duration(when[index] - self._lost_at)}"
                self._timeline.add(self._lost_at, "lost lock", text)
                self._lost_at = None
        self._was_locked = bool(is_locked[-1])

    def _digest(self) -> None:
        self._digest_the_commands()
        self._count = 0
        if not self._waiting:
            return
        t, table = (np.concatenate(parts) for parts in zip(*self._waiting, strict=True))
        self._waiting, when, seconds = [], table[:, 0], t / SECOND
        self.places.add(when, table[:, 1:4])
        self.light.add(when, table[:, 8:10])
        for moments, first in (
            (self.whole, 1),
            (self.misses, 4),
            (self._stretch, 6),
            (self.bars, 10),
        ):
            moments.add(seconds, table[:, first : first + 2])
        self._sample(t, table[:, 4:8])

    def _sample(self, t: Ints, samples: Floats) -> None:
        """Rows are taken as evenly spaced, but for gaps. Another spacing is another series."""
        steps = np.diff(t, prepend=t[0] if self._sampled_to is None else self._sampled_to) / SECOND
        self._sampled_to = int(t[-1])
        usual = (
            float(np.quantile(steps[1:], 0.5, method="lower"))
            if len(t) > 1
            else self.series[-1].step
            if self.series
            else 0.0
        )
        if usual <= 0:
            return
        series = next((each for each in self.series if abs(each.step / usual - 1) < 0.1), None)
        if series is None:
            self.series.append(
                series := Series(float(np.mean(steps[np.abs(steps / usual - 1) < 0.5])))
            )
        skipped = (
            np.where(steps < 0, _LONGEST_GAP, np.rint(steps / series.step) - 1)
            .clip(0, _LONGEST_GAP)
            .astype(int)
        )
        self.seconds += len(t) * series.step
        firsts = np.flatnonzero(skipped)
        for gap, part in zip([0, *skipped[firsts]], np.split(samples, firsts), strict=True):
            if gap + len(part):
                series.add(np.concatenate([np.full((gap, 4), np.nan), part]))

    def _digest_the_commands(self) -> None:
        commands, self._commands, names = self._commands, {}, self.settings.mirror_names
        for number, name in enumerate(names):
            if number in commands and self._tells_of_the_loop:
                table = np.array(commands[number])
                known: Mapping[str, Any] = self._standing.get("mirrors", {}).get(name, {})
                least, most = np.transpose(
                    known.get("range") or self.settings.of_mirror(name).control.bounds
                )
                used = 100 * (table[:, 1:] - least) / (most - least)
                self.mirrors.setdefault(name, Envelope(2)).add(table[:, 0], used)
