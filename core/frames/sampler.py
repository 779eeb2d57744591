"""Frames as a steady stream of events, for what has no use for the frames themselves."""

from typing import Any

import numpy as np

from ..events import EVENT, SECOND, Events
from ..settings import Camera
from .clock import FrameClock, Step
from .sampling import photons_in, sampled

_MOST_A_SECOND, _MOST_A_FRAME = 500_000, 32_768
_NO_MASK = np.zeros((0, 1), np.uint8)


class FrameSampler:
    """Each event stands for as many photons as the first frame calls for."""

    def __init__(self, camera: Camera) -> None:
        self._camera, self._clock, self._weight = camera, FrameClock(camera.frame_time), 0.0
        self._ended: int | None = None

    def events(self, t: int, frame: Any) -> Events:
        """They are spread over the exposure."""
        parts = [np.empty(0, EVENT)]
        for middle, pixels, step in self._clock.admit(t, frame):
            photons, half = photons_in(pixels, self._camera), self._clock.period // 2
            most = min(_MOST_A_SECOND * 2 * half / SECOND + 1, _MOST_A_FRAME)
            total = float(photons.sum())
            self._weight = self._weight or max(total / most, 1.0)
            weight = max(self._weight, total / (4 * most))
            began, ended = middle - half, middle + half
            # Uneven frames overlap, and the events must stay in order.
            if step is not Step.RESTARTED and self._ended is not None:
                began, ended = max(began, self._ended), max(ended, self._ended)
            span, self._ended = (began, ended), ended
            parts.append(
                sampled(photons / np.float32(weight), total / weight, (0, 0), span, _NO_MASK)
            )
        return np.concatenate(parts)
