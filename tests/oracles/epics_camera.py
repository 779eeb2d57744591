"""A camera and its mirror as an EPICS server. Run it only where there is nothing but loopback.

The spot is at (18, 30) plus the variables CAM:U and CAM:V. Every 50th image is left out.
"""

import itertools
import sys
import time

import numpy as np
import pyarrow
from p4p.nt import NTNDArray, NTScalar
from p4p.server import Server
from p4p.server.thread import SharedPV

PERIOD = 0.005


class Motor:
    def put(self, variable, operation):
        variable.post(operation.value())
        operation.done()


def image_of(pixels, number, t, codec=""):
    image = NTNDArray().wrap(pixels)
    image["uniqueId"] = number
    image["dataTimeStamp"] = {"secondsPastEpoch": int(t), "nanoseconds": int(t % 1 * 1e9)}
    if codec:
        packed = np.frombuffer(pyarrow.compress(pixels.tobytes(), "lz4_raw", True), np.uint8)
        image["value"], image["compressedSize"] = ("ubyteValue", packed), len(packed)
        image["codec"] = {"name": codec, "parameters": 6}
    return image


def main(codec):
    rng, (y, x) = np.random.default_rng(0), np.indices((48, 56))
    motors = [SharedPV(handler=Motor(), nt=NTScalar("d"), initial=0.0) for _ in "UV"]
    camera = SharedPV(initial=image_of(np.zeros(x.shape, "u2"), 0, 0, codec))
    with Server([{"CAM:IMAGE": camera, "CAM:U": motors[0], "CAM:V": motors[1]}]):
        began = time.monotonic()
        for number in itertools.count(1):
            u, v = (float(motor.current()) for motor in motors)
            time.sleep(max(began + number * PERIOD - time.monotonic(), 0))
            light = 0.05 + 8 * np.exp(-((x - 18 - u) ** 2 + (y - 30 - v) ** 2) / 8)
            if number % 50:
                t = 1000 + (number - 0.5) * PERIOD
                camera.post(image_of(rng.poisson(light).astype("u2"), number, t, codec))


if __name__ == "__main__":
    main("".join(sys.argv[1:]))
