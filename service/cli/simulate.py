import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..settings import load_settings
from .common import Assignments, Reading, SettingsFile, checked_speed

_DEFAULT_SECONDS = 10.0


def simulate(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A .plk, .npy or .csv file."),
    ] = None,
    to: Annotated[
        str | None, typer.Option(metavar="URL", help="Send to udp://HOST:PORT or tcp://HOST:PORT.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(help="Seconds. Default: 10 to a file, endless to a URL.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Short for simulation.seed.")] = None,
    speed: Annotated[
        float | None,
        typer.Option(help="Times real time; 0 is flat out. Default: 0 to a file, 1 to a URL."),
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="The true path. Default: NAME.truth.csv beside FILE."),
    ] = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Simulate a detector. Save its light and the true path, or send it to a service."""
    from ...hardware.formats.writing import event_writer, frame_writer, replacing
    from ...hardware.sender import PacketSender
    from ...hardware.simulator.array import SimulatedArray
    from ...hardware.simulator.source import SimulatedSource

    if (output is None) == (to is None):
        raise PhotonlockError("give either -o FILE or --to URL")
    if output is not None:
        duration = _DEFAULT_SECONDS if duration is None else duration
        truth = truth or output.with_suffix(".truth.csv")
    if duration is not None and not 1e-9 <= duration <= 1e9:
        raise PhotonlockError(f"--duration must be from 1e-9 to 1e9 seconds (got {duration})")
    pace = (math.inf if output else 1.0) if speed is None else checked_speed(speed)
    settings = load_settings(config, assignments).of_one_beam()
    if seed is not None:
        settings = settings.updated(simulation={"seed": seed})
    with contextlib.ExitStack() as stack:
        has_frames = settings.simulation.frame_rate is not None
        writer = frame_writer if has_frames else event_writer
        sink: Any = stack.enter_context(writer(output) if output else PacketSender(to or ""))
        on_truth = _truth_writer(stack.enter_context(replacing(truth))) if truth else None
        until = None if duration is None else round(duration * SECOND)
        source = SimulatedSource(SimulatedArray(settings, on_truth), pace, until)
        reading, count = Reading(source, "simulating", settings), 0
        for batch in reading:
            if batch.frame and output:
                sink(batch.frame)
            elif batch.frame:
                sink.write_frame(batch.frame.t / SECOND, batch.frame.pixels)
            elif not has_frames:
                sink.write(batch.events)
            count += len(batch.events) + bool(batch.frame)
    width, height = source.size
    where = f"{output or to}, the truth to {truth}" if truth else to
    reading.report(f"{count:,} {reading.unit} of a {width}×{height} detector went to {where}", {})


def _truth_writer(file: BinaryIO) -> Callable[[Any], None]:
    def write(rows: Any) -> None:
        lines = (f"{t // SECOND}.{t % SECOND:09},{x:.6f},{y:.6f}\n" for t, x, y in rows.tolist())
        file.write("".join(lines).encode())

    file.write(b"t,x,y\n")
    return write
