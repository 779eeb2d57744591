"""A configuration's camera, as a source of frames."""

import contextlib
import logging
import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..source import NO_EVENTS, Batch, Frame
from .loading import CameraUrl, in_one_line, labels_of, load

# In seconds. The core has no way to wait for a frame.
_POLL_EVERY, _IDLE = 0.0005, 0.05
_STOPPED_AFTER, _EXPOSURES_TO_WAIT, _OVERFLOW_SHOWN_FOR = 2.0, 3, 10.0

log = logging.getLogger("photonlock")


class MicroManagerCamera:
    """Taking a frame from the core's buffer needs no device's lock, so no stage can hold it up."""

    progress = None
    has_frames = True

    def __init__(self, url: str) -> None:
        parsed = CameraUrl.parse(url)
        self.micro_manager = core = load(parsed)
        self._is_closed, self._warning, self._warned_until = False, "", 0.0
        try:
            self._label = self._set_up(parsed)
            self.size: tuple[int, int] = core.getImageWidth(), core.getImageHeight()
            self.exposure: float = core.getExposure() / 1000
        except BaseException:
            self.close()
            raise
        self._numbering = Numbering()

    @property
    def warnings(self) -> list[str]:
        return [self._warning] if time.monotonic() < self._warned_until else []

    def batches(self) -> Iterator[Batch]:
        core, patience = self.micro_manager, _STOPPED_AFTER + _EXPOSURES_TO_WAIT * self.exposure
        try:
            core.startContinuousSequenceAcquisition(0)
        except (OSError, RuntimeError) as error:
            raise PhotonlockError(
                f"the camera {self._label} does not start: {in_one_line(error)}"
            ) from None
        heard = yielded = time.monotonic()
        while not self._is_closed:
            now = time.monotonic()
            if batch := self._pop():
                heard = yielded = now
                yield batch
            elif now > heard + patience:
                heard = now
                self._revive(patience)
            elif now > yielded + _IDLE:
                yielded = now
                yield Batch(NO_EVENTS)
            else:
                time.sleep(_POLL_EVERY)

    def close(self) -> None:
        self._is_closed = True
        for step in self.micro_manager.stopSequenceAcquisition, self.micro_manager.unloadAllDevices:
            with contextlib.suppress(OSError, RuntimeError):
                step()

    def _set_up(self, url: CameraUrl) -> str:
        core = self.micro_manager
        cameras = labels_of(core, "Camera", "CameraDevice")
        if not core.getCameraDevice() and len(cameras) != 1:
            raise PhotonlockError(
                f"{url.configuration} chooses no camera: add the line Property,Core,Camera,LABEL. "
                f"Its cameras are {', '.join(cameras) or 'none'}"
            )
        label = core.getCameraDevice() or cameras[0]
        try:
            core.setCameraDevice(label)
            if url.exposure:
                core.setExposure(url.exposure * 1000)
            if url.region:
                self._crop(*url.region)
        except (OSError, RuntimeError) as error:
            raise PhotonlockError(
                f"the camera {label} refuses that exposure or region: {in_one_line(error)}"
            ) from None
        return label

    def _crop(self, left: int, top: int, right: int, bottom: int) -> None:
        core = self.micro_manager
        core.clearROI()
        width, height = core.getImageWidth(), core.getImageHeight()
        if right >= width or bottom >= height:
            raise PhotonlockError(
                f"the region does not lie within the camera's {width}×{height} pixels"
            )
        core.setROI(left, top, right - left + 1, bottom - top + 1)

    def _pop(self) -> Batch | None:
        core = self.micro_manager
        try:
            if not core.getRemainingImageCount():
                return None
            pixels, tags = core.popNextImageAndMD()
        # An overflow has just emptied the buffer.
        except (IndexError, OSError, RuntimeError):
            return None
        t, lost = self._numbering.place(tags)
        # The core numbers frames as it takes them in, so only its buffer can lose one.
        if lost:
            self._warn_of_overflow()
        # A frame is stamped once it has been read out.
        return Batch(NO_EVENTS, lost, frame=Frame(t - round(self.exposure * SECOND / 2), pixels))

    def _revive(self, patience: float) -> None:
        core, silence = self.micro_manager, f"the camera {self._label} has stopped sending frames"
        try:
            if core.isSequenceRunning():
                return self._warn(f"{silence}: check its trigger and its cable", 1.5 * patience)
            if core.isBufferOverflowed():
                self._warn_of_overflow()
            else:
                self._warn(
                    f"{silence}, and is being restarted: check its power and its cable",
                    1.5 * patience,
                )
            self._numbering.expect_a_restart()
            core.startContinuousSequenceAcquisition(0)
        except (OSError, RuntimeError) as error:
            self._warn(
                f"{silence} ({in_one_line(error)}): check its power and its cable", 1.5 * patience
            )

    def _warn_of_overflow(self) -> None:
        self._warn(
            "Micro-Manager's buffer overflowed, so frames were lost: take fewer with ?exposure=, "
            "or smaller ones with ?region=",
            _OVERFLOW_SHOWN_FOR,
        )

    def _warn(self, text: str, seconds: float) -> None:
        if text not in self.warnings:
            log.warning("%s", text)
        self._warning, self._warned_until = text, time.monotonic() + seconds


class Numbering:
    """Frames' numbers and times start again after a restart, and in older cores an overflow.

    The time of day at which the core received them then bridges the gap.
    """

    def __init__(self) -> None:
        self._last: tuple[int, int, datetime] | None = None
        self._offset = self._period = 0
        self._is_restarting = False

    def expect_a_restart(self) -> None:
        self._is_restarting = True

    def place(self, tags: Any) -> tuple[int, int]:
        """Its time in nanoseconds, and how many frames were lost just before it."""
        number, elapsed = int(tags["ImageNumber"]), round(float(tags["ElapsedTime-ms"]) * 1e6)
        received, lost = datetime.fromisoformat(tags["TimeReceivedByCore"]), 0
        if self._last:
            last_number, last, last_received = self._last
            step = elapsed + self._offset - last
            if self._is_restarting or step <= 0:
                step = max(round((received - last_received).total_seconds() * SECOND), 1)
                self._offset = last + step - elapsed
            if number <= last_number and not self._is_restarting:
                lost = max(round(step / (self._period or step)) - 1, number, 1)
            elif not self._is_restarting:
                lost, self._period = number - last_number - 1, step // (number - last_number)
        self._last, self._is_restarting = (number, elapsed + self._offset, received), False
        return elapsed + self._offset, lost
