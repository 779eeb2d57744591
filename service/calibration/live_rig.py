"""A live source and an actuator, as calibration's rig."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import Events
from ...core.frames.sampler import FrameSampler
from ...core.settings import Camera
from ...core.stream.lateness import Lateness
from ...hardware.actuators import Outlet
from ...hardware.live.clock import SourceClock
from ...hardware.source import Frame, Source
from .backlog import Backlog

_LONGEST_SLEEP = 0.1
# In pixels. Drawing photons from all of a larger frame would take longer than the frame does.
_LARGE = 256 * 256


class LiveRig:
    """It tells the time as the live controller does, so the delay measured is the one it meets.

    A thread reads the source, so that the mirror's steps do not wait for its batches.
    """

    def __init__(
        self,
        source: Source,
        outlet: Outlet | None,
        is_stopped: Callable[[], bool],
        camera: Camera | None = None,
    ) -> None:
        self._sampler = FrameSampler(camera or Camera())
        self.outlet, self._is_stopped = outlet, is_stopped
        """With none, it only tells the time of the moves that another beam's rig sends."""
        self._seq = self._newest = 0
        self._clock, self._clock_is_free = SourceClock(Lateness()), threading.Lock()
        self._backlog, self._large_frames = Backlog(), deque[Frame](maxlen=8)
        self._failure: BaseException | None = None
        self._closed = False
        self._reader = threading.Thread(target=self._read, args=[source], daemon=True)
        self._reader.start()

    @property
    def stride(self) -> int:
        return self._backlog.stride

    @property
    def frame_period(self) -> float:
        return self._sampler.period

    def take_large_frames(self) -> list[Frame]:
        """The newest few. They give no events until `look_within` has been called."""
        return [self._large_frames.popleft() for _ in range(len(self._large_frames))]

    def look_within(self, window: tuple[int, int, int, int]) -> None:
        self._sampler.crop = window

    def move(self, u: float, v: float) -> int:
        with self._clock_is_free:
            now = self._clock.now()
        if self.outlet:
            self.outlet.send(self._seq, self._newest, u, v)
        self._seq += 1
        return now

    def watch(self, seconds: float) -> Events:
        until, parts = time.monotonic() + seconds, list[Events]()
        while not parts or time.monotonic() < until:
            time.sleep(min(max(until - time.monotonic(), 0), _LONGEST_SLEEP))
            self._check()
            parts.append(self._backlog.take())
        return np.concatenate(parts)

    def _check(self) -> None:
        if self._failure:
            raise self._failure
        if self._is_stopped():
            raise PhotonlockError("calibration was interrupted")
        if self.outlet and (error := self.outlet.error):
            at = self.outlet.delivered
            last = (
                f". The last command known to have arrived is ({at[0]:g}, {at[1]:g})" if at else ""
            )
            raise PhotonlockError(f"the actuator failed during calibration: {error}{last}")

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
                if (frame := batch.frame) and frame.pixels.size > _LARGE and not self._sampler.crop:
                    self._large_frames.append(frame._replace(pixels=frame.pixels.copy()))
                    continue
                events = self._sampler.events(*frame) if frame else batch.events
                with self._clock_is_free:
                    if len(events):
                        self._newest = int(events["t"][-1])
                        self._clock.hear(int(events["t"][0]), self._newest)
                    if batch.mark is not None:
                        self._clock.mark(batch.mark, time.monotonic())
                self._backlog.add(events)
            raise PhotonlockError("the source ended during calibration")
        except BaseException as error:
            self._failure = error
