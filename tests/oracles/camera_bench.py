"""A camera, a spot and a mirror, a frame at a time. Only the controller is the product's."""

import numpy as np

from photonlock.core import Controller, Tracker


class CameraBench:
    """The mirror obeys each command `delay` frames later, and the loop is told so.

    A test may change any of `place`, `photons`, `late` (extra frames) and `is_dead` as it runs.
    """

    def __init__(
        self, rate, seed=0, side=64, sigma=2.0, photons=200, delay=0, dark=0.05, **control
    ):
        control = {"mode": "closed", "rate": rate, "delay": delay / rate} | control
        self.tracker = Tracker(
            {"detector": {"width": side, "height": side}, "control": control}, None
        )
        self.controller, self.rng = Controller(self.tracker), np.random.default_rng(seed)
        self.rate, self.sigma, self.photons, self.dark = rate, sigma, photons, dark
        self.delay, self.late, self.is_dead = delay, 0, False
        self.middle, self._pixels = (side - 1) / 2, np.arange(side)
        self.place = np.full(2, self.middle)
        self._matrix = np.array(self.controller.matrix)
        self._rest = self.mirror = np.array(self.controller.position)
        self.sent, self.spots = [self._rest], []

    @property
    def frames(self):
        return len(self.spots)

    def run(self, frames, each_frame=None):
        for _ in range(frames):
            if each_frame:
                each_frame(self)
            self.expose()
            command = self.controller.command(round(self.frames * 1e9 / self.rate))
            self.sent.append(np.array(command[:2]) if command and command.apply else self.sent[-1])
        return self

    def run_until_open(self, most, each_frame=None):
        """The frames that it took, or None."""
        for frame in range(most):
            if self.run(1, each_frame).controller.fault:
                return frame
        return None

    def expose(self):
        if not self.is_dead:
            self.mirror = self.sent[max(len(self.sent) - 1 - self.delay - self.late, 0)]
        spot = self.place + self._matrix @ (self.mirror - self._rest)
        along_x, along_y = np.exp(-0.5 * ((self._pixels - spot[:, None]) / self.sigma) ** 2)
        light = self.photons / (2 * np.pi * self.sigma**2) * np.outer(along_y, along_x)
        frame = self.rng.poisson(self.dark + light).astype("u2")
        self.tracker.feed_frames((self.frames + 0.5) / self.rate, frame)
        self.spots.append(spot)

    def misses(self, frames):
        """Of the last few frames, from the target."""
        return np.array(self.spots[-frames:]) - self.controller.target
