"""The rows of one beam of a recording, within any span: tracked, or copied as they were served."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...core.estimates import Estimates, Reader, round_step, step_of
from ...core.events import SECOND
from ...core.settings import Camera, Settings
from ...core.settings.bench import ONLY
from ...core.smoothing.smoother import Smoother
from ...core.tracker import Tracker
from ...hardware.formats.plk_folder import runs_in
from ...hardware.source import Batch
from ...hardware.span import Span
from ...hardware.wire.parts import Part, as_part, parts_in
from ...hardware.wire.recording import ROWS_TAG, play, recorded_settings, rows_in
from ..logs import WarnOnce
from ..offline.survey import first_rate
from ..settings import ServiceSettings, load_settings
from .common import Reading, log, reading_from

Taker = Callable[[Estimates], None]


def runs_of(name: str, config: Path | None, assignments: list[str]) -> Generator[dict[str, "Rows"]]:
    """Each beam's, for each time that the service was started on a folder. A file is one run."""
    given = load_settings(config, assignments, name)
    # The first beam's span also chooses the parts.
    spans = defaultdict(lambda: Span(given.input))
    is_folder = Path(name).is_dir() and parts_in(Path(name))
    for parts in runs_in(Path(name), spans[0], given) if is_folder else [[]]:
        own = load_settings(config, assignments, str(parts[0].path)) if parts else given
        beams = [own.input.beam] if own.input.beam and own.beams else own.beam_names
        with contextlib.ExitStack() as stack:
            read = partial(reading_from, name, config, assignments, parts=parts)
            yield {
                beam: Rows(name, parts, stack.enter_context(read(beam=beam)), spans[number])
                for number, beam in enumerate(beams)
            }
    spans[0].require_some()


class Rows:
    """Use `follow`, or `copy_served` if that will do. Each of their `takers` gets the rows."""

    def __init__(self, name: str, parts: Sequence[Part], reading: Reading, span: Span) -> None:
        self.reading, self.span, self._parts = reading, span, parts
        self._file, self._beam = (
            str(parts[0].path) if parts else name,
            reading.settings.input.beam or ONLY,
        )
        self.tracker = Tracker(reading.settings, every=None)
        self.before_each: Callable[[Batch], None] = lambda _: None
        self.flush: Callable[[], None] = lambda: None
        """It is called at the end, and after each batch of a live source."""

    @property
    def served_step(self) -> float | None:
        """The seconds between the estimates that a folder holds."""
        step = self._parts[0].header.steps.get(self._beam) if self._parts else None
        return step and step / SECOND

    def copy_served(self, takers: list[Taker], every: float | None) -> bool:
        """If it begins in the middle of a run, with the run's own settings and on its grid.

        A tracker that began there would lack what had been learnt by then.
        """
        part = as_part(Path(self._file))
        if part is None or part.header.is_first or self._beam not in part.header.steps:
            return False
        kept = part.header.steps[self._beam]
        wanted = kept if every is None else step_of(every)
        recorded = ServiceSettings.parse(recorded_settings(str(part.path))).of_beam(self._beam)
        if _of_the_tracker(recorded) != _of_the_tracker(self.reading.settings) or not (
            wanted == kept or (wanted and kept and wanted % kept == 0)
        ):
            log.info(
                "this begins within a run, so its estimates may differ a little from those served"
            )
            return False
        for batch in self.reading:
            for note in batch.notes:
                self.span.hear([note])
                if note[0] == ROWS_TAG:
                    rows = rows_in(note[1])
                    self._take(takers, rows if wanted == kept else rows[rows["t"] % wanted == 0])
            if self.span.is_done:
                break
        self.flush()
        return True

    def follow(
        self,
        takers: list[Taker],
        every: float | None,
        smooth: bool = False,
        on_knock: Callable[[Any], None] | None = None,
    ) -> None:
        reading, span, tracker, warn = self.reading, self.span, self.tracker, WarnOnce()
        warn(tracker.plan.unmet)
        every, take = self.usual_step() if every is None else every, partial(self._take, takers)

        def take_knock(knock: Any) -> None:
            if on_knock and span.has_begun and not span.is_over:
                on_knock(knock)

        smoother = Smoother(tracker, every, take, take_knock) if smooth else None
        if smoother is None:
            tracker.grids.add(Reader(every, take), None)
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
                self.flush()
        tracker.finish()
        if smoother:
            smoother.finish()
        self.flush()

    def usual_step(self) -> float:
        reading, settings = self.reading, self.reading.settings
        if reading.begins_with_a_frame():
            return 0.0
        is_recording = reading.source.progress is not None
        given = None if settings.spot.field and is_recording else settings.spot.rate
        return round_step(given or (first_rate(self._file, settings) if is_recording else None))

    def _take(self, takers: list[Taker], rows: Estimates) -> None:
        if len(rows := rows[self.span.clip(rows["t"])]):
            for taker in takers:
                taker(rows)


def _of_the_tracker(settings: Settings) -> dict[str, Any]:
    values = settings.model_dump(include={"detector", "spot", "background", "motion", "tracker"})
    values["detector"] |= {"pitch": None, "pitch_unit": None}
    return values | settings.input.model_dump(include=set(Camera.model_fields))
