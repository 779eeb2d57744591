"""Where calibration starts from, and how far it may go."""

from ...core.errors import PhotonlockError
from ...core.settings import Control
from ...core.settings.bench import ONLY
from ...hardware.actuators import Start
from ..engine.resuming import starting_place
from ..engine.state import read_state
from ..settings import ServiceSettings


def from_where_it_is(settings: ServiceSettings, start: Start, mirror: str = ONLY) -> Control:
    """With `initial` where the mirror is, and a `range` that the driver allows too."""
    control, path = settings.of_mirror(mirror).control, settings.service.state
    position = starting_place(
        control, start, read_state(path, mirror, settings.beam_names[0]) if path else None
    )
    changes: dict[str, object] = {"initial": position}
    if start.bounds:
        bounds = [
            (max(ours[0], its[0]), min(ours[1], its[1]))
            for ours, its in zip(control.bounds, start.bounds, strict=True)
        ]
        for axis, at, (least, most), its in zip("uv", position, bounds, start.bounds, strict=True):
            if not (least <= at <= most and least < most):
                raise PhotonlockError(
                    f"{axis} starts at {at:g}, but the driver limits {axis} to {its[0]:g} to "
                    f"{its[1]:g}: set control.range and control.initial within that"
                )
        changes |= {"range": bounds, "limit": None}
    return Control.parse(control.model_dump(exclude_unset=True) | changes)
