from collections import defaultdict
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import PhotonlockError
from ..settings import load_settings
from .common import (
    Assignments,
    From,
    SettingsFile,
    To,
    log,
    output_file,
    reading_from,
    refuse_to_overwrite,
    runs_of,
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
    from ...hardware.span import Span
    from ..report.page import page
    from ..report.summary import Summary
    from ..report.timeline import Timeline
    from .rows import Rows

    if recording == "sim" or "://" in recording:
        raise PhotonlockError(f"{recording} is live: record it first, with serve --record")
    refuse_to_overwrite(Path(recording), output)
    assignments = with_span(assignments, since, until, recording)
    given = load_settings(config, assignments, recording)
    spans, first = defaultdict(lambda: Span(given.input)), given.input.beam or given.beam_names[0]
    summaries, timeline, steps = dict[str, Summary](), Timeline(), dict[str, float]()
    with output_file(output) as out:
        for parts in runs_of(recording, spans[first], given):
            start = str(parts[0].path) if parts else recording
            own = load_settings(config, assignments, start)
            names = [own.input.beam] if own.input.beam and own.beams else own.beam_names
            for name in names:
                is_first, shown = name == names[0], name if own.beams else None
                summary = summaries.setdefault(name, Summary(shown, timeline, is_first))
                with reading_from(
                    recording, config, assignments, beam=name, parts=parts
                ) as reading:
                    rows = Rows(reading, span := spans[first if is_first else name], [summary.take])
                    summary.begin_run(rows.tracker, span)
                    rows.before_each = summary.hear
                    step = rows.usual_step(start)
                    # One step for all runs, so that their spectra can be joined.
                    rows.follow(
                        start, [], step and steps.setdefault(name, max(step, _SHORTEST_STEP))
                    )
                    summary.finish()
        if not (filled := [summary for summary in summaries.values() if summary.rows]):
            raise PhotonlockError(f"{recording} is too short to report on, or holds no light")
        out.write(page(shown_name(recording), filled, timeline))
    if output:
        log.info("wrote %s", output)
