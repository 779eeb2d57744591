"""HDF5 and NeXus: which datasets could be the film, which one the file points to, and its times."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import library_errors
from ..hdf5_datasets import is_dataset, missing_file, open_root, stretches, unit_of
from .hdf5_blocks import read_blocks
from .stack import NANOSECONDS, TIME_NAMES, Layout, Mark, Stack, Times, nanoseconds

log = logging.getLogger("photonlock")

# Of NeXus and areaDetector, of Scientific Data Exchange, and of an Eiger's master file.
_USUAL_PLACES = "/entry/data/data", "/exchange/data"
_EIGER_PART = re.compile(r"(.*)/data_\d{6}")
# A smaller flat dataset is a matrix or a table, and no image.
_SHORTEST_SIDE = 16


class _Contents:
    """Every dataset by each of its paths, through soft and external links too."""

    def __init__(self, root: Any) -> None:
        self.datasets: dict[str, Any] = {}
        self.groups: dict[str, Any] = {}
        self.missing: dict[str, str] = {}
        """For each external link that leads nowhere, its file."""
        waiting, seen = [("", root)], {root.id}
        while waiting:
            path, group = waiting.pop(0)
            self.groups[path] = group
            for name in group:
                node, inner = group.get(name), f"{path}/{name}"
                if node is None:
                    self.missing |= {inner: file} if (file := missing_file(group, name)) else {}
                elif is_dataset(node) and node.dtype.kind in "buif":
                    self.datasets[inner] = node
                elif hasattr(node, "keys") and node.id not in seen:
                    seen.add(node.id)
                    waiting.append((inner, node))

    @property
    def signals(self) -> list[str]:
        """The paths that NeXus's `signal` attributes give. `default` ones narrow them down."""
        stated = [
            f"{path}/{name}"
            for path, group in self.groups.items()
            if (name := _text(group, "signal"))
        ]
        stated += [path for path, each in self.datasets.items() if _text(each, "signal") == "1"]
        path = ""
        while path in self.groups and (name := _text(self.groups[path], "default")):
            path = name if name.startswith("/") and len(name) > len(path) else f"{path}/{name}"
            stated = [each for each in stated if each.startswith(f"{path}/")] or stated
        return stated

    def nearest(self, path: str, names: tuple[str, ...], shapes: list[Any]) -> Any:
        """The dataset of one of these names and shapes that is closest, within the same entry."""
        entry = "/".join(path.split("/")[:2])
        is_entry = entry in self.groups and _text(self.groups[entry], "NX_class") == "NXentry"
        fitting = [
            other
            for other, dataset in self.datasets.items()
            if other.rpartition("/")[2].lower() in names
            and dataset.shape in shapes
            and _unit(dataset)
            and (other.startswith(f"{entry}/") or not is_entry)
        ]
        best = max(fitting, key=lambda other: len(os.path.commonpath([path, other])), default=None)
        return best and self.datasets[best]


def stacks(path: Path, files: ExitStack, width: int | None) -> list[Stack]:
    root = files.enter_context(open_root(path))
    with library_errors(path, "HDF5"):
        contents = _Contents(root)
        signals, names, found = contents.signals, dict[Any, list[str]](), list[Stack]()
        for name, dataset in contents.datasets.items():
            is_image = dataset.ndim == 2 and min(dataset.shape) >= _SHORTEST_SIDE
            if (dataset.ndim > 2 or is_image) and not _EIGER_PART.fullmatch(name):
                names.setdefault(dataset.id, []).append(name)
        for paths in names.values():
            paths.sort(key=lambda name: (name not in signals, name not in _USUAL_PLACES))
            dataset, is_stated = contents.datasets[paths[0]], paths[0] in signals
            layout = Layout.of(dataset.shape, width)
            mark = Mark.STATED if is_stated else Mark(Mark.USUAL * (paths[0] in _USUAL_PLACES))
            read = partial(read_blocks, path, dataset, layout)
            found.append(layout.stack(paths[0], dataset.dtype, read, mark=mark, aliases=(*paths,)))
        # A master file may also have a virtual dataset over the same parts.
        has_whole = any(stack.mark and stack.count > 1 for stack in found)
        found += [
            replace(each, mark=Mark.NONE) if has_whole else each
            for each in _in_parts(path, contents)
        ]
        for name, file in contents.missing.items():
            if (
                name in signals or name in _USUAL_PLACES or not found
            ) and not _EIGER_PART.fullmatch(name):
                found.append(_lost(name, file))
        return [_with_times(path, stack, contents) for stack in found]


def _in_parts(path: Path, contents: _Contents) -> Iterator[Stack]:
    """An Eiger's master file links to `data_000001` and so on."""
    groups: dict[str, list[str]] = {}
    for name in sorted([*contents.datasets, *contents.missing]):
        if part := _EIGER_PART.fullmatch(name):
            groups.setdefault(part[1], []).append(name)
    for group, names in groups.items():
        lost = [name for name in names if name in contents.missing]
        parts = [contents.datasets[name] for name in names if name not in lost]
        # A run that is stopped early leaves links to files that were never begun.
        if lost and (not parts or names[-len(lost) :] != lost):
            yield _lost(group, contents.missing[lost[0]])
        elif all(part.ndim == 3 and part.shape[1:] == parts[0].shape[1:] for part in parts):
            layout = Layout((sum(map(len, parts)), *parts[0].shape[1:]), False, 1)
            read = partial(_read_parts, path, parts, [contents.missing[name] for name in lost])
            yield layout.stack(
                group or "/", parts[0].dtype, read, mark=Mark.STATED, aliases=(f"{group}/data",)
            )


def _read_parts(path: Path, parts: list[Any], lost: list[str]) -> Iterator[Any]:
    if lost:
        log.warning("%s: %s is missing, so only the frames before it are read", path, lost[0])
    for part in parts:
        yield from read_blocks(path, part, Layout(part.shape, False, 1))


def _lost(name: str, file: str) -> Stack:
    refusal = f"{name} lies in {file}, which is missing or cannot be read: put it beside this file"
    return Stack(
        name, 2, (1, 0, 0), np.dtype("u1"), lambda: iter(()), mark=Mark.STATED, refusal=refusal
    )


def _with_times(path: Path, stack: Stack, contents: _Contents) -> Stack:
    group = stack.name.rpartition("/")[0]
    axis = (
        re.split(r"[:,]", _text(contents.groups[group], "axes"))[0]
        if group in contents.groups
        else ""
    )
    clock = contents.datasets.get(f"{group}/{axis}")
    if clock is None or clock.shape != (stack.count,) or unit_of(clock).lower() not in NANOSECONDS:
        clock = contents.nearest(stack.name, TIME_NAMES, [(stack.count,)])
    seconds = [
        None if one is None else float(np.ravel(one[()])[0]) * _unit(one) * 1e-9
        for one in (
            contents.nearest(stack.name, (key,), [(), (1,)]) for key in ("frame_time", "count_time")
        )
    ]
    times = None if clock is None else partial(_times, path, clock)
    return replace(stack, times=times, frame_time=seconds[0], exposure=seconds[1])


def _times(path: Path, clock: Any) -> Times:
    def blocks() -> Iterator[Any]:
        for part in stretches([clock], len(clock), 4096):
            with library_errors(path, "HDF5"):
                values = clock[part]
            yield values

    return nanoseconds(blocks(), _unit(clock))


def _unit(dataset: Any) -> int:
    """Its nanoseconds. Whole numbers with none could be anything, and get 0."""
    return NANOSECONDS.get(unit_of(dataset).lower() or "s" * (dataset.dtype.kind == "f"), 0)


def _text(node: Any, key: str) -> str:
    """An attribute, or the first of a list."""
    with suppress(KeyError, OSError, StopIteration):
        value = next(iter(np.ravel(node.attrs[key])))
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return ""
