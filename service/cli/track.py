import contextlib
import itertools
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import PhotonlockError
from ...hardware.quiet import quietly
from ..settings import ServiceSettings, load_settings
from .common import (
    Assignments,
    From,
    Reading,
    SettingsFile,
    To,
    described_pixels,
    log,
    output_file,
    reading_from,
    refuse_to_overwrite,
    shown_name,
    with_span,
)

if TYPE_CHECKING:
    from ...core.tracker import Tracker
    from ..offline.estimate_files import EstimateCsv
    from .rows import Rows


def track(
    file: Annotated[str, typer.Argument(help="A recording, or a live source.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Default: stdout.")
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Time between rows; 0 is a row per event. "
            "Default: about ten signal events, or each frame.",
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="OUT.png", help="Draw the track.")] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Use later events too: the best path in hindsight.")
    ] = False,
    knocks: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="List the spot's jumps. Needs motion.knock_rate."),
    ] = None,
    steadied: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            help="Write the recording with the motion taken out: as events (.csv, .npy, .plk), "
            "or as one sharp image (.fits, .tif, .png).",
        ),
    ] = None,
    since: From = None,
    until: To = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Track a recording or a film, and write the spot's positions as CSV."""
    from ..offline import steadying
    from ..offline.estimate_files import EstimateCsv
    from ..offline.knock_files import KnockList
    from ..offline.plotting import TrackPlot
    from .rows import runs_of

    refuse_to_overwrite(Path(file), output, plot, knocks, steadied)
    taken = [path.resolve() for path in (output, plot) if path]
    for flag, path in (("--knocks", knocks), ("--steadied", steadied)):
        if path and path.resolve() in taken:
            raise PhotonlockError(f"{path} is already an output: choose another name for {flag}")
        taken += [path.resolve()] if path else []
    picture = TrackPlot(plot, shown_name(file)) if plot else None
    assignments = with_span(assignments, since, until, file)
    given = load_settings(config, assignments, file)
    if given.input.beam or picture or knocks or steadied:
        assignments += [f'input.beam="{given.of_one_beam().input.beam}"'] if given.beams else []
    with contextlib.ExitStack() as scratch:
        with contextlib.ExitStack() as outputs:
            runs = outputs.enter_context(contextlib.closing(runs_of(file, config, assignments)))
            first = next(runs)
            leading = next(iter(first.values()))
            _check(leading.reading, file, knocks, steadied)
            table = EstimateCsv(outputs.enter_context(output_file(output)), _settings_of(first))
            jumps = KnockList(knocks and outputs.enter_context(output_file(knocks)))
            trail = steadied and steadying.Trail(scratch.enter_context(tempfile.TemporaryFile()))
            more = [each.write for each in (picture, trail if every is None else None) if each]
            for beams in itertools.chain([first], runs):
                table.go_on_with(_settings_of(beams))
                for name, rows in beams.items():
                    takers, rows.flush = [partial(_write, table, name), *more], table.flush
                    if not (smooth or knocks or steadied) and rows.copy_served(takers, every):
                        log.info("copied the estimates that were served, which the recording holds")
                        continue
                    rows.follow(
                        takers, rows.served_step if every is None else every, smooth, jumps.add
                    )
                    rows.reading.close()
                    if rows.span.taken or not rows.span.is_given:
                        _report(rows.reading, file, rows.tracker, jumps.summary())
                    if rows.span.taken:
                        log.info("%s rows lay within the span", f"{rows.span.taken:,}")
        if picture:
            picture.save(leading.reading.settings.detector.units)
        if steadied and trail:
            # Rows that are far apart would blur the result, so it gets rows of its own.
            with quietly():
                for beams in runs_of(file, config, assignments) if every is not None else ():
                    next(iter(beams.values())).follow([trail.write], None, smooth)
            steadier = steadying.Steadier(
                trail, leading.reading.settings, leading.tracker.hot_pixels
            )
            with quietly(), reading_from(file, config, assignments) as reading:
                steadier.write(reading, steadied)
            left_out = f"; left out {steadier.unlocked:,} with no lock" * bool(steadier.unlocked)
            written = f"{steadier.written:,} {reading.unit}"
            log.info("steadied %s into %s%s", written, steadied, left_out)


def _settings_of(beams: "Mapping[str, Rows]") -> dict[str, ServiceSettings]:
    return {name: rows.reading.settings for name, rows in beams.items()}


def _check(reading: Reading, file: str, knocks: Path | None, steadied: Path | None) -> None:
    from ..offline import steadying

    if knocks and not reading.settings.motion.knock_rate:
        raise PhotonlockError("--knocks needs motion.knock_rate, the knocks expected a second")
    if steadied:
        if reading.source.progress is None or Path(file).is_fifo():
            raise PhotonlockError(f"--steadied reads its input twice, so record {file} first")
        steadying.check_name(
            steadied, reading.begins_with_a_frame(), reading.settings.detector.size
        )


def _write(table: "EstimateCsv", beam: str, rows: Any) -> None:
    table.write((beam, rows))


def _report(reading: Reading, file: str, tracker: "Tracker", knocks: str) -> None:
    of_beam = f" of {beam}" if (beam := reading.settings.input.beam) else ""
    reading.report(f"tracked {tracker.processed:,} {reading.unit}{of_beam}", tracker.dropped)
    if tracker.settings.motion.knock_rate:
        log.info("%s", knocks)
    if tracker.hot_pixels:
        log.info("masked %s", described_pixels(tracker.hot_pixels))
    if sources := tracker.sources:
        log.info("followed %d of the field's %d sources", sources.is_used.sum(), len(sources.x))
    elif tracker.plan.field and tracker.is_following:
        log.info("spot.field found no second source")
    for warning in tracker.field_warnings:
        log.warning("%s", warning)
    if not tracker.locks:
        log.warning("found no spot in %s", file)
