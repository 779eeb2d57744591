import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import PhotonlockError
from ...core.settings import Control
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
    """Move the mirror in small steps, and print its matrix, delay, and lag or resonance."""
    from ...core.tracker import Tracker
    from ...hardware.actuators import open_actuator
    from ...hardware.opening import open_source, sized_for
    from .. import calibration
    from ..calibration.live_rig import LiveRig
    from ..calibration.starting import from_where_it_is

    given = load_settings(config, assignments, source)
    with contextlib.ExitStack() as stack:
        out = stack.enter_context(output_file(output))
        detector = stack.enter_context(contextlib.closing(open_source(source, given, 1.0)))
        if detector.progress is not None:
            raise PhotonlockError(f"{source} is a recording: calibrate needs a live source")
        outlet = open_actuator(given.sized(detector.size), detector)
        if outlet is None:
            raise PhotonlockError("calibrate needs a mirror to move: set control.actuator")
        stack.callback(outlet.close)
        settings = from_where_it_is(sized_for(source, detector, given), outlet.start)
        Tracker(settings).compile()
        # A flag in place of an exception, so that no signal cuts short the mirror's way back.
        stopped = stack.enter_context(stopping_at_ctrl_c(True))
        rig = LiveRig(detector, outlet, stopped.is_set, settings.input)
        stack.callback(rig.close)
        with _showing_progress() as progress:
            result = calibration.calibrate(rig, settings, progress)
        out.write(report(given, result, source == "sim").encode())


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
    from ..offline.toml_text import rounded, toml_text

    sections = given.model_dump(exclude_unset=True)
    sections.get("control", {}).pop("resonance", None)
    if is_simulated:
        # Left out, the simulated mirror would take on the values measured.
        simulation, control = sections.setdefault("simulation", {}), given.control
        dynamics = "resonance" if control.resonance else "lag"
        has_own = given.simulation.mirror_resonance or given.simulation.mirror_lag is not None
        for name in ("matrix", "delay", *([] if has_own else [dynamics])):
            if getattr(given.simulation, f"mirror_{name}") is None:
                simulation[f"mirror_{name}"] = getattr(control, name)
    matrix, note = rounded(result.matrix.tolist()), f"± {rounded(result.matrix_error.tolist(), 2)}"
    if len(matrix) == 1:
        ((gain,),) = matrix
        matrix = [[gain, 0.0], [0.0, gain]]
        note = f"± {result.matrix_error.item():.2g}; a line detector: only u was measured"
    measured = {"matrix": matrix, "delay": round(result.delay, 6), "lag": round(result.lag, 6)}
    notes = {
        "control.matrix": note,
        "control.delay": f"± {result.delay_error:.6f}",
        "control.lag": f"± {result.lag_error:.6f}",
    }
    if result.resonance is not None and result.resonance_error is not None:
        measured["resonance"] = rounded(result.resonance.tolist())
        notes["control.resonance"] = f"± {rounded(result.resonance_error.tolist(), 2)}"
        del notes["control.lag"]
        if not given.control.rate:
            measured["rate"] = Control().rate
            notes["control.rate"] = "damping a resonance takes steady commands"
    sections["control"] = sections.pop("control", {}) | measured
    return toml_text(sections, notes)
