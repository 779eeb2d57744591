from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import PhotonlockError
from .common import (
    Assignments,
    From,
    SettingsFile,
    To,
    log,
    output_file,
    refuse_to_overwrite,
    shown_name,
    with_span,
)

# In seconds. Finer rows would only cost time.
_SHORTEST_STEP = 2e-4


def report(
    recording: Annotated[
        str, typer.Argument(help="A file, or a folder that serve has recorded into.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.html", help="Default: stdout.")
    ] = None,
    since: From = None,
    until: To = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Write one web page that says how steady the beam was, and what went wrong when."""
    from ..report.page import page
    from ..report.summary import Summary
    from ..report.timeline import Timeline
    from .rows import runs_of

    if recording == "sim" or "://" in recording:
        raise PhotonlockError(f"{recording} is live: record it first, with serve --record")
    if output and output.suffix.lower() in (".pdf", ".png", ".svg", ".csv"):
        raise PhotonlockError(f"a report is a web page, so name it .html, and not {output.suffix}")
    refuse_to_overwrite(Path(recording), output)
    summaries, timeline, steps = dict[str, Summary](), Timeline(), dict[str, float]()
    with output_file(output) as out:
        for beams in runs_of(recording, config, with_span(assignments, since, until, recording)):
            for number, (name, rows) in enumerate(beams.items()):
                shown = rows.reading.settings.input.beam
                summary = summaries.setdefault(name, Summary(shown, timeline, number == 0))
                summary.begin_run(rows.tracker, rows.span)
                rows.before_each, step = summary.hear, rows.usual_step()
                # One step for all runs, so that their spectra can be joined.
                rows.follow(
                    [summary.take], step and steps.setdefault(name, max(step, _SHORTEST_STEP))
                )
                summary.finish()
        if not (filled := [summary for summary in summaries.values() if summary.rows]):
            raise PhotonlockError(
                f"{recording} is too short to report on, or holds no events or frames"
            )
        out.write(page(shown_name(recording), filled, timeline))
    if output:
        log.info("wrote %s", output)
