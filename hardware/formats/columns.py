"""Which columns of a table hold the events, and in what unit."""

import functools
import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...core.errors import PhotonlockError
from ..settings import Input

log = logging.getLogger("photonlock")

_TIME_NAMES = ("t", "time", "timestamp", "times", "timestamps", "ts", "toa", "arrivaltime")
_POSITION_NAMES = (
    ("x", "y"),
    ("xpos", "ypos"),
    ("posx", "posy"),
    ("xposition", "yposition"),
    ("positionx", "positiony"),
    ("pixelx", "pixely"),
    ("col", "row"),
    ("column", "row"),
    ("detx", "dety"),
    ("chipx", "chipy"),
    ("rawx", "rawy"),
)
_CHANNEL_NAMES = (
    "channel",
    "channels",
    "chan",
    "ch",
    "channelid",
    "detector",
    "detectors",
    "detectorid",
    "det",
)
# Each unit's power of ten in nanoseconds.
_TIME_UNITS = {
    spelling: power
    for power, short, long in (
        (9, "", ""),
        (6, "m", "milli"),
        (3, "u", "micro"),
        (0, "n", "nano"),
        (-3, "p", "pico"),
    )
    for spelling in (f"{short}s", f"{short}sec", f"{short}secs", f"{long}second", f"{long}seconds")
}
# In seconds. These are not looked for at the end of a name, where t_d could mean anything.
_LONG_UNITS = {
    spelling: seconds
    for seconds, spellings in (
        (60, "min minute minutes"),
        (3600, "h hr hour hours"),
        (86_400, "d day days"),
        (31_557_600, "a yr year years"),
    )
    for spelling in spellings.split()
}
_LENGTH_UNITS = ("m", "cm", "mm", "um", "nm", "deg", "rad", "arcsec")
_SUFFIX_UNITS = "|".join([*_TIME_UNITS, *_LENGTH_UNITS, "px", "pix", "pixels?"])
_BRACKETED_UNIT = re.compile(r"(.+?)(?:[(\[]([^()\[\]]*)[)\]]|/([^/]+))")
_SUFFIXED_UNIT = re.compile(rf"(.+?)(?:[ _]in)?[ _,.-]({_SUFFIX_UNITS})")


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip()


def time_power(unit: str) -> int | None:
    """The power of ten that turns `unit` into nanoseconds, if it is a unit of time."""
    return _TIME_UNITS.get(_fold(unit).strip("()[] "))


class TimeScale(NamedTuple):
    """A time of 1 is `factor` × 10^`power` nanoseconds."""

    power: int
    factor: int = 1

    @property
    def nanoseconds(self) -> int | float:
        return self.factor * 10**self.power


def time_scale(unit: str) -> TimeScale | None:
    if (power := time_power(unit)) is not None:
        return TimeScale(power)
    return TimeScale(9, seconds) if (seconds := _LONG_UNITS.get(_fold(unit))) else None


@dataclass(frozen=True)
class Column:
    name: str
    key: str
    """The name without its case, punctuation and unit."""
    unit: str

    @classmethod
    @functools.lru_cache(4096)
    def titled(cls, name: str, unit: str = "") -> "Column":
        """Unless `unit` is given it is taken from the name, as in `Time (ns)` or `t_us`."""
        stem = _fold(name)
        if match := _BRACKETED_UNIT.fullmatch(stem) or _SUFFIXED_UNIT.fullmatch(stem):
            stem, unit = match[1], unit or match[match.lastindex or 0]
        return cls(name.strip(), re.sub(r"[\W_]", "", stem), _fold(unit).strip("()[] "))

    @property
    def is_usual(self) -> bool:
        return self.key in _TIME_NAMES or self.is_position or self.is_channel

    @property
    def is_position(self) -> bool:
        return any(self.key in pair for pair in _POSITION_NAMES)

    @property
    def is_channel(self) -> bool:
        return self.key in _CHANNEL_NAMES


@dataclass(frozen=True)
class Selection:
    """Indices into a table's columns."""

    t: int
    x: int
    y: int | None
    where: dict[int, int | float | str]
    scale: TimeScale
    has_unit: bool
    """Whether the file or the settings gave that."""
    by_channel: bool = False
    """Whether column `x` holds channel numbers in place of positions."""

    @property
    def used(self) -> list[int]:
        return sorted({self.t, self.x, *self.where} | (set() if self.y is None else {self.y}))


def numbered(count: int) -> list[Column]:
    """The columns of a table that has no names."""
    return [Column.titled(str(number)) for number in range(1, count + 1)]


def names_events(columns: Sequence[Column], options: Input) -> bool:
    """Whether these are the names of a time and a position or channel."""
    keys = {column.key for column in columns}
    asked = [str(name) for name in options.columns or () if not str(name).isdecimal()]
    if asked:
        return all(Column.titled(name).key in keys for name in asked)
    has_place = has_positions(columns) or any(column.is_channel for column in columns)
    return has_place and not keys.isdisjoint(_TIME_NAMES)


def has_positions(columns: Sequence[Column]) -> bool:
    return any(column.key == x for column in columns for x, _ in _POSITION_NAMES)


def select(
    path: Path,
    columns: Sequence[Column],
    options: Input,
    time_unit: str = "",
    expect_channels: bool = False,
) -> Selection:
    """Choose the columns. `time_unit` is the file's, for a time column that states none."""
    if options.columns:
        chosen = [_find(path, columns, str(name), "input.columns") for name in options.columns]
        if len(set(chosen)) < len(chosen):
            raise PhotonlockError("input.columns names the same column twice")
    else:
        chosen = _usual(path, columns, expect_channels)
    t, x, *y = chosen
    for position in (columns[index] for index in chosen[1:]):
        if position.unit in _LENGTH_UNITS and not options.is_physical:
            message = "%s: %r is in %s but is read as pixels; input.pixel_size chooses otherwise"
            log.warning(message, path, position.name, position.unit)
    unit = options.time_unit or columns[t].unit or time_unit
    if (scale := time_scale(unit or "s")) is None:
        raise PhotonlockError(
            f"{path}: column {columns[t].name!r} is in the unknown unit {unit!r}: "
            "set input.time_unit to d, h, min, s, ms, us, ns or ps"
        )
    where = {_find(path, columns, key, "input.where"): to for key, to in options.where.items()}
    by_channel = not y and (
        columns[x].is_channel or (expect_channels and not columns[x].is_position)
    )
    return Selection(t, x, y[0] if y else None, where, scale, bool(unit), by_channel)


def _usual(path: Path, columns: Sequence[Column], expect_channels: bool) -> list[int]:
    if list(columns) == numbered(len(columns)):
        if len(columns) in (2, 3):
            return list(range(len(columns)))
        raise PhotonlockError(
            f"{path} has {len(columns)} columns with no names: "
            "set input.columns to the numbers of time, x and y, as in [1, 2, 3]"
        )
    keys = {column.key for column in columns}
    time = next((name for name in _TIME_NAMES if name in keys), None)
    pairs = [[name for name in pair if name in keys] for pair in _POSITION_NAMES if pair[0] in keys]
    channel = next((name for name in _CHANNEL_NAMES if name in keys), None)
    if time and channel and (expect_channels or not pairs):
        return [
            _find(path, columns, name, "input.columns", loosely=True) for name in (time, channel)
        ]
    if time is None or not pairs:
        raise PhotonlockError(
            f"{path} has no {'x' if time else 'time'} column among {_listed(columns)}: "
            "set input.columns to the names or numbers of time, x and y, or of time and channel"
        )
    names = [time, *max(pairs, key=len)]
    if len(names) == 2 < sum(bool(column.name) for column in columns):
        log.warning(
            "%s has no y column among %s, so it is read as a line detector; input.columns "
            "chooses otherwise",
            path,
            _listed(columns),
        )
    return [_find(path, columns, name, "input.columns", loosely=True) for name in names]


def _find(
    path: Path, columns: Sequence[Column], name: str, setting: str, loosely: bool = False
) -> int:
    key = Column.titled(name).key
    exact = [index for index, column in enumerate(columns) if column.name == name]
    caseless = [index for index, column in enumerate(columns) if _fold(column.name) == _fold(name)]
    alike = [index for index, column in enumerate(columns) if column.key == key]
    found = alike if loosely else exact or caseless or alike
    if len(found) == 1:
        return found[0]
    if found:
        raise PhotonlockError(
            f"{path}: columns {' and '.join(str(index + 1) for index in found[:5])} could each be "
            f"{name!r}: give the full name or the number in {setting}"
        )
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return int(name) - 1
    raise PhotonlockError(f"{setting}: {path} has no column {name!r}, only {_listed(columns)}")


def _listed(columns: Sequence[Column]) -> str:
    names = ", ".join(repr(column.name[:40]) for column in columns[:40])
    return names + (", …" if len(columns) > 40 else "")
