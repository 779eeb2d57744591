from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Assignments,
    SettingsFile,
    described_pixels,
    output_file,
    reading_from,
    refuse_to_overwrite,
)


def inspect(
    file: Annotated[str, typer.Argument(help="A recording, or a live source.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.toml", help="Default: stdout.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the spectrum of the motion.")
    ] = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Summarise a recording, and print settings fitted to it as TOML."""
    from ..offline.fitted_settings import report
    from ..offline.plotting import SpectrumPlot
    from ..offline.survey import survey

    refuse_to_overwrite(Path(file), output, plot)
    picture = plot and SpectrumPlot(plot, Path(file).name)
    with reading_from(file, config, assignments) as reading, output_file(output) as out:
        found = survey(reading, reading.settings)
        hot_pixels = described_pixels(found.tracker.hot_pixels)
        out.write(report(Path(file).name, reading.settings, found, hot_pixels).encode())
        if picture:
            picture.save(found.motions[0] if found.motions else None)
    reading.report(f"read {found.tracker.processed:,} events", found.tracker.dropped)
