"""A camera in place of the array: it gathers the array's photons into frames."""

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import SECOND, Events
from ...core.model.mask import pixels_of
from ..settings import SourceSettings
from ..source import Frame

_SIXTEEN_BITS = 65_535


class SimulatedCamera:
    """Frame k is exposed about the middle of the k-th period."""

    def __init__(self, settings: SourceSettings, size: tuple[int, int], rate: float) -> None:
        true, given = settings.simulation, settings.input

        def setting(name: str, otherwise: float) -> float:
            values = getattr(true, name), getattr(given, name), otherwise
            return next(value for value in values if value is not None)

        self.period = round(SECOND / rate)
        self._exposure = min(setting("exposure", 1 / rate) * SECOND, self.period)
        if not self._exposure:
            raise PhotonlockError(
                "the simulated light is steady, so a flash would catch none of it: "
                "set simulation.exposure"
            )
        self._gain, self._offset = setting("gain", 1.0), setting("offset", 0.0)
        self._noise = setting("read_noise", 0.0)
        self._most = setting("saturation", _SIXTEEN_BITS)
        self._is_multiplied, self._size = true.multiplication, size
        self._rng = np.random.default_rng([true.seed, 2])

    def frame_of(self, events: Events, ended: int) -> Frame:
        """`events` are those of the period that has just `ended`."""
        (width, height), middle, rng = self._size, ended - self.period // 2, self._rng
        x, y = pixels_of(events[np.abs(events["t"] - middle) <= self._exposure / 2])
        pixels = np.minimum(y, height - 1) * width + np.minimum(x, width - 1)
        photons = np.bincount(pixels, minlength=width * height).reshape(height, width)
        # Multiplication gives each photon an exponential number of electrons.
        values = self._gain * (rng.gamma(photons) if self._is_multiplied else photons)
        values = values + self._offset + self._noise * rng.standard_normal(photons.shape)
        kind = np.uint16 if self._most <= _SIXTEEN_BITS else np.float64
        return Frame(middle, np.rint(values).clip(0, self._most).astype(kind))
