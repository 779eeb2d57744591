"""A stack as a source: its checks, its channel and its times."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, count, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ....core.errors import PhotonlockError
from ....core.events import MAX_TIME, SECOND
from ....core.frames.checks import require_frame
from ....core.settings import MAX_SIDE
from ...settings import SourceSettings
from ...source import NO_EVENTS, Batch, Frame
from ...wire.frames import MAX_FRAME_BYTES
from .stack import Stack, Times

log = logging.getLogger("photonlock")


class FilmSource:
    has_frames = True

    def __init__(
        self, path: Path, stack: Stack, settings: SourceSettings, files: ExitStack
    ) -> None:
        """It reads the first frame, so that a header which claims too much is refused at once."""
        require_readable(path, stack)
        channels, height, width = stack.shape
        self.size, self.progress = (width, height), 0.0
        self._path, self._stack, self._channel = path, stack, settings.input.channel
        if self._channel and self._channel > channels:
            raise PhotonlockError(
                f"input.channel is {self._channel}, but {path} has {channels} "
                f"channel{'s' * (channels > 1)}"
            )
        frames = stack.frames()
        first = list(islice(frames, 1))
        if stack.count and not first:
            raise PhotonlockError(f"{path} is cut short or damaged: it has no whole frame")
        self._frames = chain(first, frames)
        is_usable = stack.frame_time is not None and 1e-9 <= stack.frame_time <= 1e6
        self._is_told = settings.input.frame_time is not None
        self._period = settings.input.frame_time or (stack.frame_time if is_usable else None)
        is_timed = (self._period or stack.times) and stack.exposure is not None
        self.exposure = stack.exposure if is_timed and 0 <= (stack.exposure or 0) <= 1e6 else None
        self._files = files.pop_all()

    def batches(self) -> Iterator[Batch]:
        stack, whole = self._stack, 0
        if stack.shape[0] > 1 and not (self._channel or stack.colours):
            log.warning(
                "%s has %d channels, which are added up: input.channel takes one",
                self._path,
                stack.shape[0],
            )
        for whole, (frame, t) in enumerate(zip(self._frames, self._times(), strict=False), 1):
            self.progress, pixels = min(whole / max(stack.count, 1), 1.0), self._one_channel(frame)
            try:
                require_frame(pixels, self.size)
                if t is not None and abs(t) > MAX_TIME:
                    raise PhotonlockError("it is over 146 years on: set input.frame_time")
            except PhotonlockError as error:
                raise PhotonlockError(f"{self._path}, frame {whole - 1}: {error}") from None
            if t is None:
                yield Batch(NO_EVENTS, skipped={"malformed": 1})
            else:
                yield Batch(NO_EVENTS, frame=Frame(t, pixels))
        self.progress = 1.0
        if whole < stack.count:
            log.warning("%s is cut short or damaged, after %d whole frames", self._path, whole)
        elif not whole:
            log.warning("%s holds no frames", self._path)

    def close(self) -> None:
        self._files.close()

    def _one_channel(self, frame: Any) -> Any:
        if self._channel or len(frame) == 1:
            return frame[min(self._channel or 1, len(frame)) - 1]
        frame, kind = frame[: self._stack.colours or None], frame.dtype.kind
        wider = f"{'i' if kind == 'i' else 'u'}{min(2 * frame.itemsize, 8)}"
        return frame.sum(axis=0, dtype=np.float64 if kind == "f" else wider)

    def _times(self) -> Times:
        stack, lack = self._stack, "no times"
        if stack.times and not self._is_told:
            known = (t for t in stack.times() if t is not None)
            first = next(known, None)
            if first is not None and (stack.count == 1 or any(t != first for t in known)):
                return chain(stack.times(), repeat(None))
            lack = lack if first is None else "the same time for every frame"
        if stack.count > 1 and (not self._period or lack != "no times"):
            message = "%s has %s, so its frames are taken to be %g s apart: set input.frame_time"
            log.warning(message, self._path, lack, self._period or 1)
        return (round((number + 0.5) * (self._period or 1) * SECOND) for number in count())


def require_readable(path: Path, stack: Stack) -> None:
    channels, height, width = stack.shape
    if stack.refusal:
        raise PhotonlockError(f"{path}: {stack.refusal}")
    if stack.dtype.kind not in "buif":
        raise PhotonlockError(
            f"{path}: {stack.name} holds {stack.dtype}, and frames are real numbers"
        )
    is_too_large = channels * height * width * stack.dtype.itemsize > MAX_FRAME_BYTES
    if is_too_large or not 0 < min(stack.shape) <= max(height, width) <= MAX_SIDE:
        raise PhotonlockError(
            f"{path} claims frames of {width}×{height} pixels of {stack.dtype.name}, and may be "
            f"cut short or damaged: a frame has 1 to {MAX_SIDE:,} pixels a side and up to 256 MiB"
        )
