"""TIFF: a frame to a page, or the series that ImageJ, OME, Micro-Manager or tifffile describe."""

import json
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....core.errors import PhotonlockError
from ...extras import import_extra, library_errors
from .stack import Stack
from .tiff_times import OmeImage, imagej_frame_time, micro_manager_times, ome_images

# For these, only tifffile's own series say which page is which.
_DESCRIBED = "ome", "mmstack", "ndtiff", "lsm", "stk", "scanimage", "fluoview"
# tifffile's letters for a stage position, a tile of a mosaic and a scene.
_PLACES = "RMP"
_MOST_CHANNELS, _MOST_FILMS = 4, 4096


class _Series(NamedTuple):
    axes: str
    shape: tuple[int, ...]
    """These two are of the planes, each of which is like the page `key`."""
    key: Any
    page: Callable[[int], Any]
    """By a plane's number. None if it is not there."""
    offset: int | None = None
    """Where the planes lie end to end, if they have no pages of their own."""
    files: tuple[Path, ...] = ()
    about: OmeImage | None = None


class _Complaints(logging.Filter):
    """tifffile ends a damaged stack quietly, but for a line in its log."""

    has_error = False

    def filter(self, record: logging.LogRecord) -> bool:
        self.has_error |= record.levelno >= logging.ERROR
        return False


def stacks(path: Path, files: ExitStack, _width: int | None) -> list[Stack]:
    tifffile, complaints = import_extra("tifffile", "tiff"), _Complaints()
    tifffile.logger().addFilter(complaints)
    files.callback(tifffile.logger().removeFilter, complaints)
    with library_errors(path, "TIFF"):
        file, found = files.enter_context(tifffile.TiffFile(path)), list[Stack]()
        is_described = any(getattr(file, f"is_{kind}", False) for kind in _DESCRIBED)
        for series in _described(file) if is_described else _in_pages(file, complaints):
            for numbers in _films_in(series):
                found.append(_stack(path, file, series, numbers, str(len(found) + 1)))
        return found


def _described(file: Any) -> Iterator[_Series]:
    images = ome_images(file.ome_metadata) if file.is_ome else []
    named = {Path(file.filehandle.dirname, name) for image in images for name in image.files}
    for number, series in enumerate(file.series):
        key, pages = series.keyframe, series.pages
        axes, shape = (series.get_axes(True), series.get_shape(True))
        inner = (
            len(key.shape) if shape[-len(key.shape) :] == key.shape else len(axes) - axes.find("Y")
        )
        planes, about = (
            math.prod(shape[:-inner]),
            images[number] if len(images) == len(file.series) else None,
        )
        offset = series.dataoffset if len(pages) < planes else None
        parts = named | {
            Path(page.parent.filehandle.path) for page in pages if series.is_multifile and page
        }
        page = partial(_page_or_none, pages)
        yield _Series(axes[:-inner], shape[:-inner], key, page, offset, tuple(parts), about)


def _in_pages(file: Any, complaints: _Complaints) -> Iterator[_Series]:
    """This holds no page in memory, and gives what is left of a file that is cut short."""
    pages, first = file.pages, 0
    pages.cache = pages.useframes = False
    while first < (count := len(pages)):
        key = pages[first]
        axes, shape = _claimed(file, key)
        if (planes := math.prod(shape)) == 1 and first == 0:
            # A page that is missing after an error makes the film end early, with a warning.
            numbers = [number for number in range(count) if not _is_thumbnail(pages, number)]
            numbers += [count] * complaints.has_error
            yield _Series(
                "T", (len(numbers),), key, lambda n, kept=numbers: _page_or_none(pages, kept[n])
            )
            return
        is_behind = key.is_final and (count - first < planes or _is_truncated(key))
        page = partial(lambda first, number: _page_or_none(pages, first + number), first)
        yield _Series(axes, shape, key, page, key.dataoffsets[0] if is_behind else None)
        if file.is_imagej or (count - first < planes and not _is_truncated(key)):
            return
        first += 1 if _is_truncated(key) else max(planes, 1)


def _is_thumbnail(pages: Any, number: int) -> bool:
    page = _page_or_none(pages, number)
    return page is not None and page.aspage().is_reduced


def _is_truncated(page: Any) -> bool:
    return page.is_shaped and '"truncated": true' in page.shaped_description


def _claimed(file: Any, page: Any) -> tuple[str, tuple[int, ...]]:
    """The axes and shape of the planes that begin with this page."""
    if file.is_imagej:
        about = file.imagej_metadata or {}
        shape = tuple(int(about.get(key, 1)) for key in ("frames", "slices", "channels"))
        if page.samplesperpixel == shape[2] and int(about.get("images", 1)) == shape[0] * shape[1]:
            shape = *shape[:2], 1
        return ("TZC", shape) if math.prod(shape) > 1 else ("T", (int(about.get("images", 1)),))
    if not (page.is_shaped and page.shaped_description.startswith("{")):
        return "", ()
    about = json.loads(page.shaped_description)
    shape = tuple(map(int, about["shape"]))
    inner = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= page.size)
    axes = str(about.get("axes", ""))
    if len(axes) != len(shape):
        has_channels = (
            sum(side > 1 for side in shape[:inner]) > 1 and shape[inner - 1] <= _MOST_CHANNELS
        )
        axes = "Q" * (inner - has_channels) + "C"
    return axes[:inner], shape[:inner]


def _page_or_none(pages: Any, number: int) -> Any:
    try:
        return pages[number]
    # A page whose own directory is cut fails in many ways.
    except Exception:
        return None


def _films_in(series: _Series) -> Iterator[tuple[int, int, int, int, int]]:
    """For each place and depth: its first plane, and the count and stride of times and channels."""
    axes, shape = series.axes, series.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    long = [axis for axis, side in enumerate(shape) if side > 1]
    channel = next((axis for axis in long if axes[axis] in "CS"), None)
    # tifffile calls the first axis of an OME-TIFF channels, unless it is told otherwise.
    channel = None if len(long) == 1 and shape[long[0]] > _MOST_CHANNELS else channel
    free = [axis for axis in long if axis != channel and axes[axis] not in _PLACES]
    time = next(
        (axis for axis in free if axes[axis] == "T"), max(free, key=shape.__getitem__, default=None)
    )
    others = [axis for axis in long if axis not in (channel, time)]
    if math.prod(shape[axis] for axis in others) > _MOST_FILMS:
        raise ValueError(f"it claims planes of the shape {shape}")
    steps = [(1, 0) if axis is None else (shape[axis], strides[axis]) for axis in (time, channel)]
    for at in product(*(range(0, shape[axis] * strides[axis], strides[axis]) for axis in others)):
        yield sum(at), *steps[0], *steps[1]


def _stack(path: Path, file: Any, series: _Series, numbers: tuple[int, ...], name: str) -> Stack:
    (first, count, stride, channels, apart), key = numbers, series.key
    planes = range(first, first + count * max(stride, 1), max(stride, 1))

    def frames() -> Iterator[Any]:
        for plane in planes:
            with library_errors(path, "TIFF"):
                parts = [_plane(file, series, plane + n * apart) for n in range(channels)]
            if any(part is None for part in parts):
                if absent := [each.name for each in sorted(series.files) if not each.exists()]:
                    raise PhotonlockError(
                        f"{path}: its series goes on in {absent[0]}, which is missing"
                    )
                return
            yield parts[0] if channels == 1 else np.concatenate(parts)

    shape = channels * int(key.samplesperpixel), int(key.imagelength), int(key.imagewidth)
    is_grey = (
        channels > 1
        or key.samplesperpixel == 1
        or (key.photometric < 2 and not any(key.extrasamples))
    )
    colours = 0 if is_grey else key.samplesperpixel - len(key.extrasamples)
    stack = Stack(
        name, count, shape, np.dtype(key.dtype or "O"), frames, colours, files=series.files
    )
    stack = replace(stack, frame_time=imagej_frame_time(file))
    if about := series.about:
        where = (
            dict(zip(series.axes, np.unravel_index(first, series.shape), strict=True))
            if series.shape
            else {}
        )
        stack = about.timed(stack, int(where.get("Z", 0)), "T" in series.axes)
    return micro_manager_times(path, stack, file, lambda: map(series.page, planes))


def _plane(file: Any, series: _Series, number: int) -> Any:
    """By sample, row and column. None if the file does not reach it."""
    if series.offset is not None:
        page, handle = series.key, file.filehandle
        if (start := series.offset + number * page.nbytes) + page.nbytes > handle.size:
            return None
        pixels = handle.read_array(file.byteorder + page.dtype.char, page.size, start)
    else:
        if (page := series.page(number)) is None:
            return None
        handle, ends = page.parent.filehandle, np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or ends.max() > handle.size:
            return None
        if page.keyframe.nbytes > 4 * series.key.nbytes:
            size = f"{page.keyframe.imagewidth}×{page.keyframe.imagelength}"
            raise PhotonlockError(
                f"{handle.path}, page {number}, is {size}: far larger than the first"
            )
        with ExitStack() as opened:
            if handle.closed:
                handle.open()
                opened.callback(handle.close)
            pixels, page = page.asarray(maxworkers=1), page.keyframe
    planar, depth, height, width, interleaved = page.shaped
    pixels = pixels.reshape(planar * depth, height, width, interleaved)
    return np.moveaxis(pixels, -1, 1).reshape(-1, height, width)
