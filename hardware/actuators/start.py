"""What a driver says about its mirror before anything is sent."""

from typing import Any, NamedTuple

import numpy as np

from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds


class Start(NamedTuple):
    position: tuple[float, float] | None = None
    bounds: Bounds | None = None
    """The driver's own limits, whatever the settings say."""

    @classmethod
    def of(cls, actuator: object) -> "Start":
        position, bounds = _ask(actuator, "position", (2,)), _ask(actuator, "bounds", (2, 2))
        if position and not np.all(np.abs(position) <= 1e15):
            raise PhotonlockError(f"the actuator gives its position as {position}: not finite")
        if bounds and not all(least < most for least, most in bounds):
            raise PhotonlockError(f"the actuator gives its bounds as {bounds}: not least to most")
        return cls(position and tuple(position), bounds and (tuple(bounds[0]), tuple(bounds[1])))


def _ask(actuator: object, name: str, shape: tuple[int, ...]) -> Any:
    method = getattr(actuator, name, None)
    if not callable(method) or (answer := method()) is None:
        return None
    try:
        if (numbers := np.array(answer, np.float64)).shape == shape:
            return numbers.tolist()
    except (TypeError, ValueError):
        pass
    form = "(u, v)" if len(shape) == 1 else "((least u, most u), (least v, most v))"
    raise PhotonlockError(f"the actuator's {name}() gave {answer!r:.60}, and not {form} or None")
