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
from .ndarray import pixels_of, shape_of, time_of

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
        self._count = 0
        self._context = client()
        self._monitor = self._subscribe()
        try:
            if not (settings.detector.width and settings.detector.height):
                self._wait_for_the_size()
        except BaseException:
            self.close()
            raise

    def batches(self) -> Iterator[Batch]:
        while self._monitor is not None:
            image, is_fresh = self._next()
            try:
                shape = () if image is None else shape_of(image)
                batch = self._batch(image, shape) if shape and is_fresh else Batch(NO_EVENTS)
                self.refusal = None
            except PhotonlockError as error:
                self.refusal = self._named(error)
                batch = Batch(NO_EVENTS, skipped={"malformed": 1})
            yield batch

    def close(self) -> None:
        if self._monitor is not None:
            self._monitor, monitor = None, self._monitor
            monitor.close()
            self._context.close()

    def _subscribe(self) -> Any:
        def hear(update: Any) -> None:
            if isinstance(update, Exception) or self._updates.qsize() < _QUEUE:
                self._updates.put(update)

        request = f"record[queueSize={_QUEUE}]field()"
        return self._context.monitor(self._name, hear, request, notify_disconnect=True)

    def _next(self) -> tuple[Any, bool]:
        """An image or None, and whether it is new. A connection begins with an old one."""
        if not self._is_connected and time.monotonic() > self._searched_at + _SEARCH_PERIOD:
            # Left alone, the searches grow half a minute apart.
            self._searched_at = time.monotonic()
            self._context.hurryUp()
        try:
            update = self._updates.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return None, False
        was_connected, self._is_connected = self._is_connected, not isinstance(update, Exception)
        if self._is_connected:
            return update, was_connected
        if was_connected:
            log.warning("the variable %s has gone: waiting for it to come back", self._name)
        if isinstance(update, import_p4p("client.thread").Finished) and self._monitor is not None:
            self._monitor = self._subscribe()
        return None, False

    def _wait_for_the_size(self) -> None:
        says_why_at = time.monotonic() + _PATIENCE
        while self.size is None:
            image, _ = self._next()
            try:
                if image is not None and (shape := shape_of(image)):
                    self.size = pixels_of(image, shape).shape[::-1]
            except PhotonlockError as error:
                raise self._named(error) from None
            if time.monotonic() > says_why_at:
                says_why_at, advice = float("inf"), "check its name, and EPICS_PVA_ADDR_LIST"
                advice = "start the camera" if self._is_connected else advice
                log.warning("waiting for an image from %s: %s", self._name, advice)

    def _batch(self, image: Any, shape: tuple[int, ...]) -> Batch:
        last, self._last_id = self._last_id, image["uniqueId"]
        lost = 0 if last is None else max(image["uniqueId"] - last - 1, 0)
        self._count += lost + 1
        if (t := time_of(image)) is None:
            period = self._frame_time
            t = round((self._count - 0.5) * period * SECOND) if period else time.time_ns()
        return Batch(NO_EVENTS, lost, frame=Frame(t, pixels_of(image, shape)))

    def _named(self, error: PhotonlockError) -> PhotonlockError:
        return PhotonlockError(f"the variable {self._name} cannot be read: {error}")
