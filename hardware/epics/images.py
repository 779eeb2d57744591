"""A camera that publishes its images as an NTNDArray."""

import logging
import queue
import time
from collections.abc import Iterator
from typing import Any

from ...core.errors import PhotonlockError
from ...core.events import SECOND
from ..settings import SourceSettings
from ..source import NO_EVENTS, Batch, Frame
from . import client, import_p4p, names_in
from .ndarray import pixels_of, shape_of
from .region import FirstRegion
from .stamps import Stamps

log = logging.getLogger("photonlock")

_IDLE_SECONDS, _SEARCH_PERIOD, _PATIENCE = 0.05, 1.0, 3.0
# Images that may wait at the server, and again here. Any more are lost, and counted.
_QUEUE = 64


class ImageSource:
    """If the settings give no size, opening waits for an image."""

    progress = None
    has_frames = True

    def __init__(self, url: str, settings: SourceSettings) -> None:
        self.size: tuple[int, int] | None = None
        self.refusal: PhotonlockError | None = None
        """Why the newest image could not be read."""
        (self._name,), self._frame_time = names_in(url, "NAME"), settings.input.frame_time
        self._updates: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_connected, self._searched_at = False, time.monotonic()
        self._last_id: int | None = None
        self._count, self._checked_id = 0, None
        self._stamps, self._region = Stamps(self._name), FirstRegion()
        self._context = client()
        self._monitor = self._subscribe()
        try:
            if not (settings.detector.width and settings.detector.height):
                self._wait_for_the_size()
        except BaseException:
            self.close()
            raise

    @property
    def warnings(self) -> list[str]:
        return self._region.warnings

    def batches(self) -> Iterator[Batch]:
        # The first image waits for the second, which shows whether their stamps can be trusted.
        waiting, count = list[tuple[Any, int]](), 0
        while self._monitor is not None:
            image, arrived, is_fresh = self._next()
            if image is not None and is_fresh and image.get("uniqueId") != self._checked_id:
                self._checked_id, count = image.get("uniqueId"), count + 1
                self._stamps.check(image, arrived)
            waiting += [(image, arrived)] if image is not None and is_fresh else []
            if not waiting or (count == 1 and len(waiting) == 1):
                yield Batch(NO_EVENTS)
                continue
            while waiting:
                yield self._batch_or_refusal(*waiting.pop(0))

    def _batch_or_refusal(self, image: Any, arrived: int) -> Batch:
        try:
            shape, self.refusal = shape_of(image), None
            return self._batch(image, shape, arrived) if shape else Batch(NO_EVENTS)
        except PhotonlockError as error:
            self.refusal = self._named(error)
            return Batch(NO_EVENTS, skipped={"malformed": 1})

    def close(self) -> None:
        if self._monitor is not None:
            self._monitor, monitor = None, self._monitor
            monitor.close()
            self._context.close()

    def _subscribe(self) -> Any:
        def hear(update: Any) -> None:
            if isinstance(update, Exception) or self._updates.qsize() < _QUEUE:
                self._updates.put((update, time.time_ns()))

        request = f"record[queueSize={_QUEUE}]field()"
        return self._context.monitor(self._name, hear, request, notify_disconnect=True)

    def _next(self) -> tuple[Any, int, bool]:
        """An image or None, when it came, and whether it is new. A connection's first is old."""
        if not self._is_connected and time.monotonic() > self._searched_at + _SEARCH_PERIOD:
            # Left alone, the searches grow half a minute apart.
            self._searched_at = time.monotonic()
            self._context.hurryUp()
        try:
            update, arrived = self._updates.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return None, 0, False
        was_connected, self._is_connected = self._is_connected, not isinstance(update, Exception)
        if self._is_connected:
            return update, arrived, was_connected
        self._stamps.begin()
        if was_connected:
            log.warning("the variable %s has gone: waiting for it to come back", self._name)
        if isinstance(update, import_p4p("client.thread").Finished) and self._monitor is not None:
            self._monitor = self._subscribe()
        return None, 0, False

    def _wait_for_the_size(self) -> None:
        says_why_at = time.monotonic() + _PATIENCE
        while self.size is None:
            image, *_ = self._next()
            try:
                if image is not None and (shape := shape_of(image)):
                    self.size = pixels_of(image, shape).shape[::-1]
            except PhotonlockError as error:
                raise self._named(error) from None
            if time.monotonic() > says_why_at:
                says_why_at, advice = float("inf"), "check its name, and EPICS_PVA_ADDR_LIST"
                advice = "start the camera" if self._is_connected else advice
                log.warning("waiting for an image from %s: %s", self._name, advice)

    def _batch(self, image: Any, shape: tuple[int, ...], arrived: int) -> Batch:
        last, self._last_id = self._last_id, image["uniqueId"]
        lost = 0 if last is None else max(image["uniqueId"] - last - 1, 0)
        self._count += lost + 1
        if (t := self._stamps.time_of(image)) is None:
            period = self._frame_time
            t = round((self._count - 0.5) * period * SECOND) if period else arrived
        had_moved, pixels = self.warnings, self._region.placed(image, pixels_of(image, shape))
        if self.warnings and not had_moved:
            log.warning("%s", *self.warnings)
        return Batch(NO_EVENTS, lost, frame=Frame(t, pixels))

    def _named(self, error: PhotonlockError) -> PhotonlockError:
        return PhotonlockError(f"the variable {self._name} cannot be read: {error}")
