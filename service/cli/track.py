import contextlib
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import PhotonlockError
from ...hardware.quiet import quietly
from ..settings import load_settings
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
    runs_of,
    shown_name,
    with_span,
)

if TYPE_CHECKING:
    from ...core.tracker import Tracker
    from ..offline.estimate_files import EstimateCsv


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
        typer.Option(metavar="OUT.csv", help="List the knocks. Needs motion.knock_rate."),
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
    """Track a recording as fast as it can be read."""
    from ...hardware.settings import Input
    from ...hardware.span import Span
    from ..offline import steadying
    from ..offline.estimate_files import EstimateCsv
    from ..offline.knock_files import KnockList
    from ..offline.plotting import TrackPlot
    from .rows import Rows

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
    read, spans = (
        partial(reading_from, file, config, assignments),
        defaultdict(lambda: Span(given.input)),
    )
    is_as_recorded = not (smooth or knocks or steadied)
    reports, table, trail = [], None, None
    with contextlib.ExitStack() as scratch:
        with contextlib.ExitStack() as outputs:
            knock_list = KnockList(None)
            for parts in runs_of(
                file, spans[first := given.input.beam or given.beam_names[0]], given
            ):
                own = load_settings(config, assignments, str(parts[0].path) if parts else file)
                names = [own.input.beam] if own.input.beam and own.beams else own.beam_names
                with contextlib.ExitStack() as readings:
                    beams = {
                        name: readings.enter_context(read(beam=name, parts=parts)) for name in names
                    }
                    settings, reading = (
                        {n: each.settings for n, each in beams.items()},
                        beams[names[0]],
                    )
                    if table:
                        table.go_on_with(settings)
                    else:
                        _check(reading, file, knocks, steadied)
                        out = outputs.enter_context(output_file(output))
                        knock_list = KnockList(
                            knocks and outputs.enter_context(output_file(knocks))
                        )
                        trail = steadied and steadying.Trail(
                            scratch.enter_context(tempfile.TemporaryFile())
                        )
                        table = EstimateCsv(out, settings)
                    more = [
                        each.write for each in (picture, trail if every is None else None) if each
                    ]
                    for name, each in beams.items():
                        span = spans[first if name == names[0] else name]
                        rows = Rows(each, span, [partial(_write, table, name), *more], table.flush)
                        if is_as_recorded and rows.copy_served(parts, every):
                            reports.append((each, None))
                        else:
                            reports.append(
                                (each, rows.follow(file, parts, every, smooth, knock_list.add))
                            )
        if picture:
            picture.save(reports[0][0].settings.detector.units)
        for reading, tracker in reports:
            _report(reading, file, tracker, knock_list.summary())
        if steadied and trail:
            # Rows that are far apart would blur the result, so it gets rows of its own.
            if every is not None:
                with quietly(), read() as reading:
                    Rows(reading, Span(Input()), [trail.write]).follow(file, [], None, smooth)
            steadier = steadying.Steadier(trail, reports[0][0].settings, reports[0][1].hot_pixels)
            with quietly(), read() as reading:
                steadier.write(reading, steadied)
            left_out = f"; left out {steadier.unlocked:,} with no lock" * bool(steadier.unlocked)
            log.info(
                "steadied %s %s into %s%s",
                f"{steadier.written:,}",
                reading.unit,
                steadied,
                left_out,
            )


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


def _report(reading: Reading, file: str, tracker: "Tracker | None", knocks: str) -> None:
    if tracker is None:
        return log.info("copied the estimates that were served, which the recording holds")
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
