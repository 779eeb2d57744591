"""The simulated array's own mirror as an actuator."""

from ..simulator.source import SimulatedSource


class SimulatedActuator:
    def __init__(self, source: SimulatedSource) -> None:
        self._source = source

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        self._source.array.mirror.command(self._source.now(), u, v)

    def close(self) -> None:
        """There is nothing to release."""
