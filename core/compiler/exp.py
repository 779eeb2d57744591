"""Vector exponentials and sines. The C library's work on one number at a time, and are calls."""

import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..arrays import Floats
from .lanes import DOUBLE, FORMATS, SINGLE, Lanes

_LEAST_POWERS = {DOUBLE: -300.0, SINGLE: -80.0}


def _fitted(function: Callable[[Floats], Floats], terms: int, domain: list[float]) -> list[float]:
    fit = Chebyshev.interpolate(function, terms - 1, domain=domain)
    return fit.convert(kind=Polynomial).coef.tolist()


_POWER_OF_TWO = _fitted(lambda fraction: 2.0**fraction, 8, [-0.5, 0.5])
_ROUGH_POWER_OF_TWO = _fitted(lambda fraction: 2.0**fraction, 4, [-0.5, 0.5])
_SINE = _fitted(lambda square: 2 * np.pi * np.sinc(2 * square**0.5), 6, [0, 0.25])
_COSINE = _fitted(lambda square: -2 * (np.pi * np.sinc(square**0.5)) ** 2, 6, [0, 0.25])


def gaussian_falloff(
    squared_distance: Lanes, scale: Any = 1.0, peak: Any = 1.0, is_rough: bool = False
) -> Lanes:
    """peak · exp(−½ · squared_distance · scale), to 1 part in 10¹⁰, and at least peak · 2⁻³⁰⁰.

    It is a whole power of two times a polynomial. The factors are apart so that multiplying by
    them stays off the critical path. If it `is_rough`, it is good to 1 part in 5,000.
    In float32 the least is peak · 2⁻⁸⁰.
    """
    kind = squared_distance.kind
    whole, bits, bias = FORMATS[kind]
    power = (squared_distance * (-0.5 / math.log(2)) * scale).at_least(_LEAST_POWERS[kind])
    # Adding this rounds to a whole number, which is left in the low bits as a biased exponent.
    rounder = 1.5 * 2.0**bits + bias
    rounded, terms = power + rounder, _ROUGH_POWER_OF_TWO if is_rough else _POWER_OF_TWO
    power_of_two = (rounded.viewed(whole) << bits).viewed(kind)
    return _polynomial(power - (rounded - rounder), terms) * (power_of_two * peak)


def turned(turns: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2π · turns, to 1 part in 10⁶. They are exact for no turn."""
    turns = turns - ((turns + 1.5 * 2.0**52) - 1.5 * 2.0**52)
    square = turns * turns
    return 1 + square * _polynomial(square, _COSINE), turns * _polynomial(square, _SINE)


def _polynomial(x: Lanes, terms: list[Any]) -> Lanes:
    """Estrin's scheme: pairs of terms are independent, so they overlap in the pipeline."""
    while len(terms) > 1:
        terms = [low + x * high for low, high in zip_longest(terms[::2], terms[1::2], fillvalue=0)]
        x = x * x
    return terms[0]
