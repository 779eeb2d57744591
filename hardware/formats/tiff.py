"""TIFF stacks: a frame to a page, or ImageJ's one page with all the frames behind it."""

import logging
import math
from collections.abc import Iterator
from typing import Any

from ...core.errors import PhotonlockError
from ...core.frames.checks import colour_error
from ..extras import import_extra, library_errors
from .frame_file import FrameFile

_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "min": 60.0}


class _Complaints(logging.Filter):
    """tifffile ends a damaged stack quietly, but for a line in its log."""

    has_error = False

    def filter(self, record: logging.LogRecord) -> bool:
        self.has_error |= record.levelno >= logging.ERROR
        return False


class TiffFrames(FrameFile):
    def _open(self) -> None:
        tifffile, self._complaints = import_extra("tifffile", "tiff"), _Complaints()
        tifffile.logger().addFilter(self._complaints)
        self._streams.callback(tifffile.logger().removeFilter, self._complaints)
        with library_errors(self._path, "TIFF"):
            self._file = file = self._streams.enter_context(tifffile.TiffFile(self._path))
            first = file.pages.first
            if first.samplesperpixel > 1:
                raise PhotonlockError(f"{self._path}: {colour_error(first.shape)}")
            is_described = file.is_imagej or file.is_ome or file.is_shaped
            series = file.series[0] if is_described else None
            if series is not None and series.sizes.get("channel", 1) > 1:
                raise PhotonlockError(f"{self._path}: {colour_error(series.shape)}")
            stack = () if series is None else series.shape[: -len(first.shape)]
            self._set_shape((*stack, first.imagelength, first.imagewidth))
            about = file.imagej_metadata or {}
            self._promised = int(about.get("images", math.prod(stack)))
            unit = _SECONDS.get(about.get("tunit", "s"), 0.0)
            self.frame_time = float(about.get("finterval", 0)) * unit
            file.pages.cache = file.pages.useframes = False

    def _frames(self) -> Iterator[Any]:
        handle, count = self._file.filehandle, 0
        with library_errors(self._path, "TIFF"):
            is_one_page = self._promised > 1 and len(self._file.pages) == 1
            is_plain = is_one_page and self._file.pages.first.is_final
            for pixels in self._behind_the_page() if is_plain else self._pages():
                self.progress, count = min(handle.tell() / handle.size, 1.0), count + 1
                yield pixels
        if count < self._promised or (self._complaints.has_error and not is_plain):
            self._warn_of_cut(count)

    def _pages(self) -> Iterator[Any]:
        for page in (page.aspage() for page in self._file.pages):
            if not self._reaches(page.dataoffsets[-1] + page.databytecounts[-1]):
                return
            if not page.is_reduced:
                yield page.asarray()

    def _behind_the_page(self) -> Iterator[Any]:
        file, page = self._file, self._file.pages.first
        dtype = file.byteorder + page.dtype.char
        for number in range(self._promised):
            start = page.dataoffsets[0] + number * page.nbytes
            if not self._reaches(start + page.nbytes):
                return
            yield file.filehandle.read_array(dtype, page.size, start).reshape(page.shape)

    def _reaches(self, end: int) -> bool:
        self._complaints.has_error |= end > self._file.filehandle.size
        return end <= self._file.filehandle.size
