import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import PhotonlockError
from ...core.settings.bench import ONLY
from ...hardware.quiet import quietly
from ..logs import WarnOnce
from ..settings import load_settings
from .common import (
    Assignments,
    Reading,
    SettingsFile,
    described_pixels,
    log,
    output_file,
    reading_from,
    refuse_to_overwrite,
    shown_name,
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
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Track a recording as fast as it can be read."""
    from ..offline import steadying
    from ..offline.estimate_files import EstimateCsv
    from ..offline.knock_files import KnockList
    from ..offline.plotting import TrackPlot

    refuse_to_overwrite(Path(file), output, plot, knocks, steadied)
    taken = [path.resolve() for path in (output, plot) if path]
    for flag, path in (("--knocks", knocks), ("--steadied", steadied)):
        if path and path.resolve() in taken:
            raise PhotonlockError(f"{path} is already an output: choose another name for {flag}")
        taken += [path.resolve()] if path else []
    picture = TrackPlot(plot, shown_name(file)) if plot else None
    given = load_settings(config, assignments, file)
    names = given.beam_names
    if given.input.beam or picture or knocks or steadied:
        names = [given.of_one_beam().input.beam or ONLY] if given.beams else names
    read = partial(reading_from, file, config, assignments)
    with contextlib.ExitStack() as scratch:
        with (
            contextlib.ExitStack() as readings,
            contextlib.ExitStack() as outputs,
        ):
            beams = {name: readings.enter_context(read(beam=name)) for name in names}
            out = outputs.enter_context(output_file(output))
            knock_list, trail = (
                KnockList(knocks and outputs.enter_context(output_file(knocks))),
                None,
            )
            reading = beams[names[0]]
            if knocks and not reading.settings.motion.knock_rate:
                cause = "--knocks needs motion.knock_rate, the knocks expected a second"
                raise PhotonlockError(cause)
            if steadied:
                if reading.source.progress is None or Path(file).is_fifo():
                    raise PhotonlockError(
                        f"--steadied reads its input twice, so record {file} first"
                    )
                size = reading.settings.detector.size
                steadying.check_name(steadied, reading.begins_with_a_frame(), size)
                trail = steadying.Trail(scratch.enter_context(tempfile.TemporaryFile()))
            table = EstimateCsv(out, {name: each.settings for name, each in beams.items()})
            more = [each.write for each in (picture, trail if every is None else None) if each]
            trackers = {
                name: _follow(
                    each,
                    file,
                    every,
                    smooth,
                    [partial(_write, table, name), *more],
                    knock_list.add,
                    table.flush,
                )
                for name, each in beams.items()
            }
        if picture:
            picture.save()
        for name, tracker in trackers.items():
            _report(beams[name], file, tracker, knock_list.summary())
        if steadied and trail:
            # Rows that are far apart would blur the result, so it gets rows of its own.
            if every is not None:
                with quietly(), read() as reading:
                    _follow(reading, file, None, smooth, [trail.write])
            steadier = steadying.Steadier(trail, reading.settings, trackers[names[0]].hot_pixels)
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


def _write(table: "EstimateCsv", beam: str, rows: Any) -> None:
    table.write((beam, rows))


def _follow(
    reading: Reading,
    file: str,
    every: float | None,
    smooth: bool,
    takers: list[Callable[[Any], None]],
    on_knock: Callable[[Any], None] | None = None,
    flush: Callable[[], None] = lambda: None,
) -> "Tracker":
    """Each of `takers` gets the rows."""
    from ...core.estimates import Estimates, Reader, round_step
    from ...core.smoothing.smoother import Smoother
    from ...core.tracker import Tracker
    from ...hardware.wire.recording import play
    from ..offline.survey import first_rate

    settings, is_recording = reading.settings, reading.source.progress is not None
    tracker, warn = Tracker(settings, every=None), WarnOnce()
    warn(tracker.plan.unmet)

    def take(rows: Estimates) -> None:
        for taker in takers:
            taker(rows)

    if every is None and reading.begins_with_a_frame():
        every = 0.0
    elif every is None:
        given = None if settings.spot.field and is_recording else settings.spot.rate
        every = round_step(given or (first_rate(file, settings) if is_recording else None))
    smoother = Smoother(tracker, every, take, on_knock) if smooth else None
    if smoother is None:
        tracker.grids.add(Reader(every, take), None)
        tracker.on_knock = on_knock
    focus = getattr(reading.source, "focus", None)
    for batch in reading:
        play(tracker, batch)
        warn(tracker.plan.unmet)  # a first frame changes the plan
        if focus:
            focus(tracker.region())
        if not is_recording:
            flush()
    tracker.finish()
    if smoother:
        smoother.finish()
    flush()
    return tracker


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
