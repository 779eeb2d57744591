"""The warning that a closed loop's commands go nowhere."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from .engine_process import EngineProcess, Unavailable

_WARNING = (
    "the loop is closed, but nothing applies its commands: set control.actuator, or subscribe to "
    "the stream's commands"
)
# The log waits for a few looks, since a subscriber needs a moment to connect or to come back.
_LOOK_PERIOD, _LOOKS_TO_LOG = 1.0, 4

log = logging.getLogger("photonlock")


class Unapplied:
    def __init__(self, engine: EngineProcess) -> None:
        self._engine = engine
        self._takers = 0

    @contextlib.contextmanager
    def taking_commands(self) -> Iterator[None]:
        """While a subscriber or a broker is getting them."""
        self._takers += 1
        try:
            yield
        finally:
            self._takers -= 1

    def warnings(self, control: dict[str, Any]) -> list[str]:
        is_left_to_others = control["mode"] == "closed" and not control["actuator"]
        return [_WARNING] if is_left_to_others and not self._takers else []

    async def run(self) -> None:
        """Log the warning once each time that it comes to stand."""
        looks = 0
        while True:
            await asyncio.sleep(_LOOK_PERIOD)
            with contextlib.suppress(Unavailable):
                parts = [self._engine.part(mirror=name) for name in self._engine.mirrors]
                controls = [await self._engine.call(part, "control_status") for part in parts]
                if all(control["actuator"] for control in controls):
                    return
                looks = looks + 1 if any(map(self.warnings, controls)) else 0
                if looks == _LOOKS_TO_LOG:
                    log.warning(_WARNING)
