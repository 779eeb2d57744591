"""The rows of one beam of a recording, within any span: tracked, or copied as they were served."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ...core.estimates import Estimates, Reader, round_step, step_of
from ...core.events import SECOND
from ...core.settings import Camera, Settings
from ...core.settings.bench import ONLY
from ...core.smoothing.smoother import Smoother
from ...core.tracker import Tracker
from ...hardware.source import Batch
from ...hardware.span import Span
from ...hardware.wire.parts import Part, as_part
from ...hardware.wire.recording import ROWS_TAG, play, recorded_settings, rows_in
from ..logs import WarnOnce
from ..offline.survey import first_rate
from ..settings import ServiceSettings
from .common import Reading, log


class Rows:
    """Each of `takers` gets them. A live source's are flushed after each batch."""

    def __init__(
        self,
        reading: Reading,
        span: Span,
        takers: list[Callable[[Estimates], None]],
        flush: Callable[[], None] = lambda: None,
    ) -> None:
        self._reading, self._span, self._takers, self._flush = reading, span, takers, flush
        self._beam = reading.settings.input.beam or ONLY
        self.tracker = Tracker(reading.settings, every=None)
        self.before_each: Callable[[Batch], None] = lambda _: None

    def copy_served(self, parts: Sequence[Part], every: float | None) -> bool:
        """If it begins in the middle of a run, with the run's own settings and on its grid.

        A tracker that began there would lack what had been learnt by then.
        """
        part = parts[0] if parts else self._lone_part()
        if part is None or part.header.is_first or self._beam not in part.header.steps:
            return False
        kept = part.header.steps[self._beam]
        wanted = kept if every is None else step_of(every)
        recorded = ServiceSettings.parse(recorded_settings(str(part.path))).of_beam(self._beam)
        if _of_the_tracker(recorded) != _of_the_tracker(self._reading.settings) or not (
            wanted == kept or (wanted and kept and wanted % kept == 0)
        ):
            log.info(
                "this begins within a run, so its estimates may differ a little from those served"
            )
            return False
        for batch in self._reading:
            for note in batch.notes:
                self._span.hear([note])
                if note[0] == ROWS_TAG:
                    rows = rows_in(note[1])
                    self._take(rows if wanted == kept else rows[rows["t"] % wanted == 0])
            if self._span.is_done:
                break
        self._flush()
        return True

    def follow(
        self,
        file: str,
        parts: Sequence[Part],
        every: float | None,
        smooth: bool = False,
        on_knock: Callable[[Any], None] | None = None,
    ) -> Tracker:
        reading, span, tracker, warn = self._reading, self._span, self.tracker, WarnOnce()
        warn(tracker.plan.unmet)
        if every is None and parts and self._beam in parts[0].header.steps:
            every = parts[0].header.steps[self._beam] / SECOND
        every = self.usual_step(file) if every is None else every

        def take_knock(knock: Any) -> None:
            if on_knock and span.has_begun and not span.is_over:
                on_knock(knock)

        smoother = Smoother(tracker, every, self._take, take_knock) if smooth else None
        if smoother is None:
            tracker.grids.add(Reader(every, self._take), None)
            tracker.on_knock = take_knock
        focus = getattr(reading.source, "focus", None)
        for batch in reading:
            span.hear(batch.notes)
            self.before_each(batch)
            play(tracker, batch)
            warn(tracker.plan.unmet)  # a first frame changes the plan
            if focus:
                focus(tracker.region())
            if span.is_done:
                break
            if reading.source.progress is None:
                self._flush()
        tracker.finish()
        if smoother:
            smoother.finish()
        self._flush()
        return tracker

    def usual_step(self, file: str) -> float:
        reading, settings = self._reading, self._reading.settings
        if reading.begins_with_a_frame():
            return 0.0
        is_recording = reading.source.progress is not None
        given = None if settings.spot.field and is_recording else settings.spot.rate
        return round_step(given or (first_rate(file, settings) if is_recording else None))

    def _lone_part(self) -> Part | None:
        path = getattr(self._reading.source, "path", None)
        return as_part(path) if isinstance(path, Path) else None

    def _take(self, rows: Estimates) -> None:
        if len(rows := rows[self._span.clip(rows["t"])]):
            for taker in self._takers:
                taker(rows)


def _of_the_tracker(settings: Settings) -> dict[str, Any]:
    values = settings.model_dump(include={"detector", "spot", "background", "motion", "tracker"})
    values["detector"] |= {"pitch": None, "pitch_unit": None}
    return values | settings.input.model_dump(include=set(Camera.model_fields))
