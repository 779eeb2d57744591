"""A mirror of the simulated array as an actuator. On a bench each beam has an array of its own."""

from ..simulator.source import SimulatedSource


class SimulatedActuator:
    def __init__(self, sources: list[SimulatedSource], mirror: str) -> None:
        self._ends = [(source, source.array.mirrors[mirror]) for source in sources]

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        for source, mirror in self._ends:
            mirror.command(source.now(), u, v)

    def close(self) -> None:
        """There is nothing to release."""
