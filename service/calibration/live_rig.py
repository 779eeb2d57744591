"""A live source and an actuator, as calibration's rig."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT, Events
from ...core.frames.sampler import FrameSampler
from ...core.settings import Camera
from ...core.stream.lateness import Lateness
from ...hardware.actuators import Outlet
from ...hardware.live.clock import SourceClock
from ...hardware.source import Source

_LONGEST_SLEEP = 0.1


class LiveRig:
    """It tells the time as the live controller does, so the delay measured is the one it meets.

    A thread reads the source, so that the mirror's steps do not wait for its batches.
    """

    def __init__(
        self,
        source: Source,
        outlet: Outlet,
        is_stopped: Callable[[], bool],
        camera: Camera | None = None,
    ) -> None:
        self._sampler = FrameSampler(camera or Camera())
        self._outlet, self._is_stopped = outlet, is_stopped
        self._seq = self._newest = 0
        self._clock, self._clock_is_free = SourceClock(Lateness()), threading.Lock()
        self._arrived: deque[Events] = deque()
        self._failure: BaseException | None = None
        self._closed = False
        self._reader = threading.Thread(target=self._read, args=[source], daemon=True)
        self._reader.start()

    def move(self, u: float, v: float) -> int:
        with self._clock_is_free:
            now = self._clock.now()
        self._outlet.send(self._seq, self._newest, u, v)
        self._seq += 1
        return now

    def watch(self, seconds: float) -> Events:
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0 and not self._is_stopped():
            time.sleep(min(left, _LONGEST_SLEEP))
        if self._failure:
            raise self._failure
        if self._is_stopped():
            raise PhotonlockError("calibration was interrupted")
        if error := self._outlet.error:
            raise PhotonlockError(f"the actuator failed during calibration: {error}")
        parts = [self._arrived.popleft() for _ in range(len(self._arrived))]
        return np.concatenate([np.empty(0, EVENT), *parts])

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        self._closed = True
        self._reader.join(1.0)

    def _read(self, source: Source) -> None:
        try:
            for batch in source.batches():
                if self._closed:
                    return
                events = self._sampler.events(*batch.frame) if batch.frame else batch.events.copy()
                with self._clock_is_free:
                    if len(events):
                        self._newest = int(events["t"][-1])
                        self._clock.hear(int(events["t"][0]), self._newest)
                    if batch.mark is not None:
                        self._clock.mark(batch.mark, time.monotonic())
                self._arrived.append(events)
            raise PhotonlockError("the source ended during calibration")
        except BaseException as error:
            self._failure = error
