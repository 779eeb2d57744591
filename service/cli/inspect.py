from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Assignments,
    From,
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


def inspect(
    file: Annotated[str, typer.Argument(help="A recording, or a live source.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.toml", help="Default: stdout.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="OUT.png", help="Draw the spot, and the spectrum of its motion."),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT.npy",
            help="Save the spot's picture. Default: NAME.spot.npy beside -o, if it is no Gaussian.",
        ),
    ] = None,
    since: From = None,
    until: To = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Summarise a recording, and print settings fitted to it as TOML."""
    from ...core.learning.picture import rendered
    from ...hardware.pictures import check_picture_name, save_picture
    from ..offline.fitted_settings import report
    from ..offline.plotting import SpotPlot
    from ..offline.survey import survey
    from ..offline.toml_text import comment, toml_text

    refuse_to_overwrite(Path(file), output, plot, picture)
    check_picture_name(picture)
    drawing = plot and SpotPlot(plot, shown_name(file))
    assignments = with_span(assignments, since, until, file)
    with reading_from(file, config, assignments) as reading, output_file(output) as out:
        settings = reading.settings
        found = survey(reading, settings)
        look = found.look
        if output and look and len(look.spot) > 1 and not (picture or settings.spot.picture):
            refuse_to_overwrite(Path(file), picture := output.with_suffix(".spot.npy"))
        if picture and look:
            save_picture(picture, rendered(look.spot))
        elif picture:
            log.warning("no spot was found, so %s was not written", picture)
        hot_pixels = described_pixels(found.tracker.hot_pixels)
        lines, sections = report(shown_name(file), settings, found, hot_pixels, picture)
        # Side by side, the two can be moved together.
        is_beside = picture and output and picture.absolute().parent == output.absolute().parent
        if picture and is_beside and sections["spot"].get("shape") == str(picture.absolute()):
            sections["spot"]["shape"] = picture.name
        out.write(("".join(map(comment, lines)) + "\n" + toml_text(sections)).encode())
        if drawing:
            motion = look.motions[0] if look and look.motions else None
            drawing.save(look and look.spot, motion, settings.detector.units)
    reading.report(f"read {found.tracker.processed:,} {reading.unit}", found.tracker.dropped)
