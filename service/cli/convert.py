import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ...core.settings import MAX_SIDE, Detector
from .common import (
    Assignments,
    From,
    Reading,
    SettingsFile,
    To,
    log,
    reading_from,
    refuse_to_overwrite,
    with_span,
)

_BOTH = "{} holds both events and frames, and a file takes only one kind"


def convert(
    source: Annotated[str, typer.Argument(metavar="IN", help="A recording, or a live source.")],
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A .csv, .npy or .plk file.")],
    since: From = None,
    until: To = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Convert events to .csv, .npy or .plk in time order, or frames to .npy or .plk.

    Only events on masked pixels are left out.
    """
    refuse_to_overwrite(Path(source), output)
    assignments = with_span(assignments, since, until, source)
    with reading_from(source, config, assignments, needs_size=False) as reading:
        (_copy_frames if reading.begins_with_a_frame() else _sort_events)(reading, source, output)


def _copy_frames(reading: Reading, source: str, output: Path) -> None:
    from ...hardware.formats.writing import frame_writer

    written = 0
    with frame_writer(output) as write:
        for batch in reading:
            if len(batch.events):
                raise PhotonlockError(_BOTH.format(source))
            if batch.frame:
                write(batch.frame)
                written += 1
    reading.report(f"wrote {written:,} frames to {output}", {})


def _sort_events(reading: Reading, source: str, output: Path) -> None:
    from ...core.model.mask import Mask
    from ...hardware.conditioning.sorting import Sorter
    from ...hardware.formats.writing import event_writer

    # The system's temporary folder may be in memory, and the output's must have room anyway.
    beside = output.parent if not output.exists() or output.is_file() else None
    with event_writer(output) as writer, tempfile.TemporaryFile(dir=beside) as scratch:
        mask = Mask(Detector(width=MAX_SIDE, height=MAX_SIDE, mask=reading.settings.detector.mask))
        sorter, masked, written = Sorter(scratch), 0, 0
        for batch in reading:
            if batch.frame:
                raise PhotonlockError(_BOTH.format(source))
            events = batch.events
            if len(mask.bits):
                x, y = events["x"], events["y"]
                kept = ~((x >= -0.5) & (x < MAX_SIDE - 0.5) & (y >= -0.5) & (y < MAX_SIDE - 0.5))
                kept[~kept] = mask.passes(events[~kept])
                events = events[kept]
            masked += len(batch.events) - len(events)
            sorter.add(events)
        for events in sorter.sorted():
            writer.write(events)
            written += len(events)
    reading.report(f"wrote {written:,} events to {output}", {"masked": masked})
    if sorter.most_late > SECOND:
        log.warning(
            "time went back by %.3g s in %s. If its clock restarted, the epochs are now mixed",
            sorter.most_late / SECOND,
            source,
        )
