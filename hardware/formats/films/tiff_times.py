"""The times that ImageJ, OME and Micro-Manager state."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...extras import library_errors
from .stack import NANOSECONDS, Stack, Times, nanoseconds

_MICRO_MANAGER_TAG = 51123


@dataclass
class OmeImage:
    frame_time: float | None = None
    exposure: float | None = None
    seconds: dict[tuple[int, int], float] = field(default_factory=dict)
    """By a plane's time point and slice."""
    files: set[str] = field(default_factory=set)

    def timed(self, stack: Stack, depth: int, is_along_time: bool) -> Stack:
        keys = ((n, depth) if is_along_time else (0, n) for n in range(stack.count))
        stack = replace(
            stack, frame_time=self.frame_time or stack.frame_time, exposure=self.exposure
        )
        if len(self.seconds) < stack.count:
            return stack
        seconds = np.array([self.seconds.get(key, np.nan) for key in keys])
        return replace(stack, times=lambda: nanoseconds([seconds], NANOSECONDS["s"]))


def ome_images(xml: str) -> list[OmeImage]:
    images, image = list[OmeImage](), OmeImage()
    try:
        for _, element in ElementTree.iterparse(io.StringIO(xml)):
            tag = element.tag.rpartition("}")[2]
            if tag == "UUID" and (name := element.get("FileName")):
                image.files.add(name)
            elif tag == "Plane" and (t := _seconds(element, "DeltaT")) is not None:
                image.seconds.setdefault(
                    (int(element.get("TheT", 0)), int(element.get("TheZ", 0))), t
                )
            if tag == "Plane":
                image.exposure = _seconds(element, "ExposureTime")
            elif tag == "Pixels":
                images.append(replace(image, frame_time=_seconds(element, "TimeIncrement")))
                image = OmeImage()
            element.clear()
    # tifffile then reads the pages as they lie.
    except (ElementTree.ParseError, ValueError):
        return []
    return images


def _seconds(element: Any, key: str) -> float | None:
    unit, value = NANOSECONDS.get(element.get(f"{key}Unit", "s")), element.get(key)
    return float(value) * unit / 1e9 if unit and value else None


def imagej_frame_time(file: Any) -> float | None:
    """Its `fps` is only the speed at which it plays."""
    about = file.imagej_metadata or {}
    unit = NANOSECONDS.get(str(about.get("tunit", "s")).replace("\\u00B5", "u").lower(), 0)
    return float(about.get("finterval", 0)) * unit / 1e9 or None


def micro_manager_times(
    path: Path, stack: Stack, file: Any, pages: Callable[[], Iterable[Any]]
) -> Stack:
    """Each page has its own, which is better than the interval that was asked for."""

    def about(page: Any) -> dict[str, Any]:
        if page is None:
            return {}
        with library_errors(path, "TIFF"):
            was_closed = (handle := page.parent.filehandle).closed
            handle.open()
            values = page.aspage().tags.valueof(_MICRO_MANAGER_TAG)
            if was_closed:
                handle.close()
            return values if isinstance(values, dict) else {}

    def times() -> Times:
        stated = (_number(about(page).get("ElapsedTime-ms")) for page in pages())
        return nanoseconds((np.array([value]) for value in stated), NANOSECONDS["ms"])

    if _MICRO_MANAGER_TAG not in file.pages.first.tags:
        return stack
    first = about(next(iter(pages()), None))
    exposure = _number(first.get("Exposure-ms")) / 1e3
    stack = replace(stack, exposure=exposure) if exposure >= 0 else stack
    return replace(stack, times=times) if "ElapsedTime-ms" in first else stack


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
