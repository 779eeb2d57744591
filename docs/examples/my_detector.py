import time

import numpy as np

from photonlock.core import make_events
from photonlock.hardware.source import Batch


class MyDetector:
    size = (64, 64)  # or None, to take it from [detector]
    progress = None  # live. A recording gives 0 to 1 instead

    def __init__(self, name, settings):
        self.rng = np.random.default_rng()

    def batches(self):
        now = time.monotonic()
        while True:  # yield at least ten times a second, even with no events
            time.sleep(0.01)
            before, now = now, time.monotonic()
            t = np.sort(self.rng.uniform(before, now, 20))  # when each was detected
            yield Batch(make_events(t, *self.rng.normal([20, 40], 2, (20, 2)).T))

    def close(self):
        pass
