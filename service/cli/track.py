import contextlib
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import PhotonlockError
from ..logs import WarnOnce
from .common import (
    Assignments,
    SettingsFile,
    described_pixels,
    log,
    output_file,
    reading_from,
    refuse_to_overwrite,
    shown_name,
)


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
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Track a recording as fast as it can be read."""
    from ...core.estimates import Estimates, Reader, round_step
    from ...core.smoothing.smoother import Smoother
    from ...core.tracker import Tracker
    from ...hardware.wire.recording import play
    from ..offline.estimate_files import EstimateCsv
    from ..offline.knock_files import KnockList
    from ..offline.plotting import TrackPlot
    from ..offline.survey import first_rate

    refuse_to_overwrite(Path(file), output, plot, knocks)
    if knocks and knocks.resolve() in [path.resolve() for path in (output, plot) if path]:
        raise PhotonlockError(f"{knocks} is already an output: choose another name for --knocks")
    picture = TrackPlot(plot, shown_name(file)) if plot else None
    with (
        reading_from(file, config, assignments) as reading,
        output_file(output) as out,
        output_file(knocks) if knocks else contextlib.nullcontext() as knocks_out,
    ):
        settings, knock_list = reading.settings, KnockList(knocks_out)
        if knocks and not settings.motion.knock_rate:
            raise PhotonlockError("--knocks needs motion.knock_rate, the knocks expected a second")
        tracker, warn = Tracker(settings, every=None), WarnOnce()
        warn(tracker.plan.unmet)

        def take(rows: Estimates) -> None:
            table.write(rows)
            if picture:
                picture.write(rows)

        if every is None and reading.begins_with_a_frame():
            every = 0.0
        elif every is None:
            can_look_ahead = reading.source.progress is not None
            rate = settings.spot.rate or (first_rate(file, settings) if can_look_ahead else None)
            every = round_step(rate)
        smoother = Smoother(tracker, every, take, knock_list.add) if smooth else None
        if smoother is None:
            tracker.grids.add(Reader(every, take), None)
            tracker.on_knock = knock_list.add
        table = EstimateCsv(out, settings.physical)
        focus = getattr(reading.source, "focus", None)
        for batch in reading:
            play(tracker, batch)
            warn(tracker.plan.unmet)  # a first frame changes the plan
            if focus:
                focus(tracker.region())
            if reading.source.progress is None:
                table.flush()
        tracker.finish()
        if smoother:
            smoother.finish()
        table.flush()
    if picture:
        picture.save()
    reading.report(f"tracked {tracker.processed:,} {reading.unit}", tracker.dropped)
    if settings.motion.knock_rate:
        log.info("%s", knock_list.summary())
    if tracker.hot_pixels:
        log.info("masked %s", described_pixels(tracker.hot_pixels))
    if not tracker.locks:
        log.warning("found no spot in %s", file)
