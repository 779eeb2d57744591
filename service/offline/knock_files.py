"""Knocks as CSV, and in a line."""

import math
from decimal import Decimal
from typing import BinaryIO

from ...core.estimators.knocks import Knock


class KnockList:
    """With no file it only keeps what the summary needs."""

    def __init__(self, file: BinaryIO | None) -> None:
        self._file = file
        self._count, self._largest = 0, (0.0, 0)
        if file:
            file.write(b"t,dx,dy,size\n")

    def add(self, knock: Knock) -> None:
        size = math.hypot(knock.dx, knock.dy)
        self._count, self._largest = self._count + 1, max(self._largest, (size, knock.t))
        if self._file:
            line = f"{_seconds(knock.t):.9f},{knock.dx:.4f},{knock.dy:.4f},{size:.4f}\n"
            self._file.write(line.encode())

    def summary(self) -> str:
        if not self._count:
            return "found no knocks"
        size, t = self._largest
        counted = f"{self._count:,} knock{'s' * (self._count != 1)}"
        return f"found {counted}; the largest was {size:.1f} px, at t = {_seconds(t):.4f} s"


def _seconds(t: int) -> Decimal:
    return Decimal(t).scaleb(-9)
