"""Where calibration starts from, and how far it may go."""

import logging

from ...core.errors import PhotonlockError
from ...core.settings.control import outside
from ...hardware.actuators import Start
from ..engine.state import read_state
from ..settings import ServiceSettings

log = logging.getLogger("photonlock")


def from_where_it_is(settings: ServiceSettings, start: Start) -> ServiceSettings:
    """With `initial` where the mirror is, and a `range` that the driver allows too."""
    control, path = settings.control, settings.service.state
    saved = read_state(path) if path else None
    if start.position:
        position, witness = start.position, "its driver"
    elif saved:
        position, witness = saved.position, str(path)
    else:
        position, witness = control.initial, "control.initial"
    where = f"the mirror is at ({position[0]:g}, {position[1]:g}) according to {witness}"
    if cause := outside(control.bounds, position):
        raise PhotonlockError(f"{where}, which is {cause}: move it inside, or widen control.range")
    changes: dict[str, object] = {"initial": position}
    if start.bounds:
        bounds = [
            (max(ours[0], its[0]), min(ours[1], its[1]))
            for ours, its in zip(control.bounds, start.bounds, strict=True)
        ]
        for axis, at, (least, most), its in zip("uv", position, bounds, start.bounds, strict=True):
            if not (least <= at <= most and least < most):
                raise PhotonlockError(
                    f"{where}, but the driver limits {axis} to {its[0]:g} to {its[1]:g}: "
                    "set control.range and control.initial within that"
                )
        changes |= {"range": bounds, "limit": None}
    if start.position or saved:
        log.info("%s", where)
    return settings.updated(control=changes)
