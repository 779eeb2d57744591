"""Rough logarithms that cost a tenth of the C library's."""

import math
import operator

from .jit import inlined
from .lanes import FORMATS, INT32, SINGLE, Lanes
from .tracing import Memory, traced


@inlined
def rough_log(value: float) -> float:
    """ln(value) for value ≥ 1, within 0.004, and with the right slope at 1."""
    return _in_lanes(value)[0]


class RunningLog:
    """The sum of the logarithms of float32 numbers from 1 to 2¹²⁶, kept as their product."""

    def __init__(self, memory: Memory, width: int) -> None:
        self._mantissa = memory.viewed(SINGLE).running(1.0, lambda _, new: new, width)
        self._exponents = memory.viewed(INT32).running(0, operator.add, width)

    def include(self, values: Lanes) -> None:
        exponent, mantissa = _split(self._mantissa.value * values)
        self._mantissa.include(mantissa)
        self._exponents.include(exponent)

    def value(self, count: Lanes) -> Lanes:
        """`count` says how often it has been added to."""
        exponent = self._exponents.value - count.converted(INT32) * FORMATS[SINGLE].bias
        return _log(exponent.converted(SINGLE), self._mantissa.value)


@traced(returns=1)
def _in_lanes(value: Lanes) -> list[Lanes]:
    """With two, its bits stay in a vector register and need not be moved out and back."""
    (exponent, mantissa), (_, bits, bias) = _split(value.widened(2)), FORMATS[value.kind]
    # Put below the exponent of 2^bits, a whole number is read as itself plus that power.
    exponent = (exponent | bias + bits << bits).viewed(value.kind) - (2.0**bits + bias)
    return [_log(exponent, mantissa).picked([0])]


def _split(values: Lanes) -> tuple[Lanes, Lanes]:
    """The biased exponent, and the mantissa from 1 to 2."""
    whole, bits, bias = FORMATS[values.kind]
    mantissa = values.viewed(whole) & (1 << bits) - 1 | bias << bits
    return values.viewed(whole) >> bits, mantissa.viewed(values.kind)


def _log(exponent: Lanes, mantissa: Lanes) -> Lanes:
    part = mantissa - 1
    return exponent * math.log(2) + part * (1 - part * (0.45415 - 0.1473 * part))
