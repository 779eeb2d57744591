from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import PhotonlockError
from ..engine.link import Job
from ..logs import start_logging
from ..settings import load_settings
from .common import (
    Assignments,
    From,
    SettingsFile,
    To,
    checked_speed,
    log,
    refuse_to_overwrite,
    with_span,
)


def serve(
    source: Annotated[
        str,
        typer.Argument(
            help="Where the light comes from: sim (the simulator), a recording, mm://FILE.cfg, "
            "pva://NAME, or udp, tcp, tpx3 or tpx3+connect followed by ://HOST:PORT."
        ),
    ] = "sim",
    host: Annotated[
        str | None, typer.Option(help="The page's address. Default: 127.0.0.1.")
    ] = None,
    port: Annotated[int | None, typer.Option(help="The page's port. Default: 8000.")] = None,
    speed: Annotated[
        float, typer.Option(help="For sim or a recording: 2 is twice real time, and 0 is flat out.")
    ] = 1.0,
    record: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.plk|FOLDER",
            help="Record the light, for replay. In a folder that exists, the recording never ends.",
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Let --record overwrite.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Save the estimates.")
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Time between saved estimates. Default: 0.01, or ten photons at spot.rate.",
        ),
    ] = None,
    allow_open: Annotated[
        bool, typer.Option("--allow-open", help="Serve beyond loopback with no PHOTONLOCK_TOKEN.")
    ] = False,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate, for https.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    log_json: Annotated[bool, typer.Option("--log-json", help="Log JSON lines.")] = False,
    since: From = None,
    until: To = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Track a detector live, steer the mirror, and serve the page, estimates and metrics."""
    from ..engine.changes import resumed
    from ..web import serving

    start_logging(log_json)
    flags = {"host": host, "port": port, "tls_cert": tls_cert, "tls_key": tls_key}
    flags |= {"allow_open": allow_open or None, "log_json": log_json or None}
    settings = load_settings(config, with_span(assignments, since, until, source), source).updated(
        service={name: value for name, value in flags.items() if value is not None}
    )
    start_logging(settings.service.log_json)
    refuse_to_overwrite(Path(source), record, output)
    if record and output and record.resolve() == output.resolve():
        raise PhotonlockError(f"--record and -o both name {record}")
    if record and not record.is_dir() and record.suffix.lower() != ".plk":
        raise PhotonlockError(
            f"--record needs a folder that exists, or else {record} should end in .plk"
        )
    if settings.service.keep and not (record and record.is_dir()):
        log.warning("service.keep does nothing without --record FOLDER")
    settings, changes = resumed(settings) if not Path(source).exists() else (settings, {})
    speed = checked_speed(speed)
    serving.serve(Job(source, settings, speed, record, force, output, every, changes))
