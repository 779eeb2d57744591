"""Reading the folder of parts that `serve --record FOLDER` writes."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import PhotonlockError
from ..quiet import quietly
from ..settings import SourceSettings
from ..source import NO_EVENTS, Batch
from ..span import Span, times_in, within
from ..wire.parts import Part, as_part, is_named_like_a_part
from ..wire.recording import NEW_RUN, PAUSE, recorded_settings
from .plk import PlkSource

log = logging.getLogger("photonlock")


class PartsSource:
    """Parts of one run, in their order."""

    size = None

    def __init__(self, parts: Sequence[Part], settings: SourceSettings) -> None:
        self._parts, self._settings, self._done = parts, settings, 0
        self._current: PlkSource | None = None

    @property
    def progress(self) -> float:
        return (self._done + (self._current.progress if self._current else 0)) / max(
            len(self._parts), 1
        )

    def batches(self) -> Iterator[Batch]:
        for done, part in enumerate(self._parts):
            self._done = done
            if done and part.number != self._parts[done - 1].number + 1:
                yield Batch(NO_EVENTS, notes=[PAUSE])
            # A service that is recording may have deleted it since.
            if not part.path.exists():
                log.warning("%s has gone, and is skipped", part.path)
                yield Batch(NO_EVENTS, notes=[PAUSE])
            else:
                self._current = PlkSource(part.path, self._settings, may_be_empty=True)
                with contextlib.closing(self._current):
                    yield from self._current.batches()

    def close(self) -> None:
        if self._current:
            self._current.close()


class FolderSource(PartsSource):
    """All its runs as one, within any span."""

    def __init__(self, folder: Path, settings: SourceSettings) -> None:
        super().__init__([], settings)
        self._folder, self._span = folder, Span(settings.input)

    def batches(self) -> Iterator[Batch]:
        first = None
        for number, parts in enumerate(runs_in(self._folder, self._span, self._settings)):
            self._parts, own = parts, recorded_settings(str(parts[0].path))
            self._compare(first := first or own, own, parts[0])
            yield from [Batch(NO_EVENTS, notes=[NEW_RUN])][:number]
            yield from within(self._span, super().batches())

    def _compare(self, first: dict[str, Any], own: dict[str, Any], part: Part) -> None:
        sizes = (
            [each.get("detector", {}).get(key) for key in ("width", "height")]
            for each in (first, own)
        )
        if (
            len(set(map(str, sizes))) > 1
            or first.get("beams", {}).keys() != own.get("beams", {}).keys()
        ):
            raise PhotonlockError(
                f"the run that begins with {part.path} has another detector: "
                "take one run at a time, with --from and --to"
            )
        if any(first.get(table) != own.get(table) for table in ("detector", "spot", "motion")):
            log.warning(
                "%s was recorded with other settings, and the first run's are used", part.path
            )


def runs_in(folder: Path, span: Span, settings: SourceSettings) -> Iterator[list[Part]]:
    """The parts from each start of the service, less those that end before the span begins.

    Read each before asking for the next.
    """
    found = {path: as_part(path) for path in folder.iterdir() if is_named_like_a_part(path)}
    parts, beam = (
        sorted(filter(None, found.values())),
        settings.input.beam or settings.beam_names[0],
    )
    for path in sorted(path for path, part in found.items() if part is None):
        log.warning("%s is damaged, or was not written there by photonlock, and is skipped", path)
    following = dict(zip((part.number for part in parts), parts[1:], strict=False))

    def is_too_early(part: Part) -> bool:
        after = following.get(part.number)
        if span.has_begun or span.start is None or after is None:
            return False
        if span.start.is_time_of_day:
            return part.header.utc <= after.header.utc <= span.start.t
        began, ended = (each.header.clocks.get(beam) for each in (part, after))
        return ended is not None and (began is None or began <= ended) and ended <= span.start.t

    runs = [list(run) for _, run in itertools.groupby(parts, lambda part: part.header.run)]
    for run in runs:
        if span.is_over:
            break
        if wanted := list(itertools.dropwhile(is_too_early, run)):
            yield wanted
    if span.is_given and not span.taken:
        raise PhotonlockError(f"{folder} has nothing in that span: {_extent(runs, settings)}")


def _extent(runs: list[list[Part]], settings: SourceSettings) -> str:
    """Of its first run and its last, since each may have a clock of its own."""
    if len(runs) == 1:
        return f"it runs {_extent_of(runs[0], settings)}"
    first, last = _extent_of(runs[0], settings), _extent_of(runs[-1], settings)
    return f"the first of its {len(runs)} runs is {first}, and the last is {last}"


def _extent_of(run: list[Part], settings: SourceSettings) -> str:
    every = Span(settings.input.model_copy(update={"since": -1e9, "until": None}))
    if settings.beams and not settings.input.beam:
        settings = settings.of_beam(settings.beam_names[0])
    with quietly():
        for batch in PartsSource([run[0], *run[1:][-2:]], settings).batches():
            every.hear(batch.notes)
            every.clip(times_in(batch))
    return every.extent
