"""Photons drawn from a frame's light, for the calibration and for the page's image."""

from typing import Any

import numpy as np

from ..arrays import Singles
from ..events import EVENT, SECOND, Events
from ..settings import Camera
from .clock import FrameClock, Step
from .learning.peaks import MEDIAN_TO_DEVIATION, despiked
from .photons import photons_in, sampled, sparse_total
from .sums import image_of

_MOST_A_SECOND, _MOST_A_FRAME = 500_000, 32_768
_NOISES_ABOVE, _MOST_SAMPLES = 2.0, 4096
_NO_MASK = np.zeros((0, 1), np.uint8)


class FrameSampler:
    """Each event stands for as many photons as the first frame calls for."""

    def __init__(self, camera: Camera) -> None:
        self._camera, self._clock, self._weight = camera, FrameClock(camera.frame_time), 0.0
        self._ended: int | None = None
        self.crop: tuple[int, int, int, int] | None = None
        """Only these pixels are drawn from: x0, y0, x1, y1."""

    @property
    def period(self) -> float:
        """In seconds, and 0 until it is known."""
        return self._clock.period / SECOND

    def events(self, t: int, frame: Any) -> Events:
        """They are spread over the exposure."""
        parts = [np.empty(0, EVENT)]
        left, top, right, bottom = self.crop or (0, 0, *np.shape(frame)[::-1])
        for middle, whole, step in self._clock.admit(t, frame):
            pixels = np.ascontiguousarray(whole[top : bottom + 1, left : right + 1])
            photons, half = photons_in(pixels, self._camera), self._clock.period // 2
            if sparse_total(photons, _NO_MASK) < 0:
                photons = _above_the_floor(image_of(pixels))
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
                sampled(photons / np.float32(weight), total / weight, (left, top), span, _NO_MASK)
            )
        return np.concatenate(parts)


def photons_to_show(image: Singles, corner: tuple[int, int], t: int, count: int) -> Events:
    light = _above_the_floor(image)
    light *= np.float32(min(count, _MOST_A_FRAME) / max(float(light.sum()), 1e-30))
    return sampled(light, float(light.sum()), corner, (t, t), _NO_MASK)[:count]


def _above_the_floor(image: Singles) -> Singles:
    """The light that stands out, without hot pixels, in units of the floor's noise or of 1."""
    sample = image.ravel()[:: image.size // _MOST_SAMPLES | 1]
    sample = np.append(sample[np.isfinite(sample)], np.float32(0))
    floor = float(np.median(sample))
    noise = MEDIAN_TO_DEVIATION * float(np.median(np.abs(sample - floor)))
    light = np.nan_to_num(image - np.float32(floor + _NOISES_ABOVE * noise)).clip(0)
    return np.asarray(np.minimum(light, 8 * despiked(light)) / (noise or 1.0), np.float32)
