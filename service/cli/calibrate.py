import contextlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import PhotonlockError
from ...core.settings.bench import ONLY
from ..settings import ServiceSettings, load_settings
from .common import Assignments, SettingsFile, log, output_file, stopping_at_ctrl_c

if TYPE_CHECKING:
    from ..calibration import Calibration, Progress


def calibrate(
    source: Annotated[str, typer.Argument(help="A live source.")] = "sim",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.toml", help="Default: stdout.")
    ] = None,
    config: SettingsFile = None,
    assignments: Assignments = None,
) -> None:
    """Move each mirror in small steps, and print how it moves the spots, as settings."""
    from ...core.control.layout import Layout
    from ..calibration.printing import bench_report
    from ..calibration.whole_bench import calibrate_live

    given = load_settings(config, assignments, source)
    with contextlib.ExitStack() as stack:
        out = stack.enter_context(output_file(output))
        # A flag in place of an exception, so that no signal cuts short the mirror's way back.
        measured = calibrate_live(
            source, given, lambda: stopping_at_ctrl_c(True), _showing_progress
        )
        if not given.is_bench:
            out.write(report(given, measured[ONLY].clearest, source == "sim").encode())
            return
        text = bench_report(given, measured)
        try:
            Layout(ServiceSettings.parse(tomllib.loads(text)))
        except PhotonlockError as error:
            log.warning("serve will refuse this bench: %s", error)
        out.write(text.encode())


@contextlib.contextmanager
def _showing_progress() -> "Iterator[Progress]":
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        # As the message itself, since the log holds back many lines of one form.
        yield lambda doing, _: log.info(doing)
        return
    columns = progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}"
    # It is drawn seldom, so as not to disturb the timing of the steps.
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=1
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda doing, share: bar.update(
            task, description=doing, completed=share, refresh=True
        )


def report(given: ServiceSettings, result: "Calibration", is_simulated: bool) -> str:
    from ..calibration.printing import mirror_report

    return mirror_report(given, result, is_simulated)
