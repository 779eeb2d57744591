"""A folder of images, in natural order."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....core.errors import PhotonlockError
from .source import require_readable
from .stack import Stack, Times, chosen, listed

log = logging.getLogger("photonlock")

Reader = Callable[[Path, ExitStack], list[Stack]]

_IMAGE = re.compile(r"([^.].*?)\.(tiff?|png|p[gpn]m|fits?|fts)(\.gz|\.fz)?", re.IGNORECASE)
# A number after one of these words tells one film from another. Any other counts the frames.
_NUMBER = re.compile(r"((?:position|pos|channel|ch|xy|(?<![a-z])[scwz])[_-]?\d+)|\d+")


def folder_stacks(folder: Path, files: ExitStack, read: Reader, wanted: Any) -> list[Stack]:
    """`read` gives a file's stacks. `wanted` is `input.frames`, which may be for each image."""
    try:
        names = sorted((entry.name for entry in folder.iterdir()), key=_naturally)
    except OSError as error:
        raise PhotonlockError(f"cannot read {folder}: {error.strerror}") from None
    images = [name for name in names if _IMAGE.fullmatch(name) and not (folder / name).is_dir()]
    others = sorted({*names} - {*images}, key=_naturally)
    if not images:
        raise PhotonlockError(
            f"{folder} is a folder with no TIFF, PNG, PGM or FITS images, and no recording"
            + f": name one of {listed(others)}" * bool(others)
        )
    if others:
        log.warning("%s: passed over what is no image: %s", folder, listed(others))
    with ExitStack() as opened:
        first = read(folder / images[0], opened)
        is_film = len(images) == 1 or any(stack.count > 1 for stack in first)
    if is_film:
        return list(_each_a_film(folder, images, files, read))
    groups: dict[str, list[str]] = {}
    for name in images:
        pattern = _NUMBER.sub(lambda number: number[1] or "*", _IMAGE.sub(r"\1", name).lower())
        groups.setdefault(pattern, []).append(name)
    if sum(len(group) > 1 for group in groups.values()) < 2:
        return [replace(_joined(folder, "1", images, read, wanted), aliases=(str(wanted),))]
    return [_joined(folder, pattern, group, read, None) for pattern, group in groups.items()]


def _each_a_film(folder: Path, names: list[str], files: ExitStack, read: Reader) -> Iterator[Stack]:
    """Stacks are joined only where they say so themselves, since each may be another position."""
    taken = set[Path]()
    for name in names:
        if (path := (folder / name).resolve()) not in taken:
            for stack in (stacks := read(folder / name, files)):
                taken.update(file.resolve() for file in (path, *stack.files))
                yield replace(stack, name=f"{name}/{stack.name}" if len(stacks) > 1 else name)


def _joined(folder: Path, title: str, names: list[str], read: Reader, wanted: Any) -> Stack:
    @contextmanager
    def opened(name: str) -> Iterator[Stack]:
        with ExitStack() as files:
            if not (stacks := read(path := folder / name, files)):
                raise PhotonlockError(f"{path} holds no image")
            require_readable(path, stack := chosen(path, stacks, wanted))
            yield stack

    def frames() -> Iterator[Any]:
        for name in names:
            with opened(name) as stack:
                if (stack.count, stack.shape) != (1, first.shape):
                    raise PhotonlockError(
                        f"{folder / name} is {_described(stack)}, but {names[0]} is "
                        f"{_described(first)}: move it out of the folder"
                    )
                if (frame := next(stack.frames(), None)) is None:
                    raise PhotonlockError(f"{folder / name} is cut short or damaged")
            yield frame

    def times() -> Times:
        for name in names:
            with opened(name) as stack:
                t = next(iter(stack.times()), None) if stack.times else None
            yield t

    with opened(names[0]) as first:
        own = first.times and times
        return replace(first, name=title, count=len(names), frames=frames, times=own, aliases=())


def _described(stack: Stack) -> str:
    channels, height, width = stack.shape
    frames = f"{stack.count} frames of " * (stack.count != 1)
    return f"{frames}{width}×{height} pixels" + f" in {channels} channels" * (channels > 1)


def _naturally(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)], name
