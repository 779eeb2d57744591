"""A folder of parts, which is a recording that never ends.

Each part is a `.plk` file of its own. Its header repeats its name, so that a file which someone
else has put there, or a copy under another name, is never taken for one.
"""

import json
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from .packets import MAX_BODY_BYTES, OTHER_HEADER, encode_other

HEADER_TAG = b"PLH1"

_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d-\d\d-\d\dZ-(\d+)\.plk", re.ASCII)


class PartHeader(NamedTuple):
    name: str
    run: str
    """The same for all the parts from one start of the service."""
    is_first: bool
    """Of its run."""
    utc: int
    """When it was begun, in nanoseconds since 1970."""
    clocks: dict[str, int | None]
    """Each beam's own time then, if it had begun."""
    steps: dict[str, int]
    """The nanoseconds between the estimates that it holds of each beam."""

    def packet(self) -> bytes:
        return encode_other(HEADER_TAG, json.dumps(self._asdict()).encode())


class Part(NamedTuple):
    number: int
    """It gives their order, since the time of day can step back."""
    path: Path
    header: PartHeader


def part_name(number: int, utc: int) -> str:
    return f"{datetime.fromtimestamp(utc // 10**9, UTC):%Y-%m-%dT%H-%M-%S}Z-{number:06d}.plk"


def parts_in(folder: Path) -> list[Part]:
    return sorted(filter(None, map(as_part, folder.iterdir())))


def is_named_like_a_part(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def as_part(path: Path) -> Part | None:
    try:
        if not (named := _NAME.fullmatch(path.name)) or not path.is_file():
            return None
        with path.open("rb") as file:
            file.seek(
                OTHER_HEADER.unpack(file.read(OTHER_HEADER.size).ljust(OTHER_HEADER.size))[1], 1
            )
            tag, length = OTHER_HEADER.unpack(file.read(OTHER_HEADER.size).ljust(OTHER_HEADER.size))
            if tag != HEADER_TAG or length > MAX_BODY_BYTES:
                return None
            values = json.loads(file.read(length))
        header = PartHeader(*(values[key] for key in PartHeader._fields))
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return None
    is_sound = type(header.utc) is int and type(header.clocks) is type(header.steps) is dict
    return Part(int(named[1]), path, header) if is_sound and header.name == path.name else None
