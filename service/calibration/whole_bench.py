"""Opens a live bench, and calibrates its mirrors one after another."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from typing import NamedTuple

from ...core.errors import PhotonlockError
from ...core.tracker import Tracker
from ...hardware.actuators import open_actuator
from ...hardware.beams import open_beams
from ...hardware.opening import sized_for
from ..engine.changes import resumed
from ..settings import ServiceSettings
from . import Calibration, Progress, View, calibrate_mirror
from .live_rig import LiveRig
from .starting import from_where_it_is


class Measured(NamedTuple):
    clearest: Calibration
    """By the beam that showed the mirror's moves best. It gives the timing."""
    beams: dict[str, Calibration]


def calibrate_live(
    source: str,
    given: ServiceSettings,
    stopping: Callable[[], AbstractContextManager[threading.Event]],
    showing: Callable[[], AbstractContextManager[Progress]],
) -> dict[str, Measured]:
    """By mirror. Nothing moves until every source and actuator is open."""
    given, _ = resumed(given)
    with ExitStack() as stack:
        beams, outlets = open_beams(source, given, 1.0, stack), {}
        for beam in beams.values():
            if beam.source.progress is not None:
                raise PhotonlockError(
                    f"{beam.source_name} is a recording: calibrate needs a live source"
                )
        first, others = next(iter(beams.values())), [beam.source for beam in beams.values()][1:]
        for name in given.mirror_names:
            outlet = open_actuator(
                first.settings.sized(first.source.size), first.source, mirror=name, others=others
            )
            if outlet is None:
                table = f"mirrors.{name}" if given.mirrors else "control"
                raise PhotonlockError(f"calibrate needs a mirror to move: set {table}.actuator")
            outlets[name] = stack.enter_context(closing(outlet))
        controls = {
            name: from_where_it_is(given, outlet.start, name) for name, outlet in outlets.items()
        }
        sized = {name: sized_for(*beam) for name, beam in beams.items()}
        for settings in sized.values():
            Tracker(settings).compile()
        stopped = stack.enter_context(stopping())
        rigs = [
            stack.enter_context(
                closing(LiveRig(beam.source, None, stopped.is_set, sized[name].input))
            )
            for name, beam in beams.items()
        ]
        progress, measured = stack.enter_context(showing()), dict[str, Measured]()
        progress("looking for the spot", 0.0)
        views = [
            View(rig, sized[name], name if given.beams else None)
            for name, rig in zip(beams, rigs, strict=True)
        ]
        for name, control in controls.items():
            rigs[0].outlet = outlets[name]
            outlets[name].begin_at(control.initial)
            prefix = f"mirror {name}: " if given.mirrors else ""
            own = partial(_part_of, progress, prefix, len(measured), len(controls))
            try:
                clearest, results = calibrate_mirror(
                    views, control, own, given.of_mirror(name).is_coarse
                )
            except PhotonlockError as error:
                raise PhotonlockError(f"{prefix}{error}") from None
            measured[name] = Measured(results[clearest], dict(zip(beams, results, strict=True)))
        return measured


def _part_of(
    progress: Progress, prefix: str, done: int, count: int, doing: str, share: float
) -> None:
    progress(prefix + doing, (done + share) / count)
