"""Scanning the mirror for a spot that is off the detector.

The tracker finds a still spot far sooner than a moving one, so the mirror stops at each point of
the spiral. A quick turn round the points finds a bright spot, and a slow one a faint spot.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..tracker import Tracker
from .steering import Steering

# In sides of the detector. Wherever the spot is, one of the points brings it well into view.
_PITCH = 0.6
# Weighted by what they tell of the position. A lock seldom needs half as many.
_PHOTONS_PER_STOP = 64.0
# Such photons a second, for a spot of unknown brightness. The tracker's faintest give about 25.
_USUAL_RATES = 640.0, 40.0
# The first frame or batch after a move may be blurred by it.
_FEWEST_BEATS = 4
_SLOWER = 4.0


class Spiral:
    def __init__(self, tracker: Tracker, steering: Steering, reach: float) -> None:
        self.origin, self._reach = steering.applied.copy(), reach
        self._settings, self._steering = tracker.settings, steering
        rates, scene = _USUAL_RATES, tracker.scene
        if tracker.locks:
            rate = scene.signal_rate * scene.spot[0, 0] / scene.photon_variance()
            rates = min(rate, rates[0]), min(rate / _SLOWER, rates[1])
        self._stops = (
            (point, _PHOTONS_PER_STOP / rate) for rate in rates for point in self._points()
        )
        self._goal, self._dwell = next(self._stops)
        self._stayed = 0.0

    def goal(self, elapsed: float, beat: float) -> Floats | None:
        """Where to send the mirror, `elapsed` seconds after the last call. None at the end."""
        self._stayed += elapsed * np.array_equal(self._steering.applied, self._goal)
        if self._stayed > max(self._dwell, _FEWEST_BEATS * beat) + beat:
            if (stop := next(self._stops, None)) is None:
                return None
            (self._goal, self._dwell), self._stayed = stop, 0.0
        return self._goal

    def _points(self) -> Iterator[Floats]:
        """Those that the range has brought close to an earlier one are left out."""
        steering, detector = self._steering, self._settings.detector
        matrix, limits = steering.matrix[: detector.dims], steering.limits
        pitch = _PITCH * min(detector.size[: detector.dims])
        widest = float(np.linalg.norm(np.abs(matrix) @ (limits.most - limits.least)))
        reach = min(self._reach, widest)
        rings, seen = math.ceil(reach / pitch), {(0,) * detector.dims}
        yield self.origin
        for ring in range(1, rings + 1):
            radius = reach * ring / rings
            count = max(math.ceil(math.tau * radius / pitch), 8) if detector.dims == 2 else 2
            for angle in np.arange(count) * (math.tau / count):
                shift = radius * np.array([math.cos(angle), math.sin(angle)])
                point = steering.reachable(self.origin + steering.inverse @ shift)
                place = matrix @ (point - self.origin) / (min(pitch, reach) / 4)
                if (cell := tuple(np.rint(place).tolist())) not in seen:
                    seen.add(cell)
                    yield point
