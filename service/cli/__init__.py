"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

import atexit
import gc
import logging
import os
import sys
import traceback
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

# NumPy reads this as it loads. Our matrices are small, and its idle threads would spin on the cores
# that the tracking path needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from ...core.errors import PhotonlockError
from ...hardware.system import sharpen_timers
from ..logs import start_logging
from .calibrate import calibrate
from .convert import convert
from .demo import demo
from .inspect import inspect
from .report import report
from .serve import serve
from .simulate import simulate
from .study import study
from .track import track
from .watch import watch


def _without_types(parameters: list[Any]) -> list[Any]:
    """Typer would show a flag as `--force <bool>`, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Commands(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:
            # Typer would take it for Ctrl-D at a prompt, and print only "Aborted."
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise PhotonlockError(
                f"some data ended too early: {error!r} at {place.filename}:{place.lineno}"
            ) from None


app = typer.Typer(
    cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
for command in (demo, serve, watch, track, report, simulate, inspect, convert, calibrate, study):
    app.command(cls=_Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"photonlock {version('photonlock')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Track a faint spot of light photon by photon."""


def main() -> None:
    sharpen_timers()
    start_logging()
    # This spares Python a last collection of everything that numba loaded.
    atexit.register(gc.freeze)
    try:
        app(prog_name="photonlock")
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (PhotonlockError, OSError) as error:
        logging.getLogger("photonlock").error("%s", error)
        sys.exit(1)
