"""The simulated array, with its mirror."""

from .array import SimulatedArray

__all__ = ["SimulatedArray"]
