"""Where the mirror is at the start, how far it may go, and where it is to hold the spot."""

import contextlib
import logging
from collections.abc import Mapping

import numpy as np

from ...core.arrays import Point
from ...core.control.bench import Bench
from ...core.control.controller import Controller
from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds, Control, outside
from ...hardware.actuators.start import Start
from .state import Saved

# As a share of the range. A sensor reads a little past the end at which its mirror rests.
_SLACK = 1e-3

log = logging.getLogger("photonlock")


def starting_place(control: Control, start: Start, saved: Saved | None) -> Point:
    """The driver's word beats the state file's, which beats the settings."""
    position, witness = control.initial, "control.initial"
    if start.position:
        position, witness = start.position, "its driver"
    elif saved:
        position, witness = saved.position, "service.state"
    where = f"the mirror is at ({position[0]:g}, {position[1]:g}) according to {witness}"
    if outside(_widened(control.bounds), position):
        cause = outside(control.bounds, position)
        raise PhotonlockError(f"{where}, which is {cause}: move it inside, or widen control.range")
    if start.position or saved:
        log.info("%s", where)
    u, v = np.clip(position, *np.transpose(control.bounds)).tolist()
    return u, v


def resume(controller: Controller, start: Start, saved: Saved | None) -> list[str]:
    """Returns any warnings."""
    control = controller.settings
    position = starting_place(control, start, saved)
    bounds, warnings = within(control.bounds, start.bounds, position)
    controller.start_from(position, bounds)
    # A target that the settings have changed since then is the newer wish.
    if saved and saved.given_target == control.target:
        try:
            controller.change(target=saved.target)
        except PhotonlockError as error:
            warnings.append(f"the target in service.state is not used: {error}")
    return warnings


def resume_targets(bench: Bench, saved: Mapping[str, Saved | None]) -> None:
    """For every beam, as `resume` does for the one that checks its mirror, and warns of."""
    for beam, each in saved.items():
        if each and each.given_target == bench.trackers[beam].settings.control.target:
            with contextlib.suppress(PhotonlockError):
                bench.change(target={beam: each.target})


def _widened(bounds: Bounds) -> Bounds:
    return _pairs(np.add(bounds, _SLACK * np.diff(bounds) * (-1, 1)))


def within(ours: Bounds, theirs: Bounds | None, position: Point) -> tuple[Bounds, list[str]]:
    if theirs is None or (shared := _pairs(np.clip(ours, *np.array(theirs).T[..., None]))) == ours:
        return ours, []
    (least_u, most_u), (least_v, most_v) = theirs
    warning = (
        f"control.range is wider than the actuator's own limits, which are {least_u:g} to "
        f"{most_u:g} for u and {least_v:g} to {most_v:g} for v"
    )
    if outside(_widened(shared), position) or not np.diff(shared).all():
        return ours, [f"{warning}, and the mirror does not start within both"]
    return shared, [f"{warning}. Commands keep within both"]


def _pairs(ends: np.ndarray) -> Bounds:
    (least_u, most_u), (least_v, most_v) = ends.tolist()
    return (least_u, most_u), (least_v, most_v)
