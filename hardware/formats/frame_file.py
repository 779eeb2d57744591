"""What all files of frames share: their checks, and their times."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME, SECOND
from ...core.frames.checks import colour_error, require_frame
from ...core.settings import MAX_SIDE
from ..settings import SourceSettings
from ..source import NO_EVENTS, Batch, Frame

log = logging.getLogger("photonlock")

# No array is this much taller than it is wide.
_TALLEST_STRIP = 16


class NoFrames(PhotonlockError):
    """The file is of another kind."""


class FrameFile(ABC):
    has_frames = True

    def __init__(self, path: Path, settings: SourceSettings) -> None:
        self.size: tuple[int, int] | None = None
        self.progress = 0.0
        self.frame_time: float | None = None
        """From the settings, or else from the file."""
        self._path, self._detector, self._streams = path, settings.detector, ExitStack()
        try:
            self._open()
        except BaseException:
            self.close()
            raise
        is_usable = self.frame_time is not None and 1e-9 <= self.frame_time <= 1e6
        self.frame_time = settings.input.frame_time or (self.frame_time if is_usable else None)
        self._keeps_own_times = not settings.input.frame_time

    @abstractmethod
    def _open(self) -> None:
        """Call `_set_shape`, and set `frame_time` if the file states it."""

    @abstractmethod
    def _frames(self) -> Iterator[Any]:
        """Each in turn, keeping `progress` up to date."""

    def _times(self) -> Iterator[int] | None:
        """Each frame's own, in nanoseconds, if the file has them."""
        return None

    def batches(self) -> Iterator[Batch]:
        times, count = self._times() if self._keeps_own_times else None, 0
        if not (times or self.frame_time):
            log.warning(
                "%s has no times, so its frames are taken to be 1 s apart: set input.frame_time",
                self._path,
            )
        for count, pixels in enumerate(self._frames(), 1):
            t = next(times) if times else round((count - 0.5) * (self.frame_time or 1) * SECOND)
            try:
                require_frame(pixels, self.size)
                if t > MAX_TIME:
                    raise PhotonlockError("it is over 146 years on: check input.frame_time")
            except PhotonlockError as error:
                raise PhotonlockError(f"{self._path}, frame {count - 1}: {error}") from None
            yield Batch(NO_EVENTS, frame=Frame(t, pixels))
        self.progress = 1.0
        if not count:
            log.warning("%s holds no frames", self._path)

    def close(self) -> None:
        self._streams.close()

    def _set_shape(self, shape: Sequence[int]) -> None:
        """That of the whole stack. Further axes of length 1 are passed over."""
        *stack, height, width = shape
        if width in (3, 4) and height > _TALLEST_STRIP * width and self._detector.width != width:
            raise PhotonlockError(f"{self._path}: {colour_error(shape)}")
        if sum(length > 1 for length in stack) > 1:
            is_colour = width in (3, 4) or stack[-1] in (3, 4)
            cause = f"an array of shape {tuple(shape)} is not one stack of frames: save only one"
            raise PhotonlockError(f"{self._path}: {colour_error(shape) if is_colour else cause}")
        if not 0 < min(height, width) <= max(height, width) <= MAX_SIDE:
            raise PhotonlockError(
                f"{self._path} has frames of {width}×{height} pixels, and a side is from 1 to "
                f"{MAX_SIDE:,}"
            )
        self.size = width, height

    def _warn_of_cut(self, whole: int) -> None:
        log.warning("%s is cut short or damaged, after %d whole frames", self._path, whole)
