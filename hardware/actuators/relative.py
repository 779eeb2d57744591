"""Turns positions into moves, for a driver that takes only those.

A position can be sent again, but a move cannot. So one that is refused or unanswered is not counted
as made, and nothing more is sent until the controller has gone back to the last that was.
"""

import string
from collections.abc import Callable

from ...core.arrays import Point
from ..refusal import RefusedCommandError

_FIELDS = "du", "dv"


def _specs(template: str) -> dict[str, str]:
    return {name: spec or "" for _, name, spec, _ in string.Formatter().parse(template) if name}


def is_relative(template: str) -> bool:
    try:
        return not _specs(template).keys().isdisjoint(_FIELDS)
    except ValueError:
        return False


def as_written(template: str, moves: Point) -> dict[str, float]:
    """Each move as the template will round it. A whole one suits `{du:d}`."""
    written = dict[str, float]()
    for name, move in zip(_FIELDS, moves, strict=True):
        spec = _specs(template).get(name, "")
        value = round(move) if spec.endswith("d") else round(move, 9)
        if spec.endswith(("f", "e", "g")):
            value = float(format(move, spec[spec.index(".") :] if "." in spec else spec[-1]))
        written[name] = int(value) if value == int(value) else value
    return written


class RelativeMoves:
    """It outlasts the port, which may be opened again."""

    def __init__(self, position: Point) -> None:
        self.begin_at(position)

    def begin_at(self, position: Point) -> None:
        self.delivered: Point | None = position
        self._reached, self._is_in_doubt = position, False

    def go_to(
        self, position: Point, template: str, write: Callable[[dict[str, float]], None]
    ) -> None:
        """`write` raises unless the driver has taken the move."""
        if self._is_in_doubt and position != self.delivered:
            raise RefusedCommandError("a move builds on one that the driver did not take")
        # From where the rounded moves have led, so that their errors do not add up.
        moves = as_written(
            template, (position[0] - self._reached[0], position[1] - self._reached[1])
        )
        if any(moves.values()) and not self._is_in_doubt:
            self._is_in_doubt = True
            write(moves)
            self._reached = self._reached[0] + moves["du"], self._reached[1] + moves["dv"]
        self.delivered, self._is_in_doubt = position, False
