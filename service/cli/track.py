import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import PhotonlockError
from ...hardware.quiet import quietly
from ..logs import WarnOnce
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
    read = partial(reading_from, file, config, assignments)
    with contextlib.ExitStack() as scratch:
        with (
            read() as reading,
            output_file(output) as out,
            output_file(knocks) if knocks else contextlib.nullcontext() as knocks_out,
        ):
            settings, knock_list, trail = reading.settings, KnockList(knocks_out), None
            if knocks and not settings.motion.knock_rate:
                cause = "--knocks needs motion.knock_rate, the knocks expected a second"
                raise PhotonlockError(cause)
            if steadied:
                if reading.source.progress is None or Path(file).is_fifo():
                    raise PhotonlockError(
                        f"--steadied reads its input twice, so record {file} first"
                    )
                steadying.check_name(
                    steadied, reading.begins_with_a_frame(), settings.detector.size
                )
                trail = steadying.Trail(scratch.enter_context(tempfile.TemporaryFile()))
            table = EstimateCsv(out, settings.physical, settings.spot.field)
            takers = [table, picture, trail if every is None else None]
            tracker = _follow(reading, file, every, smooth, takers, knock_list.add, table.flush)
        if picture:
            picture.save()
        _report(reading, file, tracker, knock_list.summary())
        if steadied and trail:
            # Rows that are far apart would blur the result, so it gets rows of its own.
            if every is not None:
                with quietly(), read() as reading:
                    _follow(reading, file, None, smooth, [trail])
            steadier = steadying.Steadier(trail, settings, tracker.hot_pixels)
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


def _follow(
    reading: Reading,
    file: str,
    every: float | None,
    smooth: bool,
    takers: list[Any],
    on_knock: Callable[[Any], None] | None = None,
    flush: Callable[[], None] = lambda: None,
) -> "Tracker":
    """Each of `takers` that is not None gets the rows, through its `write`."""
    from ...core.estimates import Estimates, Reader, round_step
    from ...core.smoothing.smoother import Smoother
    from ...core.tracker import Tracker
    from ...hardware.wire.recording import play
    from ..offline.survey import first_rate

    settings, is_recording = reading.settings, reading.source.progress is not None
    tracker, warn = Tracker(settings, every=None), WarnOnce()
    warn(tracker.plan.unmet)

    def take(rows: Estimates) -> None:
        for taker in filter(None, takers):
            taker.write(rows)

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
    reading.report(f"tracked {tracker.processed:,} {reading.unit}", tracker.dropped)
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
